"""What each estimator and detector makes of a trial.

An estimator gives h [B, N, K]. A detector gives complex symbols [B, K, T], or LLRs [B, K, T, Q].
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from fewbit_rx import Receiver
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.arrays import Array, from_rows, to_rows
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.ep_detector import ep_detect
from fewbit_rx.runtime.model import find_models
from fewbit_rx.sim.troubles import Troubles
from fewbit_training.baselines.bmmse import bmmse
from fewbit_training.baselines.bwzf import bwzf
from fewbit_training.baselines.bzf import bzf
from fewbit_training.baselines.calls import by_symbol
from fewbit_training.baselines.dnn import DnnEstimator, train_dnn
from fewbit_training.baselines.expectation_propagation import expectation_propagation
from fewbit_training.baselines.maximum_likelihood import maximum_likelihood
from fewbit_training.baselines.observation import Observation, as_channel
from fewbit_training.baselines.phase_locked import LOOP_GAINS, phase_locked
from fewbit_training.baselines.retrained import detect, retrained_detector
from fewbit_training.baselines.sionna_peer import sionna_llr
from fewbit_training.baselines.svm import PENALTIES, svm
from fewbit_training.evaluation.figures import RETRAINED, Panel, Study
from fewbit_training.evaluation.trials import Trial
from fewbit_training.networks.fbm_detnet import FbmDetNet

Method = Callable[[Trial], Array]
Solver = Callable[[Observation], Array]
PHASE_LOCKED = "BMMSE with a phase-locked loop"
DNN_STEPS, QUICK_DNN_STEPS = 4000, 50
MOST_CANDIDATES = 4096  # that maximum likelihood tries for a vector


def margins_of(found: Array, constellation: Constellation) -> Array:
    """[B, K, T, Q], negative for a 1: the LLRs, or else the distances from the decision edges."""
    return by_symbol(constellation.margins(to_rows(found))) if np.iscomplexobj(found) else found


def _estimating(solve: Solver) -> Method:
    return lambda trial: as_channel(solve(trial.seen_pilot()), trial.blocks)


def _served_estimate(trial: Trial, method: str) -> Array:
    options = {"pilot": trial.stated_pilot, "method": method, **trial.told}
    return trial.receiver.estimate(trial.sent.y_pilot, **options).h


def _penalties(trial: Trial) -> tuple[float, ...]:
    if trial.adc_bits != 1:
        raise InvalidInputError(f"svm is for one bit, and adc_bits is {trial.adc_bits}")
    return PENALTIES


def _svm_estimate(trial: Trial) -> Array:
    """It gets the penalty that turns out best."""
    tried = (_estimating(partial(svm, penalty=each))(trial) for each in _penalties(trial))
    return min(tried, key=lambda h: float(np.linalg.norm(h - trial.sent.h)))


@cache
def _dnn(study: Study, users: int, bits: int, snr_db: float) -> DnnEstimator:
    return train_dnn(users, bits, snr_db, study.seed, QUICK_DNN_STEPS if study.quick else DNN_STEPS)


def _dnn_estimate(study: Study, trial: Trial) -> Array:
    network = _dnn(study, trial.users, trial.adc_bits, trial.snr_db)
    return network.estimate(trial.send(network.pilot).y_pilot)


ESTIMATORS: dict[str, Method] = {
    "FBM-CENet": partial(_served_estimate, method="fbm-cenet"),
    "FBM-CENet, DFT pilot": lambda trial: _served_estimate(trial.changed(pilot="dft"), "fbm-cenet"),
    "/estimate": partial(_served_estimate, method="auto"),
    "EP": _estimating(expectation_propagation),
    "BMMSE": _estimating(bmmse),
    "BZF": _estimating(bzf),
    "BWZF": _estimating(bwzf),
    "SVM": _svm_estimate,
}


def _detecting(solve: Solver) -> Method:
    return lambda trial: from_rows(solve(trial.seen_data()))


def _served(trial: Trial, method: str, output: str = "symbols") -> Array:
    h, error_var = trial.channel
    options: dict[str, Any] = trial.told | {
        "modulation": trial.panel.modulation,
        "method": method,
        "outputs": output,
    }
    found = trial.receiver.detect(trial.sent.y_data, h, h_error_var=error_var, **options)
    return np.asarray(getattr(found, output))


def _receive(trial: Trial, **options: Any) -> Array:
    options |= {"modulation": trial.panel.modulation, "pilot": trial.stated_pilot, **trial.told}
    found = trial.receiver.receive(trial.sent.y_pilot, trial.sent.y_data, outputs="llr", **options)
    return np.asarray(found.llr)


def _ep(trial: Trial) -> Array:
    """The decisions of `/detect` with method=ep, for any number of users, with EP's own LLRs."""
    seen = trial.seen_data()
    blocks = zip(seen.matrix, *seen.bounds, strict=True)
    return by_symbol(
        np.array([ep_detect(*b, seen.noise_var, trial.constellation)[2] for b in blocks])
    )


