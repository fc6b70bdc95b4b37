"""The types and shapes of the OFDM engine's kernels. `interface` has the general rules."""

from collections.abc import Callable, Hashable, Sequence
from typing import NewType, Protocol

from fewbit_rx.phy.arrays import Array

HeldBasis = NewType("HeldBasis", object)
HeldPlan = NewType("HeldPlan", object)
Spans = list[tuple[int, int]]  # the first subcarrier of each, and the one after its last


class HeldFft(Protocol):
    def transform(self, values: Array, inverse: bool) -> None:
        """Each row of values [R, size], in place and unscaled. Only tests need this alone."""


class GridState(Protocol):
    """One frame's state, whose methods are the steps of `ofdm.steps.GridSteps` or their parts.

    The arrays are views of its own memory, and mean what those of `ofdm.state.State` do. A method's
    arrays are [K, M, F] unless stated. Only one thread at a time may call it.
    """

    grid: Array  # [M, N, F], as is the next
    residual: Array
    pilot_residual: Array  # [P, N, F]
    freedom: Array  # [P, F]
    h: Array  # [most terms · K, N, F]
    gradient: Array  # [K, N, F], of one term
    terms: int  # of h
    sent: Array
    symbol_powers: Array
    step: Array
    thermal_noise: Array
    distortion: Array
    by_antenna: Array
    by_symbol: Array
    by_bin: Array
    phases: Array
    gains: Array
    noise_scale: Array
    pilot_margin: Array
    array_snr: Array

    def observe(self, samples: Array, advances: Array, advance: int, tables: Array) -> None:
        """Of uint8 or float32 [N, S, 2], with int64 advances [M] and the float64 `adc_tables`."""

    def observe_grid(
        self, values: Array, first_bin: int, widths: Array | None, advance: int
    ) -> None:
        """The fields of an `ofdm.received.ResourceGrid`."""

    def synchronize(self) -> int: ...

    def fit_pilots(
        self,
        heeded: Array,
        weights: Array,
        solvers: Sequence[tuple[Array, float]],
        tolerance: float,
    ) -> Spans:
        """Of `ofdm.motion.Modes`, with a solver for each piece.

        It gives h a term for each mode that shows, and returns the sub-bands with interference.
        """

    def add_interference(self, first: int, stop: int, factors: Array) -> None:
        """V of eq. 3 on one sub-band, [N, directions]. The sub-bands must ascend."""

    def judge_pilots(self) -> None:
        """The first noise, and the pilots' margins."""

    def aim_at_pilot_fit(self, term: int, is_first: bool) -> None:
        """Set the gradient that leads from a term to its fit. At first, that term is cleared."""

    def take_step(self, term: int) -> None: ...

    def finish_first_channel(self, to_terms: Array) -> None:
        """Turn the modes into terms, and find the tones and each layer's first noise_scale."""

    def match(self) -> None: ...

    def propagate(
        self,
        prior_mean: Array,
        prior_var: Array,
        ici: Array | None,
        iterations: int,
        values: Array,
        noise_var: Array,
        mean: Array,
        variance: Array,
    ) -> None: ...

    def assess(
        self, values: Array, noise_var: Array, mean: Array, variance: Array, figures: Array
    ) -> None:
        """Into figures [3, L]."""

    def acquire_phases(self, values: Array, noise_var: Array) -> None: ...

    def follow_phases(self, values: Array, noise_var: Array, mean: Array) -> None: ...

    def set_sent(self, mean: Array) -> None: ...

    def onsager_terms(self, noise_var: Array, variance: Array) -> None: ...

    def find_gradient(self, term: int) -> bool:
        """Says whether h has that term. The one after its last is added if it shows."""

    def find_residual(self) -> Spans:
        """It forgets the interference, and gives the sub-bands that now have some."""

    def dequantize(self) -> None: ...

    def channel_moments(self, powers: Array, turns: Array) -> None:
        """Into [L, N] and [L]."""

    def demap(
        self,
        layers: Sequence[int],
        values: Array,
        noise_var: Array,
        noise_scale: Array,
        tail: float,
        llr: Array,
    ) -> None:
        """noise_scale is [L], and llr [R, layers, Q], here and below."""

    def denoise(
        self,
        layers: Sequence[int],
        values: Array,
        noise_var: Array,
        noise_scale: Array,
        llr: Array,
        pooling: float | None,
        mean: Array,
        variance: Array,
        prior_mean: Array,
        prior_var: Array,
    ) -> None: ...


class OfdmKernels(Hashable, Protocol):
    Fft: Callable[[int], HeldFft]
    # the vectors, ramp, first half of the taps, and `even` of an `ofdm.bands.Basis`
    Basis: Callable[[Array, Array, Array, int | None], HeldBasis]
    # the plan, antennas, ADC bits or 0, the constants of `ofdm.native.CONSTANTS`, and threads
    GridState: Callable[[HeldPlan, int, int, Sequence[float], int], GridState]

    def carrier_plan(
        self, fft: HeldFft, advance: int, carrier_offset: float, subcarriers: Array, starts: Array
    ) -> HeldPlan:
        """One without users, for `still_samples`."""

    def still_grid(
        self,
        timing: Sequence[object],
        allocations: Sequence[object],
        grid: Array,
        blocks: Array,
        figures: Array,
        cancels: bool,
        threads: int,
    ) -> list[bool]:
        """`uplink.still.receive`, for each allocation in grid [N, 14, F]."""

    def still_samples(
        self,
        timing: Sequence[object],
        allocations: Sequence[object],
        carrier: HeldPlan,
        samples: Array,
        bits: int,
        advances: Array,
        tables: Array,
        blocks: Array,
        figures: Array,
        cancels: bool,
        threads: int,
    ) -> list[bool]:
        """The same behind `GridState.observe`. After one failure, none holds."""

    def grid_plan(
        self,
        fft: HeldFft,
        guard: int,
        usual_advance: int,
        carrier_offset: float,
        subcarriers: Array,
        starts: Array,
        times: Array,
        time_basis: Array,
        known_phases: Array,
        pilots: Array,
        data_mask: Array,
        pilot_symbols: Sequence[int],
        without_data: Array,
        layers: Sequence[tuple[int, int, int, int, int, bool, Array]],
        pieces: Sequence[tuple[int, int, int, HeldBasis]],
        searches: Sequence[tuple[list[int], int, int, list[list[int]], HeldFft, list[int]]],
    ) -> HeldPlan:
        """From the fields of an `ofdm.plan.GridPlan`, whose arrays must not change afterwards.

        A layer is its row, the two ends of its span, its user, its bits on an axis, whether it is
        precoded, and its ring weights. A piece is a layer on one band. A
        search has the fields of `ofdm.pilot_plan.Search`.
        """
