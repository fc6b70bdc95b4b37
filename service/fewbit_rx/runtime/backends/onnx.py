"""The reference back end: every network as its exported graph, on ONNX Runtime.

The steps that have no weights and no graph run in NumPy.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fewbit_rx.phy.adc import UNIT_STEP, levels
from fewbit_rx.phy.arrays import Array, pairs_to_rows, real_matrix, to_pairs, to_rows
from fewbit_rx.phy.bussgang import b_detnet_weights, linearize_at, mean_squares, scaled_weights
from fewbit_rx.phy.constellations import CONSTELLATIONS, Constellation
from fewbit_rx.phy.full_ep import ChannelPosterior, full_ep
from fewbit_rx.phy.pilots import pilot_matrix, pilot_modes
from fewbit_rx.phy.second_opinion import UNSURE, second_opinion
from fewbit_rx.phy.statistics.repeats import has_long_run
from fewbit_rx.phy.statistics.stillness import stillness
from fewbit_rx.phy.statistics.survey import Survey, survey
from fewbit_rx.phy.thresholds import look_up, uniform_thresholds
from fewbit_rx.runtime.backends.interface import (
    Detector,
    Fit,
    Observed,
    Posterior,
    Propagator,
    Written,
    by_antenna,
    sample_bounds,
)
from fewbit_rx.runtime.backends.linear import equalize_linearly
from fewbit_rx.runtime.inputs.checks import refuse
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.runtime.outputs import SOFT_METHOD, Outputs, Soft
from fewbit_rx.runtime.sessions import Graph

SCREENING_ANTENNAS = 4  # a run shows on every antenna, so these few rule most blocks out


def antenna_bounds(codes: Array, bits: int, step: Array) -> list[Array]:
    """Codes [B, N, T, 2] and steps [B] to (q_up, q_low) with one row an antenna, [B, N, 2T]."""
    return [by_antenna(bound) for bound in sample_bounds(codes, bits, step)]


@dataclass(frozen=True)
class GraphDetector:
    """A graph gives no equalised symbols, so a linear filter on `channel` judges the blocks."""

    run: Callable[[Observed], Soft]
    channel: tuple[Array, Array] | None = None  # h, and its error power

    def soft(self, data: Observed) -> Soft:
        return self.run(data)

    def write(
        self,
        data: Observed,
        out: Outputs,
        blocks: slice,
        times: slice,
        llr_scale: Array | None,
        keep: int = 0,
    ) -> Written:
        soft, found = self.soft(data), None
        if self.channel is not None:
            constellation = CONSTELLATIONS[out.modulation]
            found = stillness(equalize_linearly(data, *self.channel, constellation), constellation)
            _revise(soft, data, *self.channel, constellation)
        out.store(blocks, times, soft, llr_scale)
        x_var = None if soft.x_var is None else soft.x_var[:, :, :keep]
        return Written(Soft(soft.x[:, :, :keep], x_var) if keep else None, found)


def _revise(
    soft: Soft, data: Observed, h: Array, h_error_var: Array, constellation: Constellation
) -> None:
    """Take a second opinion where it is needed, in place."""
    assert soft.x_var is not None
    assert soft.llr is not None
    noise_var = data.at.noise_var + data.at.users * h_error_var
    for block in np.flatnonzero(data.at.needs_second_opinion(h_error_var)):
        unsure = np.s_[..., abs(soft.llr[block]).min(axis=(0, 1)) < UNSURE]
        q_up, q_low = (bound[block][unsure] for bound in data.bounds)
        found = second_opinion(
            real_matrix(h[block]),
            q_up,
            q_low,
            noise_var[block],
            constellation,
            soft.llr[block][unsure],
        )
        soft.x[block][unsure], soft.x_var[block][unsure], soft.llr[block][unsure] = found


class OnnxBackend:
    name = "onnx"
    instruction_set: str | None = None  # ONNX Runtime chooses its own

    def __init__(self, graphs: Mapping[str, Graph], any_adc: Mapping[str, Graph]) -> None:
        """A model's own graphs, and those for any ADC."""
        self._graphs, self._any_adc = graphs, any_adc

    def slice_scale(self, method: str) -> int:
        return 1

    def blocks_with_runs(self, codes: Codes) -> list[int]:
        screened = replace(codes, rows=codes.rows[:, :SCREENING_ANTENNAS]).unpacked()
        suspects = np.flatnonzero(has_long_run(screened)).tolist()
        return [b for b in suspects if has_long_run(codes[b : b + 1].unpacked())[0]]

    def mean_squares(self, codes: Codes) -> Array:
        return mean_squares(codes.unpacked(), codes.bits)

    def estimate(self, pilot_kind: str, training: Observed) -> Array:
        graph = self._paper_graph(f"fbm-cenet-{pilot_kind}", training.at)
        (h,) = graph(*training.antenna_bounds, training.at.snr_db)
        return h.view(np.complex64)

    def propagator(self, pilot: Array) -> Propagator:
        modes = pilot_modes(pilot[None])

        def propagate(codes: Codes, noise_var: Array, step: Array, learn_noise: bool) -> Posterior:
            graph = self._graphs["snr-estimator" if learn_noise else "ep-estimator"]
            bounds = antenna_bounds(codes.unpacked(), codes.bits, np.ones(1))
            unit_step = np.array(UNIT_STEP[codes.bits], np.float32)
            h, *figures = graph(*modes, *bounds, noise_var, step, unit_step)
            return Posterior(h.view(np.complex64), *figures)

        return propagate

    def full_ep(self, pilot: Array, training: Observed, learn_noise: bool) -> ChannelPosterior:
        bounds, noise_var = training.antenna_bounds, training.at.noise_var
        return full_ep(pilot_matrix(pilot), bounds[0], bounds[1], noise_var, learn_noise)

    def detector(
        self, method: str, modulation: str, h: Array, at: Conditions, h_error_var: Array
    ) -> Detector:
        name, matrix = f"{method}-{modulation}", real_matrix(h)
        if method == SOFT_METHOD:
            graph, adc = self._soft_graph(name, at)
            noise = (at.noise_var, adc, h_error_var)
            return GraphDetector(
                lambda data: Soft(*graph(matrix, *data.bounds, *noise)), (h, h_error_var)
            )
        if method == "fbm-detnet":
            graph = self._paper_graph(name, at)
            return GraphDetector(lambda data: by_snr(graph, [matrix, *data.bounds], at.snr_db))
        return _b_detnet(self._graphs[name], matrix, at, h_error_var)

    def refine(self, pilot: Array, training: Observed, data: Observed, soft: Soft, fit: Fit) -> Fit:
        assert soft.x_var is not None
        pairs = zip(training.bounds, data.bounds, strict=True)
        bounds = (by_antenna(np.concatenate(pair, axis=2)) for pair in pairs)
        rows = to_pairs(fit.h).reshape(*fit.h.shape[:2], -1)
        graph, adc = self._soft_graph("refiner", data.at)
        noise = (data.at.noise_var, adc, fit.h_error_var)
        h, h_detect, error_var, scale = graph(
            rows, to_rows(pilot)[None], soft.x, soft.x_var, *bounds, *noise
        )
        return Fit(h.view(np.complex64), h_detect.view(np.complex64), error_var, scale)

    def survey(
        self, data: Observed, h: Array, soft: Soft, h_error_var: Array, hears_colour: bool = True
    ) -> Survey:
        at, x_var = data.at, np.zeros_like(soft.x) if soft.x_var is None else soft.x_var
        codes = data.codes.during(slice(soft.x.shape[2])).unpacked()
        noise = (at.noise_var, h_error_var, at.thresholds)
        return survey(codes, at.bits, at.step, h, soft.x, x_var, *noise, hears_colour)

    def _soft_graph(self, name: str, at: Conditions) -> tuple[Graph, Array]:
        """P-DetNet or the refiner for these ADCs, and the step or thresholds that it takes."""
        if not at.needs_any_adc:
            return self._graphs[name], at.step
        if at.thresholds is None:
            return self._any_adc[name], uniform_thresholds(at.bits, at.step)
        return self._any_adc[name], at.thresholds

    def _paper_graph(self, name: str, at: Conditions) -> Graph:
        graph = self._graphs[name]
        if at.thresholds is not None and at.bits == 1 and not graph.honours_any_bounds:
            raise refuse(
                "thresholds",
                f"cannot reach {name}, which an earlier release exported for a threshold of zero. "
                "Leave method out, or export the model again: `fewbit-rx train` with --from and "
                "--detectors-from set to its folder",
            )
        return graph


