"""From the ADC's codes to a spectrum plus independent noise (algorithms.md, eq. 5 to 8)."""

from functools import cache

import numpy as np

from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.ofdm.received import ResourceGrid
from fewbit_rx.ofdm.reference import mantissas
from fewbit_rx.ofdm.reference import noise as noise_model
from fewbit_rx.ofdm.state import Bins, State
from fewbit_rx.phy import bussgang
from fewbit_rx.phy import dequantize as truncated
from fewbit_rx.phy.arrays import TINY, Array, average, from_pairs, scaled
from fewbit_rx.phy.block_float import BLOCK
from fewbit_rx.phy.statistics.false_alarms import power_threshold
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.slicing import SLICE_SAMPLES, check_wanted, even_slices

# Of one axis of the ADC's input, in steps: from where the codes act as one bit, to the same again
# at 4 bits. Each further bit doubles the last.
LEAST_DEVIATION, MOST_DEVIATION, TABLED_DEVIATIONS = 0.15, 30, 160
ONE_BIT_NOISE = 0.3  # over the signal. One-bit codes hold no power, so a usual 5 dB is assumed
OWN_POWER_SCATTER = 4.0  # variances of chance, from which a symbol's powers are its antennas' own
FULL_RESOLUTION_ERROR = 1e-6  # keeps a frame without noise within what float32 can invert
DC_FALSE_ALARM = 1e-3
FITTED_SAMPLES, FEWEST_FITTED = 672, 32  # of an antenna, and of a symbol: a variance within 5%
LEAST_LEAK = 3e-3  # of a DC offset into a subcarrier, -50 dB; less is left to the noise model
LEAST_THERMAL = 0.1  # of a variance that it is found from by subtraction, which is unsure below


def observe(plan: GridPlan, state: State, samples: Array, advance: int) -> None:
    """From samples [N, S, 2]: uint8 codes, or at full resolution real values."""
    windows, state.advance = plan.windows(samples, plan.advances(advance)), advance
    if state.adc_bits is None:
        peak = max(float(windows.max()), -float(windows.min())) or 1
        values = from_pairs(windows / np.result_type(windows, "f4").type(peak))
        power = average(np.vecdot(values, values).real, 1) / plan.fft_size
        state.step = np.maximum(power, TINY) ** -0.5
        values = scaled(values, state.step[:, None])
        state.distortion[:] = FULL_RESOLUTION_ERROR
    else:
        state.private.codes = Codes.of(windows, state.adc_bits)
        values, state.step, state.distortion = _bussgang(plan, windows, state.adc_bits)
    _transform(plan, state, values)
    _finish_observing(plan, state)