def _maximum_likelihood(trial: Trial) -> Array:
    if (count := 2 ** (trial.constellation.bits_per_symbol * trial.users)) > MOST_CANDIDATES:
        raise InvalidInputError(f"ml would try {count} vectors; it takes up to {MOST_CANDIDATES}")
    return from_rows(maximum_likelihood(trial.seen_data(), trial.constellation))


def _with_fewest_errors(trial: Trial, tried: list[Array]) -> Array:
    """A baseline gets the setting that turns out best."""
    return min(tried, key=lambda x: np.sum(trial.constellation.decide(x) != trial.sent.bits))


def _svm(trial: Trial) -> Array:
    return _with_fewest_errors(
        trial, [from_rows(svm(trial.seen_data(), c)) for c in _penalties(trial)]
    )


def _phase_locked(trial: Trial) -> Array:
    """A textbook receiver from the pilot on, so it makes its own estimate of the channel."""
    h = ESTIMATORS["BMMSE"](trial)
    error_var = trial.receiver.model.h_error_var("learned", np.array([trial.snr_db])).item()
    training, data = (
        from_rows(bmmse(trial.seen_data(y, (h, error_var)), unbiased=True))
        for y in (trial.sent.y_pilot, trial.sent.y_data)
    )
    settings = product(LOOP_GAINS, (False, True))
    tried = [phase_locked(training, trial.pilot, data, trial.constellation, *s) for s in settings]
    return _with_fewest_errors(trial, tried)


@cache
def retrained(study: Study, model: str, modulation: str) -> FbmDetNet:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    folder = find_models(study.models)[model]
    with threadpool_limits(1):
        return retrained_detector(folder, modulation, study.seed, study.quick, study.baselines)


def _retrained(study: Study, trial: Trial) -> Array:
    network = retrained(study, trial.panel.model, trial.panel.modulation)
    return from_rows(
        detect(network, trial.sent.y_data, trial.channel[0], trial.adc_bits, trial.snr_db)
    )


_p_detnet = partial(_served, method="p-detnet", output="llr")
DETECTORS: dict[str, Method] = {
    "P-DetNet": _p_detnet,
    "FBM-DetNet": partial(_served, method="fbm-detnet"),
    "B-DetNet": partial(_served, method="b-detnet"),
    "/receive": _receive,
    "EP": _ep,
    "BMMSE": _detecting(partial(bmmse, unbiased=True)),
    "BZF": _detecting(bzf),
    "BWZF": _detecting(bwzf),
    "SVM": _svm,
    "ML": _maximum_likelihood,
    "Sionna LMMSE": lambda trial: sionna_llr("lmmse", trial.seen_data(), trial.constellation),
    "Sionna EP": lambda trial: sionna_llr("ep", trial.seen_data(), trial.constellation),
}
# The same under other conditions, for the figures of `evaluate`.
VARIANTS: dict[str, Method] = {
    "/estimate and /detect": _p_detnet,
    "P-DetNet, true channel": lambda trial: _p_detnet(trial.changed(knows_channel=True)),
    "EP, true channel": lambda trial: _ep(trial.changed(knows_channel=True)),
    "/receive, SNR unknown": lambda trial: _receive(trial.changed(tells_snr=False)),
    "/receive, impairments=none": partial(_receive, impairments="none"),
    "/receive, without the fault": lambda trial: _receive(trial.changed(troubles=Troubles())),
    PHASE_LOCKED: _phase_locked,
}


def method_named(study: Study, panel: Panel, name: str) -> Method:
    """By its label in a figure."""
    if panel.metric == "nmse":
        return partial(_dnn_estimate, study) if name == "DNN" else ESTIMATORS[name]
    return partial(_retrained, study) if name == RETRAINED else (DETECTORS | VARIANTS)[name]


def offered(study: Study, is_estimator: bool, receiver: Receiver | None) -> dict[str, Method]:
    """By their names on the command line, with the detectors that were added to the model."""
    labels = ESTIMATORS | {"DNN": partial(_dnn_estimate, study)} if is_estimator else DETECTORS
    found = {k.lower().strip("/").replace(" ", "-"): v for k, v in labels.items() if "," not in k}
    added = receiver.model.manifest.detectors if receiver and not is_estimator else ()
    return found | {name: partial(_served, method=name) for name in added}