def _b_detnet(graph: Graph, matrix: Array, at: Conditions, h_error_var: Array) -> Detector:
    """NumPy linearises the ADC; the graph takes the result, and the codes as levels."""
    noise_var = at.noise_var + at.users * h_error_var
    if at.thresholds is None:
        weights, table = b_detnet_weights(matrix, noise_var, at.bits, at.step), None
    else:
        effective, covariance, table = linearize_at(matrix, noise_var, at.thresholds)
        weights = scaled_weights(effective, covariance)

    def run(data: Observed) -> Soft:
        codes = data.codes.unpacked()
        if table is None:
            y = levels(pairs_to_rows(codes), at.bits, at.step[:, None, None])
        else:
            y = pairs_to_rows(look_up(table, codes))
        return by_snr(graph, [*weights, y.astype(np.float32)], at.snr_db)

    return GraphDetector(run)


def by_snr(graph: Graph, inputs: list[Array], snr_db: Array) -> Soft:
    """The paper's detectors take one SNR a call, so blocks that differ go one by one."""
    if not np.ptp(snr_db):
        return Soft(*graph(*inputs, snr_db[0, ...]))
    blocks = range(len(snr_db))
    return Soft(
        np.concatenate([graph(*(x[b : b + 1] for x in inputs), snr_db[b, ...])[0] for b in blocks])
    )