def observe_grid(plan: GridPlan, state: State, grid: ResourceGrid, advance: int) -> None:
    """It is scaled as if the plan's subcarriers had been all that the samples held."""
    places, state.advance = grid.places(plan), advance
    values = grid.values[..., places]
    power = average(np.vecdot(values, values).real, 1) / plan.fft_size
    state.step = np.maximum(power, TINY) ** -0.5
    state.grid[:] = scaled(values, state.step[:, None])
    state.distortion[:] = FULL_RESOLUTION_ERROR
    if grid.widths is not None:
        widths = grid.widths[..., places[::BLOCK] // BLOCK] * state.step[:, None, None]
        state.private.bins = Bins(state.grid.copy(), widths)
        state.distortion += average(widths**2, 2) * mantissas.UNIFORM_ERROR
    _finish_observing(plan, state)


def _finish_observing(plan: GridPlan, state: State) -> None:
    state.private.first_distortion = float(average(state.distortion))
    _remove_dc_offset(plan, state)
    state.symbol_powers = average(np.vecdot(state.grid, state.grid).real, 0) / plan.shape[2]


@cache
def adc_tables(bits: int) -> Array:
    """Deviations, and at each: the levels' mean square, Bussgang's gain, and distortion/input."""
    most = MOST_DEVIATION << max(bits - 4, 0)
    deviations = np.geomspace(LEAST_DEVIATION, most, TABLED_DEVIATIONS)
    gain = bussgang.gain(deviations**2, bits, 1)
    distortion, linear = bussgang.distortion_power(deviations**2, bits, 1), (gain * deviations) ** 2
    return np.stack([deviations, distortion + linear, gain, distortion / linear])


def _bussgang(plan: GridPlan, codes: Array, bits: int) -> tuple[Array, Array, Array]:
    """Eq. 6 with a prior mean of 0: the samples [N, M, size], the step and the distortion."""
    deviations, _, gains, distortions = adc_tables(bits)
    levels = codes.reshape(*codes.shape[:2], -1) - np.float32((2**bits - 1) / 2)
    deviation = np.sqrt(_input_power(plan, levels, bits))
    step = np.sqrt(0.5 / average(deviation**2, 1), dtype=np.float32)
    power = 2 * (deviation * step[:, None]) ** 2
    distortion = power * np.interp(deviation, deviations, distortions)
    levels *= (step[:, None] / np.interp(deviation, deviations, gains)).astype("f4")[:, :, None]
    return from_pairs(levels.reshape(codes.shape)), step, distortion.astype(np.float32)


def _input_power(plan: GridPlan, levels: Array, bits: int) -> Array:
    """[N, M]: that of one axis, in steps squared."""
    if bits == 1:
        pilot = plan.priors.mean
        sent = np.vecdot(pilot, pilot).real.sum(axis=0) + plan.data_counts.sum(axis=0)
        return np.asarray(np.tile(sent / average(sent) + ONE_BIT_NOISE, (len(levels), 1)))
    squares = np.vecdot(levels, levels) / levels.shape[2]
    power = np.interp(squares, *adc_tables(bits)[1::-1]) ** 2
    # The antennas rise and fall together, except where the users take turns.
    together = np.outer(average(power, 1), average(power, 0)) / average(power)
    scatter = average(np.log(power / together) ** 2, 0) * len(plan.bins)
    return np.asarray(np.where(scatter > OWN_POWER_SCATTER, power, together))


def _transform(plan: GridPlan, state: State, samples: Array) -> None:
    """Set the spectrum, which takes the place of the samples, and its used subcarriers."""
    check_wanted()
    if plan.carrier_offset:
        samples *= plan.derotation(state.advance)
    # NumPy's FFT is several times faster with this norm than with its default one.
    state.private.spectrum = np.fft.fft(samples, norm="ortho", out=samples)
    np.take(samples, plan.bins, axis=2, out=state.grid, mode="wrap")


def _dc_shape(plan: GridPlan, advance: int) -> tuple[Array, Array]:
    """The subcarriers that a DC offset falls on once it is derotated, and its unit shape there."""
    leak = np.fft.fft(plan.derotation(advance), norm="forward")[plan.bins]
    places = np.flatnonzero(abs(leak) > LEAST_LEAK)
    return places, leak[places] / np.linalg.norm(leak[places])


def _remove_dc_offset(plan: GridPlan, state: State) -> None:
    """Data change from symbol to symbol, and a receiver's DC offset does not."""
    places, shape = plan.derived(_dc_shape, state.advance)
    centre, state.private.dc_offset = state.grid[..., places] @ shape.conj()[:, None], None
    if len(places) and (symbols := centre.shape[1]) > 1:
        steady = average(centre, 1)[:, None]
        changing = np.vdot(centre - steady, centre).real / (symbols - 1)
        # All antennas may see one user alike, so they count as one measurement.
        if symbols * np.vdot(steady, steady).real > power_threshold(1, DC_FALSE_ALARM) * changing:
            state.private.dc_offset = steady
            state.grid[..., places] -= steady * shape


def dequantize(plan: GridPlan, state: State, residual: Array) -> None:
    """residual [N, M, F] is what the rebuilt signal leaves of the grid; it is overwritten."""
    private, earlier = state.private, state.distortion
    places, shape = plan.derived(_dc_shape, state.advance)
    if private.dc_offset is not None:
        shift = average(residual[..., places] @ shape.conj()[:, None], 1)[:, None]
        private.dc_offset += shift
        state.grid[..., places] -= shift * shape
        residual[..., places] -= shift * shape
    at_pilots = residual[:, plan.pilot_symbols]
    noise_var, by_bin, kept = noise_model.measure(plan, state, residual)
    rest = noise_model.beyond_distortion(plan, state, noise_var)
    thermal = np.maximum(rest, LEAST_THERMAL * earlier)
    if private.bins is not None:
        mean = state.grid - scaled(residual, 1 / kept)
        if private.dc_offset is not None:
            mean[..., places] += private.dc_offset * shape
        variance = thermal + noise_var * np.maximum(1 / kept - 1, 0)
        state.grid[:], state.distortion = mantissas.take_bins(private.bins, mean, variance)
    if (codes := private.codes) is not None:
        mean, rebuilt_var = _prior(plan, private.spectrum, residual, kept, noise_var, 1 / by_bin)
        if plan.carrier_offset:
            mean *= plan.derotation(state.advance).conj()
        variance = _fit_variance(state, codes, mean, thermal + rebuilt_var)
        thermal = np.maximum(variance - rebuilt_var, LEAST_THERMAL * variance)
        state.thermal_noise = average(thermal, 1)
        state.distortion = _take_codes(state, codes, mean, variance * state.tuning.prior_variance)
        _transform(plan, state, mean)
    if private.dc_offset is not None and (private.bins or codes) is not None:
        state.grid[..., places] -= private.dc_offset * shape
    powers = rest + state.distortion
    by_bin, interference = by_bin[plan.bins], state.noise.interference
    state.noise = noise_model.refloored(noise_model.separable(noise_var, by_bin), interference)
    by_bin = by_bin * noise_model.tones(plan, state, at_pilots)
    state.noise = noise_model.refloored(noise_model.separable(powers, by_bin), interference)


def _prior(
    plan: GridPlan, spectrum: Array, residual: Array, kept: Array, noise_var: Array, weights: Array
) -> tuple[Array, Array]:
    """Eq. 8: each sample as all the others predict it, [N, M, size], and the error [N, M] of that.

    Dividing the residual by its derivative, `kept`, takes the sample's own contribution out. That
    is the Onsager term. weights [size] is the usual noise over each bin's own. The samples take the
    place of the spectrum.
    """
    used = weights[plan.bins].sum()
    gain = len(weights) / (used * kept + (weights.sum() - used))
    for own, left, own_gain in zip(spectrum, residual, gain, strict=True):
        unexplained = own.copy()
        unexplained[:, plan.bins] = left
        own -= unexplained * np.outer(own_gain, weights)
    check_wanted()
    mean = np.fft.ifft(spectrum, norm="ortho", out=spectrum)
    return mean, noise_var * np.maximum(gain * average(weights) - 1, 0)


def _fit_variance(state: State, codes: Codes, mean: Array, variance: Array) -> Array:
    """Fit the prior's variance [N, M], so that the normalised innovations have unit power (eq. 7).

    The residual cannot tell it, because behind a coarse ADC that is nearly all distortion.
    """
    some = codes.unpacked()[:, :, : max(FITTED_SAMPLES // mean.shape[1], FEWEST_FITTED)]
    for axis in (None, 1):  # all antennas together, and then each
        innovation = average(
            truncated.innovation(some, codes.bits, state.step, mean, variance), axis
        )
        variance = truncated.refitted(variance, innovation[..., None])
    return variance


def _take_codes(state: State, codes: Codes, mean: Array, variance: Array) -> Array:
    """Turn the prior's mean into the extrinsic samples (eq. 6), and give their distortion."""
    distortion = np.empty_like(variance)
    for some in even_slices(0, len(mean), max(1, SLICE_SAMPLES // (2 * mean[0].size))):
        check_wanted()
        prior = (state.step[some], mean[some], variance[some])
        mean[some], distortion[some] = truncated.dequantize(
            codes.unpacked()[some], codes.bits, *prior
        )
    return distortion
