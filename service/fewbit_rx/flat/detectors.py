"""The detector that a call of `detect` names, set up for some blocks' channels."""

from dataclasses import dataclass

import numpy as np

from fewbit_rx.phy.arrays import Array, real_matrix
from fewbit_rx.phy.calibration import llr_factors
from fewbit_rx.phy.constellations import CONSTELLATIONS, Constellation
from fewbit_rx.phy.second_opinion import second_opinion
from fewbit_rx.runtime.backends.interface import Detector, Observed
from fewbit_rx.runtime.backends.onnx import GraphDetector, by_snr
from fewbit_rx.runtime.inputs.checks import refuse
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.runtime.manifest import EP_METHOD, METHODS, added_graph
from fewbit_rx.runtime.model import Model
from fewbit_rx.runtime.outputs import SOFT_METHOD, SOFT_OUTPUTS, Outputs, Soft
from fewbit_rx.runtime.slicing import check_wanted

LARGEST_SYMBOL = 1e6  # of an added detector; beyond it the squares of its margins could overflow


def named_detector(
    model: Model, out: Outputs, h: Array, at: Conditions, h_error_var: Array
) -> Detector:
    """For h [B, N, K], and its error power [B]."""
    method, modulation, backend = out.method, out.modulation, model.backend
    if method == SOFT_METHOD:
        return backend.detector(method, modulation, h, at, h_error_var)
    constellation = CONSTELLATIONS[modulation]

    def judge() -> Detector:
        return backend.detector(SOFT_METHOD, modulation, h, at, h_error_var)

    if method == EP_METHOD:
        return _ep_detector(h, at.noise_var + at.users * h_error_var, constellation, judge())
    if method in METHODS:
        detector = backend.detector(method, modulation, h, at, h_error_var)
    else:
        detector = GraphDetector(AddedDetector(model, method, modulation, real_matrix(h)))
    if out.arrays.keys().isdisjoint(SOFT_OUTPUTS):
        return detector
    fitted = judge()
    return GraphDetector(
        lambda data: _with_llrs(detector.soft(data), fitted.soft(data), constellation)
    )


def _ep_detector(
    h: Array, noise_var: Array, constellation: Constellation, judge: Detector
) -> Detector:
    """A second opinion on every vector. The decisions are EP's, and P-DetNet limits their LLRs.

    noise_var [B] includes what the channel's error adds.
    """

    def detect_block(
        matrix: Array, q_up: Array, q_low: Array, noise: float, llr: Array
    ) -> tuple[Array, ...]:
        check_wanted()
        return second_opinion(matrix, q_up, q_low, noise, constellation, llr)

    def run(data: Observed) -> Soft:
        llr = judge.soft(data).llr
        assert llr is not None
        blocks = map(detect_block, real_matrix(h), *data.bounds, noise_var, llr)
        return Soft(*(np.array(part, np.float32) for part in zip(*blocks, strict=True)))

    return GraphDetector(run)


def _with_llrs(soft: Soft, judged: Soft, constellation: Constellation) -> Soft:
    """One factor for each user and block. P-DetNet's beliefs stand in for the true bits."""
    assert judged.llr is not None
    margins, (blocks, rows, _) = constellation.margins(soft.x), soft.x.shape
    by_user = (
        each.swapaxes(1, 2).reshape(blocks, rows // 2, -1)
        for each in (margins, np.tanh(judged.llr / 2))
    )
    return Soft(soft.x, None, margins * llr_factors(*by_user).repeat(2, axis=1)[:, None])


@dataclass(frozen=True)
class AddedDetector:
    """A user's graph, which may have been written for one size only."""

    model: Model
    method: str
    modulation: str
    matrix: Array  # [B, 2N, 2K]

    def __call__(self, data: Observed) -> Soft:
        graph = self.model.graphs[added_graph(self.method, self.modulation)]
        blocks, rows, columns = self.matrix.shape
        try:
            x = by_snr(graph, [self.matrix, *data.bounds], data.at.snr_db).x
        except Exception:  # ONNX Runtime's errors share no narrower base
            x = np.zeros(0)
        if x.shape != (blocks, columns, data.codes.times) or not abs(x).max() < LARGEST_SYMBOL:
            trained = self.model.manifest.detectors[self.method][self.modulation]
            raise refuse(
                "method",
                f"is {self.method}, which gives no usable symbols for these {columns // 2} users "
                f"on {rows // 2} antennas; it was trained for {self.model.users} on "
                f"{trained.get('antennas')}",
            )
        return Soft(x)
