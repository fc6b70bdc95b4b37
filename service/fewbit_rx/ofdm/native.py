"""The engine's steps on the native kernels.

Interference is rare, so its directions are still learned in NumPy, on views of the kernels' state.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from itertools import starmap
from operator import attrgetter

import numpy as np

from fewbit_rx import kernels
from fewbit_rx.kernels.ofdm_interface import GridState, HeldBasis, HeldFft, HeldPlan, Spans
from fewbit_rx.ofdm import pilot_plan
from fewbit_rx.ofdm.bands import KEPT_BASES, Basis
from fewbit_rx.ofdm.motion import Modes, time_basis
from fewbit_rx.ofdm.plan import Beliefs, GridPlan, SoftSymbols
from fewbit_rx.ofdm.received import ResourceGrid
from fewbit_rx.ofdm.reference import channel, front_end, noise, pilots, tracking
from fewbit_rx.ofdm.state import Interference, Noise, State, Symbols
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.ofdm.tuning import Tuning
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.equalize import Equalized
from fewbit_rx.phy.statistics.harmonics import ring_weights
from fewbit_rx.runtime.backends.choice import check_backend, obstacle
from fewbit_rx.runtime.sessions import CPU_PROVIDER
from fewbit_rx.runtime.slicing import check_wanted

KEPT_FFTS = 96  # the carriers' own, and a short one for each width of a grant
# The fields of `Tuning` that the kernels use, in the order of kernels/ofdm/state.hpp.
CONSTANTS = attrgetter(
    "damping",
    "prior_variance",
    "symbol_onsager",
    "channel_step",
    "channel_onsager",
    "channel_damping",
    "smoothing",
    "first_noise",
    "distortion_colour",
)


@dataclass
class KernelState(State):
    kernel: GridState = field(kw_only=True)


def _kernel(state: State) -> GridState:
    """Each step passes here, so a caller that has left is noticed between any two."""
    check_wanted()
    assert isinstance(state, KernelState)
    return state.kernel


class KernelGridSteps(GridSteps):
    name = "native"

    def __init__(self, code: kernels.Kernels) -> None:
        self.kernels, self.instruction_set = code, code.INSTRUCTION_SET

    def allocate(
        self, plan: GridPlan, antennas: int, adc_bits: int | None, tuning: Tuning, threads: int = 1
    ) -> State:
        held = plan.derived(_held_plan, self.kernels)
        kernel = self.kernels.GridState(held, antennas, adc_bits or 0, CONSTANTS(tuning), threads)
        return KernelState(
            tuning,
            adc_bits,
            grid=kernel.grid.swapaxes(0, 1),
            symbol_powers=kernel.symbol_powers,
            step=kernel.step,
            distortion=kernel.distortion,
            thermal_noise=kernel.thermal_noise,
            h=[kernel.h[: plan.shape[0]]],
            noise=Noise(kernel.by_antenna, kernel.by_symbol, kernel.by_bin),
            phases=kernel.phases,
            gains=kernel.gains,
            noise_scale=kernel.noise_scale,
            pilot_margin=kernel.pilot_margin,
            array_snr=kernel.array_snr,
            sent=kernel.sent,
            kernel=kernel,
        )

    def observe(self, plan: GridPlan, state: State, samples: Array, advance: int) -> None:
        samples = as_kernel_samples(samples, state.adc_bits)
        tables, state.advance = front_end.adc_tables(state.adc_bits or 1), advance
        _kernel(state).observe(samples, plan.derived(GridPlan.advances, advance), advance, tables)

    def observe_grid(self, plan: GridPlan, state: State, grid: ResourceGrid, advance: int) -> None:
        state.advance = advance
        _kernel(state).observe_grid(grid.values, grid.first_bin, grid.widths, advance)

    def synchronize(self, plan: GridPlan, state: State) -> int:
        return _kernel(state).synchronize()

    def fit_pilots(self, plan: GridPlan, state: State, modes: Modes) -> None:
        kernel = _kernel(state)
        solving = pilots.solvers_and_tolerance(plan, state)
        if spans := kernel.fit_pilots(modes.heeded, modes.weights, *solving):
            residual = kernel.pilot_residual.swapaxes(0, 1)
            found = noise.pilot_interference(state.noise, residual, kernel.freedom, _slices(spans))
            _set_interference(state, found)
        kernel.judge_pilots()
        for term in range(kernel.terms):
            for step in range(pilots.STEPS_IN_INTERFERENCE if spans else 1):
                kernel.aim_at_pilot_fit(term, step == 0)
                _take_step(plan, state, term)
        kernel.finish_first_channel(modes.to_terms)

    def match(self, plan: GridPlan, state: State) -> None:
        _kernel(state).match()

    def propagate(
        self, plan: GridPlan, state: State, priors: SoftSymbols, iterations: int
    ) -> Equalized:
        found = Equalized.empty(plan.shape)
        _kernel(state).propagate(priors.mean, priors.variance, state.ici, iterations, *found)
        return found

    def acquire_phases(self, plan: GridPlan, state: State, symbols: Equalized) -> None:
        _kernel(state).acquire_phases(symbols.values, symbols.noise_var)

    def assess(self, plan: GridPlan, state: State, symbols: Equalized) -> Symbols:
        figures = np.empty((3, len(plan.layers)), np.float32)
        _kernel(state).assess(*symbols, figures)
        return Symbols(*symbols, figures[0], figures[1], figures[2])

    def demap(
        self, plan: GridPlan, state: State, symbols: Symbols, layers: Sequence[int], out: Array
    ) -> None:
        scale, tail = symbols.calibration / state.tuning.llr_scale, state.tuning.llr_tail
        _kernel(state).demap(layers, symbols.values, symbols.noise_var, scale, tail, out)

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
        seen = (symbols.values, symbols.noise_var, symbols.calibration)
        _kernel(state).denoise(layers, *seen, llr, pooling, *out.posteriors, *out.priors)

    def follow_phases(self, plan: GridPlan, state: State, symbols: Symbols, mean: Array) -> None:
        _kernel(state).follow_phases(symbols.values, symbols.noise_var, mean)

    def set_sent(self, plan: GridPlan, state: State, mean: Array) -> None:
        _kernel(state).set_sent(mean)

    def update_channel(
        self, plan: GridPlan, state: State, symbols: Symbols, variance: Array
    ) -> None:
        kernel = _kernel(state)
        kernel.onsager_terms(symbols.noise_var, variance)
        for term in range(len(state.h) + 1):
            if kernel.find_gradient(term):
                _take_step(plan, state, term)

    def dequantize(self, plan: GridPlan, state: State) -> None:
        kernel, found = _kernel(state), Interference()
        if spans := kernel.find_residual():
            residual, freedom = noise.surveyed(plan, state.noise, kernel.residual.swapaxes(0, 1))
            found = noise.residual_interference(state.noise, residual, freedom, _slices(spans))
        if found or state.noise.interference:
            _set_interference(state, found)
        kernel.dequantize()

    def channel_moments(self, plan: GridPlan, state: State) -> tuple[Array, Array]:
        layers = len(plan.layers)
        found = np.empty((layers, len(state.step)), np.float32), np.empty(layers, np.complex64)
        _kernel(state).channel_moments(*found)
        return found


def as_kernel_samples(samples: Array, adc_bits: int | None) -> Array:
    samples = _as_floats(samples) if adc_bits is None else samples
    is_packed = samples.strides[1:] == (2 * samples.itemsize, samples.itemsize)
    return samples if is_packed else np.ascontiguousarray(samples)


def _as_floats(samples: Array) -> Array:
    """float64 may hold more than float32 does, and the samples' unit is free."""
    if samples.dtype == np.float64:
        samples = samples / (max(samples.max(), -samples.min()) or 1)
    return np.require(samples, np.float32, "A")


