"""A linear filter on Bussgang's model. It judges what the networks cannot judge themselves."""

import numpy as np

from fewbit_rx.phy.arrays import Array, from_rows, pairs_to_rows, real_matrix
from fewbit_rx.phy.bussgang import linearize_at, matched_filter
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.equalize import LEAST_GAIN, Equalized, denoise
from fewbit_rx.phy.thresholds import look_up, uniform_thresholds
from fewbit_rx.runtime.backends.interface import Observed

PRIOR_PRECISION = 2.0  # of one real axis of a unit-power symbol


def equalize_linearly(
    data: Observed, h: Array, h_error_var: Array, constellation: Constellation
) -> Equalized:
    """The unbiased LMMSE estimates [B, K, T] on the channel h [B, N, K], and their posteriors."""
    at = data.at
    thresholds = uniform_thresholds(at.bits, at.step) if at.thresholds is None else at.thresholds
    effective, covariance, table = linearize_at(
        real_matrix(h), at.noise_var + at.users * h_error_var, thresholds
    )
    matched = matched_filter(effective, covariance)
    errors = np.linalg.inv(matched @ effective + PRIOR_PRECISION * np.eye(effective.shape[2]))
    variance = errors.diagonal(axis1=1, axis2=2)
    gain = np.maximum(1 - PRIOR_PRECISION * variance, LEAST_GAIN)
    samples = pairs_to_rows(look_up(table.astype("f4"), data.codes.unpacked()))
    values = from_rows((errors @ matched / gain[..., None]).astype("f4") @ samples)
    noise_var = (variance / gain).reshape(len(h), -1, 2).sum(axis=2, keepdims=True).astype("f4")
    noise_var = np.broadcast_to(noise_var, values.shape)
    return Equalized(values, noise_var, *denoise(values, noise_var, constellation))
