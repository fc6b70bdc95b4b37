"""The one-bit SVM receiver: the unknown vector is the hyperplane that separates the signs."""

import warnings

import numpy as np
from scipy.sparse import csr_matrix
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import LinearSVC

from fewbit_rx.phy.arrays import Array
from fewbit_training.baselines.observation import PRIOR_VAR, Observation

COLUMNS_A_FIT = 128
PENALTIES = (0.03, 0.3, 1.0, 3.0, 10.0)  # the best C grows with the SNR


def svm(seen: Observation, penalty: float = 1.0) -> Array:
    """For each column, a linear SVM without intercept (C is `penalty`), scaled to norm √K."""
    groups, rows, size = seen.matrix.shape
    signs = 2.0 * seen.codes.mT - 1
    signed = (signs[..., None] * seen.matrix[:, None]).reshape(-1, rows, size)
    starts = range(0, len(signed), COLUMNS_A_FIT)
    planes = np.concatenate([_fit(signed[i : i + COLUMNS_A_FIT], penalty) for i in starts])
    planes *= np.sqrt(PRIOR_VAR * size) / (np.linalg.norm(planes, axis=1, keepdims=True) + 1e-12)
    return np.asarray(planes.reshape(groups, -1, size).mT)


def _fit(signed: Array, penalty: float) -> Array:
    """Without an intercept, separate problems [P, M, D] are one with block-diagonal features."""
    problems, rows, size = signed.shape
    labels = np.resize([1.0, -1.0], problems * rows)  # mirroring a point and its label is free
    values = signed.reshape(-1, size) * labels[:, None]
    columns = np.repeat(np.arange(problems * size).reshape(problems, 1, size), rows, axis=1)
    features = csr_matrix((values.ravel(), columns.ravel(), np.arange(0, values.size + 1, size)))
    machine = LinearSVC(loss="hinge", C=penalty, fit_intercept=False, tol=0.01, random_state=0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return np.asarray(machine.fit(features, labels).coef_.reshape(problems, size))
