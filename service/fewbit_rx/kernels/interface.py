"""The types and shapes of what each extension module offers.

Arrays are contiguous float32 or complex64 unless stated; snr_db, noise_var, step and h_error_var
are [B]. Thresholds are [1, N or 1, 2, 2^b - 1], and replace the step.
Results are written into the caller's arrays. A shape that does not fit raises ValueError,
and an output of another type or layout raises TypeError. Kernels run without the GIL.
"""

from collections.abc import Callable, Sequence
from typing import NewType, Protocol

from fewbit_rx.kernels.ofdm_interface import OfdmKernels
from fewbit_rx.phy.arrays import Array

HeldCodes = NewType("HeldCodes", object)
HeldPerceptron = NewType("HeldPerceptron", object)
HeldTable = NewType("HeldTable", object)


class Detector(Protocol):
    def detect(
        self,
        codes: HeldCodes,
        first: int,
        times: int,
        llr_scale: Array | None = None,
        symbols: Array | None = None,
        bits: Array | None = None,
        packed_bits: Array | None = None,
        llr: Array | None = None,
        llr8: Array | None = None,
        x: Array | None = None,
        x_var: Array | None = None,
        llr_rows: Array | None = None,
        values: Array | None = None,
        value_var: Array | None = None,
        linear: Array | None = None,
        stillness: Array | None = None,
        revised: Array | None = None,
    ) -> None:
        """Detect the codes into outputs of `times` symbol times, from `first` on.

        The reply's outputs have the reply's shapes, and llr_scale [B] multiplies their LLRs. The
        next three are the ONNX graph's, for the codes' first S times: [B, 2K, S] twice, and
        [B, Q/2, 2K, S]. The rest are P-DetNet's: its equalised symbols [B, 2K, S] and their noise
        [B, K, S], its first layer's [B, 2K, S], the figures of `Stillness`, and bool [B] for which
        blocks get a second opinion.
        """


class PDetNet(Protocol):
    def prepare(
        self,
        h: Array,
        noise_var: Array,
        step: Array,
        h_error_var: Array,
        thresholds: Array | None = None,
        /,
    ) -> Detector:
        """The work done once a block, on h [B, N, K]."""


class FbmDetNet(Protocol):
    def prepare(self, h: Array, snr_db: Array, step: Array, /) -> Detector:
        """The work done once a block, on h [B, N, K]."""


class FbmCeNet(Protocol):
    def estimate(
        self, codes: HeldCodes, pilot: Array, snr_db: Array, step: Array, h: Array
    ) -> None:
        """pilot [K, T] to h [B, N, K]."""


class Refiner(Protocol):
    def refine(
        self,
        pilot_codes: HeldCodes,
        data_codes: HeldCodes,
        pilot: Array,
        x: Array,
        x_var: Array,
        h: Array,
        noise_var: Array,
        step: Array,
        h_error_var: Array,
        new_h: Array,
        figures: Array,
        thresholds: Array | None = None,
    ) -> None:
        """new_h [2, B, N, K] gets h and h_detect; figures [2, B], h_error_var and llr_scale."""


class Kernels(OfdmKernels, Protocol):
    INSTRUCTION_SET: str
    LANES: int
    # uint8 rows [B, N, bytes] with any strides for B and N, times, ADC bits, and bits a code
    Codes: Callable[[Array, int, int, int], HeldCodes]
    # each of three layers' weight and bias
    Perceptron: Callable[[Sequence[Array]], HeldPerceptron]
    # logarithms [SNRs, parameters], and the first and last SNR
    SnrTable: Callable[[Array, float, float], HeldTable]
    # ADC bits, bits an axis, each layer's stage, freshness and annealing, each stage's stiffness,
    # and the perceptrons regularizer, per_user and per_block
    PDetNet: Callable[..., PDetNet]
    # ADC bits, bits an axis, and the table
    FbmDetNet: Callable[[int, int, HeldTable], FbmDetNet]
    FbmCeNet: Callable[[HeldTable], FbmCeNet]
    # each layer's annealing, and the perceptrons per_user and per_block
    Refiner: Callable[[Sequence[float], HeldPerceptron, HeldPerceptron], Refiner]

    def propagate(
        self,
        codes: HeldCodes,
        modes: Array,
        basis: Array,
        noise_var: Array,
        step: Array,
        unit_step: float,
        learn_noise: bool,
        h: Array,
        figures: Array,
    ) -> None:
        """EP on a pilot with orthogonal modes [K, T] = basis [K, K] @ pilot.

        It gives h [B, N, K], and figures [3, B]: h_error_var, noise_var and amplitude_var.
        """

    def full_ep(
        self,
        matrix: Array,
        q_up: Array,
        q_low: Array,
        noise_var: Array,
        learn_noise: bool,
        h: Array,
        figures: Array,
    ) -> None:
        """The twin of `phy.full_ep.full_ep`. figures [2, B] gets h_error_var and noise_var."""

    def mean_squares(self, codes: HeldCodes, found: Array) -> None:
        """The twin of `phy.bussgang.mean_squares`."""

    def long_runs(self, codes: HeldCodes, found: Array) -> int:
        """The twin of `phy.repeats.has_long_run`, into uint8 found [B]. Returns their sum."""

    def track(
        self, training: HeldCodes | None, data: HeldCodes | None, /, *arguments: object
    ) -> None:
        """The twin of `flat.tracking.reference.loop.track`, as `kernel_track` calls it."""

    def encode_ldpc(
        self, edges: Array, lifting: int, information_columns: int, words: Array
    ) -> None:
        """The twin of `CodingSteps.encode`. Edges are int32, and words int16, here and below."""

    def decode_ldpc(
        self,
        edges: Array,
        lifting: int,
        information_columns: int,
        words: Array,
        iterations: int,
        converged: Array,
    ) -> None:
        """The twin of `CodingSteps.decode`."""

    def recover_bits(self, places: Sequence[int], bounds: Array, llr: Array, words: Array) -> None:
        """The twin of `CodingSteps.recover`; `places` is a `Matching`, and bounds are int64."""

    def select_bits(self, places: Sequence[int], bounds: Array, words: Array, sent: Array) -> None:
        """The twin of `CodingSteps.select`."""

    def decode_blocks(
        self,
        code: tuple[tuple[Array, int, int], Sequence[int], Array],
        llr: Array,
        history: Array | None,
        iterations: int,
        polynomial: int,
        words: Array,
        passed: Array,
        data: Array,
        /,
    ) -> None:
        """The twin of `CodingSteps.decode_blocks`; `code` is a `Code`."""

    def extrinsic_bits(
        self,
        code: tuple[tuple[Array, int, int], Sequence[int], Array],
        llr: Array,
        trust: float,
        words: Array,
        passed: Array,
        out: Array,
    ) -> None:
        """The twin of `CodingSteps.extrinsic`."""

    def crc_remainder(self, data: Array, polynomial: int, /) -> int:
        """The twin of `CodingSteps.remainder`."""

    def gold_sequence(self, seed: int, bits: Array) -> None:
        """The twin of `nr.sequences.gold_sequence`, for one seed."""

    def survey(
        self,
        codes: HeldCodes,
        h: Array,
        x: Array,
        x_var: Array,
        noise_var: Array,
        step: Array,
        h_error_var: Array,
        hears_colour: bool,
        figures: Array,
        thresholds: Array | None = None,
    ) -> None:
        """The twin of `phy.statistics.survey.survey`."""
