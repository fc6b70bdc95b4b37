"""The engine's steps, in the order of their first use. Here they are in plain NumPy.

`native` has the same steps on the kernels, and the tests hold each to its twin here.
"""

from collections.abc import Sequence

import numpy as np

from fewbit_rx.ofdm.motion import Modes
from fewbit_rx.ofdm.plan import Beliefs, GridPlan, SoftSymbols
from fewbit_rx.ofdm.received import ResourceGrid
from fewbit_rx.ofdm.reference import bits, channel, equalizer, front_end, pilots, sync, tracking
from fewbit_rx.ofdm.state import Noise, State, Symbols
from fewbit_rx.ofdm.tuning import Tuning
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.equalize import Equalized


class GridSteps:
    """The engine has no network, so on the `onnx` back end it runs these."""

    name = "onnx"
    instruction_set: str | None = None

    def allocate(
        self, plan: GridPlan, antennas: int, adc_bits: int | None, tuning: Tuning, threads: int = 1
    ) -> State:
        """The state for one frame, whose steps may use so many threads."""
        (rows, symbols, subcarriers), layers = plan.shape, len(plan.layers)
        return State(
            tuning,
            adc_bits,
            grid=np.zeros((antennas, symbols, subcarriers), "c8"),
            symbol_powers=np.zeros(symbols, "f4"),
            step=np.ones(antennas, "f4"),
            distortion=np.zeros((antennas, symbols), "f4"),
            thermal_noise=np.zeros(antennas, "f4"),
            h=[np.zeros((rows, antennas, subcarriers), "c8")],
            noise=Noise(
                np.ones(antennas, "f4"), np.ones(symbols, "f4"), np.ones(subcarriers, "f4")
            ),
            phases=np.zeros(plan.active_symbols.shape),
            gains=np.ones((layers, symbols)),
            noise_scale=np.ones(layers, "f4"),
            pilot_margin=np.zeros(layers, "f4"),
            array_snr=np.zeros(layers, "f4"),
            sent=np.zeros(plan.shape, "c8"),
        )

    def observe(self, plan: GridPlan, state: State, samples: Array, advance: int) -> None:
        """Bussgang's model and the FFT, of samples [N, S, 2] in windows that open so early."""
        front_end.observe(plan, state, samples, advance)

    def observe_grid(self, plan: GridPlan, state: State, grid: ResourceGrid, advance: int) -> None:
        """The same for a grid. With bins, the plan's subcarriers must be whole blocks."""
        front_end.observe_grid(plan, state, grid, advance)

    def synchronize(self, plan: GridPlan, state: State) -> int:
        """Set the phases by the pilots' carrier offsets, and give the best advance."""
        return sync.synchronize(plan, state)

    def fit_pilots(self, plan: GridPlan, state: State, modes: Modes) -> None:
        """The linear receiver's channel and noise."""
        pilots.estimate(plan, state, modes)

    def match(self, plan: GridPlan, state: State) -> None:
        """The matched filters and their Gram matrices, for `propagate`."""
        equalizer.match(plan, state)

    def propagate(
        self, plan: GridPlan, state: State, priors: SoftSymbols, iterations: int
    ) -> Equalized:
        """Equalize each element. With no iterations, the posteriors are left as the priors."""
        return equalizer.propagate(plan, state, priors, iterations)

    def acquire_phases(self, plan: GridPlan, state: State, symbols: Equalized) -> None:
        """Find the phases without a decision."""
        tracking.acquire_phases(plan, state, symbols)

    def assess(self, plan: GridPlan, state: State, symbols: Equalized) -> Symbols:
        """Add what the symbols say of their own noise."""
        return equalizer.assess(plan, symbols)

    def demap(
        self, plan: GridPlan, state: State, symbols: Symbols, layers: Sequence[int], out: Array
    ) -> None:
        """ln P(0)/P(1) into out [R, layers, Q], with zeros beyond a layer's own bits."""
        bits.demap_layers(plan, state, symbols, layers, out)

    def denoise(
        self,
        plan: GridPlan,
        state: State,
        symbols: Symbols,
        layers: Sequence[int],
        llr: Array,
        pooling: float | None,
        out: Beliefs,
    ) -> None:
        """Write some layers' beliefs, given the prior LLRs [R, layers, Q] of their bits.

        Without a pooling, the bits are known.
        """
        bits.denoise_layers(plan, symbols, layers, llr, pooling, out)

    def follow_phases(self, plan: GridPlan, state: State, symbols: Symbols, mean: Array) -> None:
        """Correct the phases by the soft symbols mean [K, M, F]."""
        tracking.follow_phases(plan, state, symbols, mean)

    def set_sent(self, plan: GridPlan, state: State, mean: Array) -> None:
        """Turn the soft symbols on the subcarriers by their phasors."""
        state.sent = mean * plan.onto_rows(equalizer.phasors_of(plan, state))

    def update_channel(
        self, plan: GridPlan, state: State, symbols: Symbols, variance: Array
    ) -> None:
        """Take what was sent for further pilots. variance [K, M, F] is the soft symbols' own."""
        onsager = equalizer.onsager_terms(plan, state, symbols.noise_var, variance)
        channel.update_channel(plan, state, onsager)

    def dequantize(self, plan: GridPlan, state: State) -> None:
        """Take the codes again with the rebuilt signal for a prior, and measure the noise anew."""
        front_end.dequantize(plan, state, channel.residual_of(plan, state))

    def channel_moments(self, plan: GridPlan, state: State) -> tuple[Array, Array]:
        """The mean of |h|², [L, N], and the sum [L] of its turns between neighbouring bins."""
        return channel.moments(plan, state)