def _slices(spans: Spans) -> list[slice]:
    return list(starmap(slice, spans))


def _set_interference(state: State, found: Interference) -> None:
    state.noise = replace(state.noise, interference=found)
    for span, covariance in found:
        _kernel(state).add_interference(span.start, span.stop, covariance.factors[0])


def _take_step(plan: GridPlan, state: State, term: int) -> None:
    kernel, rows = _kernel(state), plan.shape[0]
    if term == len(state.h):
        state.h.append(kernel.h[term * rows :][:rows])
    if state.noise.interference:
        state.noise = noise.refloored(state.noise, state.noise.interference)
        channel.shrink_along_interference(plan, state, term, kernel.gradient)
    kernel.take_step(term)


@lru_cache(KEPT_FFTS)
def held_fft(code: kernels.Kernels, size: int) -> HeldFft:
    return code.Fft(size)


@lru_cache(KEPT_BASES)
def _held_basis(code: kernels.Kernels, basis: Basis) -> HeldBasis:
    return code.Basis(basis.vectors, basis.ramp, basis.taps[: len(basis.taps) // 2], basis.even)


@cache
def _ring_tables(modulation: str) -> Array:
    lowest, highest = tracking.LOWEST_TABLED_DB, tracking.HIGHEST_TABLED_DB
    return np.stack([ring_weights(modulation, db) for db in range(lowest, highest + 1)])


def _held_plan(plan: GridPlan, code: kernels.Kernels) -> HeldPlan:
    layers = [
        (
            row,
            layer.span.start,
            layer.span.stop,
            layer.user,
            layer.constellation.bits_per_axis,
            layer.transform_precoding,
            _ring_tables(layer.constellation.name),
        )
        for layer, row in zip(plan.layers, plan.rows, strict=True)
    ]
    pieces = [
        (layer, band.span.start, band.span.stop, _held_basis(code, band.basis))
        for band in plan.bands
        for layer in band.layers
    ]
    searches = [
        (s.layers, s.span.start, s.span.stop, s.groups, held_fft(code, s.fft_size), s.taps.tolist())
        for s in plan.derived(pilot_plan.searches)
    ]
    return code.grid_plan(
        held_fft(code, plan.fft_size),
        plan.guard,
        plan.usual_advance,
        plan.carrier_offset,
        plan.subcarriers,
        plan.starts,
        plan.times,
        plan.derived(time_basis),
        plan.known_phases,
        plan.priors.mean,
        plan.data_mask,
        plan.pilot_symbols.tolist(),
        plan.without_data,
        layers,
        pieces,
        searches,
    )


def grid_steps(backend: str | None) -> GridSteps:
    """The kernels, unless the back end is `onnx` or they cannot run."""
    if check_backend(backend, CPU_PROVIDER) == "onnx" or obstacle(CPU_PROVIDER):
        return GridSteps()
    return KernelGridSteps(kernels.load())
