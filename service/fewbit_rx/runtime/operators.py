"""Each network as a function of ADC codes, for one cache-sized slice of checked input."""

from typing import NamedTuple

import numpy as np

from fewbit_rx.phy.adc import UNIT_STEP, bin_bounds, levels
from fewbit_rx.phy.arrays import Array, pairs_to_rows, real_matrix, to_pairs, to_rows
from fewbit_rx.phy.bussgang import b_detnet_weights
from fewbit_rx.phy.pilots import pilot_modes
from fewbit_rx.runtime.conditions import Conditions
from fewbit_rx.runtime.model import Model

GAIN_CONTROL_TOLERANCE = 0.1  # FBM-CENet's parameters suit steps this close to gain control
START_NOISE_VAR = 0.3


class Soft(NamedTuple):
    """A detector's outputs as real rows. Only P-DetNet has the last two."""

    x: Array  # [B, 2K, T]
    x_var: Array | None = None  # [B, 2K, T]
    llr: Array | None = None  # [B, Q/2, 2K, T]


def sample_bounds(codes: Array, bits: int, step: Array) -> tuple[Array, Array]:
    """Codes [B, N, T, 2] and steps [B] to (q_up, q_low), each [B, 2N, T]."""
    return bin_bounds(pairs_to_rows(codes), bits, step[:, None, None])


def antenna_bounds(codes: Array, bits: int, step: Array) -> list[Array]:
    """The same with one row an antenna, [B, N, 2T]."""
    return [q.reshape(*codes.shape[:2], -1) for q in sample_bounds(codes, bits, step)]


class Estimator:
    """FBM-CENet for the model's own pilots under gain control, and unrolled EP otherwise."""

    def __init__(self, model: Model, kind: str | None, pilot: Array) -> None:
        self.model, self.kind, self.pilot = model, kind, pilot
        self._modes: tuple[Array, Array] | None = None

    def channel(self, codes: Array, at: Conditions) -> tuple[Array, Array]:
        """h [B, N, K] and its error power [B]."""
        usual = np.abs(np.log(at.step_ratio)) <= GAIN_CONTROL_TOLERANCE
        if self.kind is None or not usual.any():
            h, error_var = self._by_propagation(codes, at.noise_var, at.step)
            return h.view(np.complex64), error_var
        trained = at.nearest_trained()
        bounds = antenna_bounds(codes, at.bits, trained.step)
        (h,) = self.model.graphs[f"fbm-cenet-{self.kind}"](*bounds, trained.snr_db)
        error_var = self.model.h_error_var(self.kind, trained.snr_db)
        if not usual.all():
            others = (codes[~usual], at.noise_var[~usual], at.step[~usual])
            h[~usual], error_var[~usual] = self._by_propagation(*others)
        return h.view(np.complex64), error_var

    def snr_db(self, codes: Array, step: Array) -> Array:
        """Each block's SNR, [B]. A step of 0 stands for gain control."""
        start = np.full(len(codes), START_NOISE_VAR, np.float32)
        return np.asarray(-10 * np.log10(self._propagate("snr-estimator", codes, start, step)[2]))

    def _by_propagation(self, codes: Array, noise_var: Array, step: Array) -> tuple[Array, Array]:
        h, error_var, _, amplitude_var = self._propagate("ep-estimator", codes, noise_var, step)
        return h, error_var + amplitude_var

    def _propagate(self, graph: str, codes: Array, noise_var: Array, step: Array) -> list[Array]:
        self._modes = self._modes or pilot_modes(self.pilot[None])
        bounds = antenna_bounds(codes, self.model.bits, np.ones(1))
        unit_step = np.array(UNIT_STEP[self.model.bits], np.float32)
        return self.model.graphs[graph](*self._modes, *bounds, noise_var, step, unit_step)


def detect(
    model: Model,
    method: str,
    modulation: str,
    codes: Array,
    h: Array,
    at: Conditions,
    h_error_var: Array,
) -> Soft:
    """Codes [B, N, T, 2] and h [B, N, K] to symbols. The paper's methods need one SNR for all B."""
    graph, matrix = model.graphs[f"{method}-{modulation}"], real_matrix(h)
    if method == "p-detnet":
        bounds = sample_bounds(codes, at.bits, at.step)
        return Soft(*graph(matrix, *bounds, at.noise_var, at.step, h_error_var))
    snr_db = at.snr_db[0, ...]
    if method == "fbm-detnet":
        return Soft(*graph(matrix, *sample_bounds(codes, at.bits, at.step), snr_db))
    weights = b_detnet_weights(matrix, at.noise_var + at.users * h_error_var, at.bits, at.step)
    y = levels(pairs_to_rows(codes), at.bits, at.step[:, None, None]).astype(np.float32)
    return Soft(*graph(*weights, y, snr_db))


class Refinement(NamedTuple):
    h: Array  # complex64 [B, N, K]
    h_error_var: Array  # [B]
    llr_scale: Array  # [B]
    soft: Soft  # detected on that h


def _shortest_refined(modulation: str, bits: int, pilot_length: int) -> float:
    """At low SNR, fewer symbols bias the fit by more than they improve it, amplitudes most."""
    return max(16, (1.2 if bits == 1 and modulation != "qpsk" else 0.6) * pilot_length)


def refine(
    estimator: Estimator,
    modulation: str,
    pilot_codes: Array,
    data_codes: Array,
    at: Conditions,
    rounds: int,
) -> Refinement:
    """Estimate and detect; then, `rounds` times, re-estimate from the symbols and detect again."""
    graphs, noise = estimator.model.graphs, (at.noise_var, at.step)
    detector, scale = graphs[f"p-detnet-{modulation}"], np.ones(len(data_codes), np.float32)
    h, error_var = estimator.channel(pilot_codes, at)
    bounds = sample_bounds(data_codes, at.bits, at.step)
    x, x_var, llr = detector(real_matrix(h), *bounds, *noise, error_var)
    if data_codes.shape[2] < _shortest_refined(modulation, at.bits, pilot_codes.shape[2]):
        rounds = 0
    if rounds:
        pilot = to_rows(estimator.pilot)[None]
        joint = antenna_bounds(np.concatenate([pilot_codes, data_codes], axis=2), at.bits, at.step)
    for _ in range(rounds):
        rows = to_pairs(h).reshape(*h.shape[:2], -1)
        *channels, error_var, scale = graphs["refiner"](
            rows, pilot, x, x_var, *joint, *noise, error_var
        )
        h, h_detect = (channel.view(np.complex64) for channel in channels)
        x, x_var, llr = detector(real_matrix(h_detect), *bounds, *noise, error_var)
    return Refinement(h, error_var, scale, Soft(x, x_var, llr))
