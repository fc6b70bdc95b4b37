"""The noise's power by antenna, symbol and bin, and interference (algorithms.md, eq. 25 to 27)."""

from dataclasses import replace

import numpy as np

from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.ofdm.state import Interference, Noise, State
from fewbit_rx.phy.arrays import TINY, Array, average, inner, products, scaled, to_pairs
from fewbit_rx.phy.statistics.covariance import DEEPEST_NULL, Covariance, learn_covariance
from fewbit_rx.phy.statistics.false_alarms import power_threshold
from fewbit_rx.runtime.slicing import check_wanted, even_slices

SUB_BAND = 48  # subcarriers, over which an interferer's directions change little
TONE_FALSE_ALARM = 1e-6  # for each bin
INTERFERENCE_FALSE_ALARM = 1e-4  # for each sub-band
LEVEL_FALSE_ALARM, FELT_LEVEL = 1e-4, 1.4  # for each symbol's noise; less costs no decoder much
BURST = 3.0  # times the usual noise: such a symbol would drown the others in a covariance
UNMASTERED = 3.0  # times the ADC's usual distortion: what wrong decisions leave in a clipped symbol
SURVEYED_SYMBOLS = 14  # at most so many are searched for interference
MOST_EXCESS = 3e5  # of interference over the floor; float32 cannot null more, as on copied antennas
BROADBAND = 3.0  # times the usual noise: a bin counts for no more in the mean, so that tones do not
SURE_SHARE = 0.5  # of the noise, from which a residual measures it in one step
SURVEYED_ROWS = 100  # antennas times symbols, on which each bin's noise is measured
SURVEYED_ANTENNAS = 8  # about so many are correlated with all the others
FEWEST_SNAPSHOTS = 8.0  # from which a covariance is learned
LEAST_KEPT = 0.05  # of the noise, that a residual is taken to hold however much was fitted
LEAST_DISTORTION = 0.5  # of the predicted: a fit can hide some of it, but not all
QUIETEST_BIN = 0.3  # of the usual noise; the ADC spreads its distortion at least so evenly
POOLED_WEIGHT = 30.0  # elements: an antenna's own noise counts from where it is known within 20%
PRIOR_WEIGHT, PRIOR_NOISE = 4.0, 0.05  # a fit that leaves no freedom is given an SNR of 13 dB


def separable(powers: Array, by_bin: Array) -> Noise:
    """The noise that is nearest to powers [N, M], and white across the antennas."""
    by_symbol = average(powers / average(powers, 1)[:, None], 0)
    by_symbol *= average(1 / by_symbol)  # the harmonic mean is 1, so a burst leaves the floor
    by_antenna = average(powers / by_symbol, 1)
    return Noise(by_antenna.astype("f4"), by_symbol.astype("f4"), by_bin.astype("f4"))


def beyond_distortion(plan: GridPlan, state: State, powers: Array) -> Array:
    """What powers [N, M] have beyond the distortion: the mean of the usual symbols.

    A symbol that stands out of the quietest quarter keeps its own (eq. 27), less what may only
    show that the dequantizer has not mastered that symbol yet.
    """
    rest, scale = np.maximum(powers - state.distortion, 0), average(powers, 1)[:, None]
    own, total = average(rest / scale, 0), average(powers / scale, 0)
    ratio = total / (total - own + np.sort(own)[len(own) // 4] + TINY)
    # The scoring step magnifies chance.
    chance = power_threshold(len(powers) * plan.shape[2] * SURE_SHARE**2, LEVEL_FALSE_ALARM)
    is_usual = ratio <= max(chance, FELT_LEVEL)
    usual = (rest @ is_usual / is_usual.sum(dtype="f4"))[:, None]
    own = np.maximum(rest - UNMASTERED * state.private.first_distortion, usual)
    return np.asarray(np.where(is_usual, usual, own))


def suppress(noise: Noise, values: Array) -> Array:
    """floor·C⁻¹ on values [X, N, F], in place: it takes out the interference's LMMSE estimate."""
    for span, covariance in noise.interference:
        values[..., span] = scaled(covariance.solve(values[..., span]), covariance.floor)
    return values


def _unsuppressed(noise: Noise) -> Array:
    """[N]: the mean diagonal of the matrices of `suppress`."""
    found = np.ones(len(noise.by_antenna), np.float32)
    for span, covariance in noise.interference:
        lost = 1 - (covariance.floor * covariance.precisions)[0]
        found -= lost * ((span.stop - span.start) / len(noise.by_bin))
    return np.maximum(found, LEAST_KEPT)


def first_noise(plan: GridPlan, state: State, residual: Array, freedom: Array) -> Noise:
    """From what the pilots' fit leaves, [N, P, F], with the freedom [P, F] left in each element."""
    distortion = average(state.distortion[:, plan.pilot_symbols], 1)

    def floor(residual: Array, kept: Array | float) -> Array:
        count = float(freedom.sum())
        energy = abs(residual.reshape(len(residual), -1)) ** 2 @ (freedom > 0).ravel() / kept
        own = (energy + PRIOR_WEIGHT * (distortion + PRIOR_NOISE)) / (count + PRIOR_WEIGHT)
        pooled = own.sum() / distortion.sum() * distortion
        power = (count * own + POOLED_WEIGHT * pooled) / (count + POOLED_WEIGHT)
        return np.asarray(np.maximum(power, LEAST_DISTORTION * distortion))

    noise = separable(floor(residual, 1)[:, None], np.ones(len(plan.bins)))
    spans = interfered_bands(residual, freedom, state.tuning.distortion_colour * distortion)
    noise = refloored(noise, pilot_interference(noise, residual, freedom, spans))
    if noise.interference:
        residual = suppress(noise, residual.swapaxes(0, 1).copy()).swapaxes(0, 1)
    power = floor(residual, _unsuppressed(noise))
    powers = np.maximum(power - distortion, 0)[:, None] + state.distortion
    powers *= (power / average(powers[:, plan.pilot_symbols], 1))[:, None]
    energy = np.tensordot(1 / power, abs(residual) ** 2, 1) * (freedom > 0)
    by_bin = bin_noise(energy.sum(axis=0), len(residual) * freedom.sum(axis=0))
    return refloored(separable(powers, by_bin), noise.interference)


def refloored(noise: Noise, interference: Interference) -> Noise:
    """`noise`, with some interference moved onto its floor, which rises if it lies too deep."""
    floor = noise.by_antenna[None]
    excess = (np.sum(abs(c.factors) ** 2 / floor[..., None]) for _, c in interference)
    floor *= max(max(excess, default=0) / MOST_EXCESS, 1)
    moved = ((s, Covariance.of_factors(floor, c.factors)) for s, c in interference)
    return replace(noise, interference=tuple(moved))


def interfered_bands(residual: Array, freedom: Array, correlated: Array) -> list[slice]:
    """The sub-bands in which the antennas of residual [N, P, F] are more alike than by chance.

    Only elements with some freedom [P, F] count. `correlated` [N] is the power that the ADC's own
    distortion may have in one direction; that is no signal, and must not be rebuilt as one.
    """
    antennas, found = len(residual), []
    some = slice(None, None, antennas // SURVEYED_ANTENNAS | 1)  # odd, to meet both polarisations
    for span in even_slices(0, residual.shape[2], SUB_BAND):
        if (count := float(freedom[:, span].sum())) < FEWEST_SNAPSHOTS or antennas == 1:
            continue
        snapshots = residual[:, :, span][:, freedom[:, span] > 0]
        energy = np.vecdot(snapshots, snapshots).real + TINY
        squares = abs(snapshots[some].conj() @ snapshots.T) ** 2 @ (1 / energy) / energy[some]
        # White noise gives each pair of antennas a squared correlation of 1/count, exponentially.
        pairs = (antennas - 1) * len(squares) / 2
        chance = (antennas - 1) / count * power_threshold(pairs, INTERFERENCE_FALSE_ALARM)
        from_adc = (antennas - 1) * min(count * correlated.sum() / energy.sum(), 1) ** 2
        if average(squares) - 1 > chance + from_adc:
            found.append(span)
    return found


def pilot_interference(
    noise: Noise, residual: Array, freedom: Array, spans: list[slice]
) -> Interference:
    """The directions that stand out of residual [N, P, F] in some sub-bands (eq. 26)."""
    return tuple((span, _learn(noise, residual, freedom, span, DEEPEST_NULL)) for span in spans)


def residual_interference(
    noise: Noise, residual: Array, freedom: Array, spans: list[slice]
) -> Interference:
    """The same in a round, where the floor is held.

    Soft symbols leave less than the floor along their own channels, and that must not make all
    other directions pass for interference.
    """
    return tuple((span, _learn(noise, residual, freedom, span, 1)) for span in spans)


def _learn(
    noise: Noise, residual: Array, freedom: Array, span: slice, least_floor: float
) -> Covariance:
    check_wanted()
    snapshots, count = residual[:, :, span][:, freedom[:, span] > 0], float(freedom[:, span].sum())
    return learn_covariance(snapshots[None], count, noise.by_antenna[None], least_floor)


def surveyed(plan: GridPlan, noise: Noise, residual: Array) -> tuple[Array, Array]:
    """The symbols of a round's residual [N, M, F] that are searched, and their freedom."""
    some = slice(None, None, -(-len(plan.times) // SURVEYED_SYMBOLS))
    return residual[:, some], np.outer(noise.by_symbol[some] < BURST, plan.bins != 0).astype(float)


def bin_noise(energy: Array, counts: Array) -> Array:
    """Each bin's noise, from its energy in so many elements (eq. 27).

    That is the median of its sub-band, unless the bin stands out of that: then it is its own.
    """
    counts = np.broadcast_to(counts, energy.shape)
    powers, levels = energy / np.maximum(counts, LEAST_KEPT), np.ones(len(energy))
    counts = np.where(counts > 0, np.maximum(counts, 1), 0)
    for span in even_slices(0, len(powers), SUB_BAND):
        if len(measured := powers[span][counts[span] > 0]) >= FEWEST_SNAPSHOTS:
            median = np.sort(measured)[len(measured) // 2]
            levels[span] = median / power_threshold(counts[span].max(), 0.5)
    levels = np.maximum(levels, QUIETEST_BIN)
    tones = powers > levels * power_threshold(np.maximum(counts, 1), TONE_FALSE_ALARM)
    return np.where(tones, powers, levels)


def _scoring_step(power: Array, kept: Array, earlier: Array) -> Array:
    """The noise, from the power of a residual that keeps a share of it.

    Where that share is small it is unsure, and depends on the `earlier` estimate. The step from
    there is then shortened.
    """
    return np.asarray(earlier + (power - kept * earlier) / np.maximum(kept, SURE_SHARE))


def measure(plan: GridPlan, state: State, residual: Array) -> tuple[Array, Array, Array]:
    """The noise in a round's residual [N, M, F], from which the interference is taken in place.

    Gives its power [N, M], a factor [fft_size] for each bin, and the share [N, M] of the noise
    that the residual has kept (eq. 25).
    """
    tuning, absorbed = state.tuning, state.private.absorbed
    fitted, searched = state.private.fitted / plan.shape[1], surveyed(plan, state.noise, residual)
    spans = interfered_bands(*searched, tuning.distortion_colour * average(state.distortion, 1))
    found = residual_interference(state.noise, *searched, spans)
    noise = state.noise = refloored(state.noise, found)
    suppress(noise, residual.swapaxes(0, 1))
    unsuppressed = _unsuppressed(noise)
    kept = (
        np.maximum(1 - absorbed.by_antenna - average(fitted), LEAST_KEPT) ** tuning.symbol_onsager
    )
    kept *= unsuppressed[:, None]
    squares = np.square(to_pairs(residual)).reshape(*kept.shape, -1)
    powers = squares @ (1 / noise.by_bin).repeat(2) / residual.shape[2]
    powers = _scoring_step(powers, kept, np.outer(noise.by_antenna, noise.by_symbol))
    powers = np.maximum(powers, LEAST_DISTORTION * state.distortion)

    some = slice(-(-SURVEYED_ROWS // plan.shape[1]))
    by_bin, count = np.ones(plan.fft_size, np.float32), np.array(powers[some].size)
    energy = np.tensordot(1 / (powers * unsuppressed[:, None])[some], squares[some], 2)
    left = np.maximum(1 - absorbed.by_bin - fitted, LEAST_KEPT) ** tuning.symbol_onsager
    levels = _scoring_step((energy[0::2] + energy[1::2]) / count, left, noise.by_bin)
    by_bin[plan.bins] = bin_noise(levels * count, count)
    level = average(by_bin[plan.bins].clip(0, BROADBAND))
    by_bin[plan.bins] /= level
    powers *= level
    # Others' signals in the unused bins are part of the ADC's input too.
    if state.adc_bits and len(unused := np.delete(np.arange(plan.fft_size), plan.bins)):
        energy = np.tensordot(
            1 / powers[some], abs(state.private.spectrum[some][..., unused]) ** 2, 2
        )
        by_bin[unused] = bin_noise(energy, count)
    return powers, by_bin, kept


def tones(plan: GridPlan, state: State, residual: Array) -> Array:
    """[F]: a factor on the noise, above 1 where a tone comes from a layer's own direction.

    A transmitter's carrier leakage is such a tone. The data would absorb it, so it is measured on
    the elements of the pilots' symbols, residual [N, P, F], that carry none (eq. 27).
    """
    noise, h = state.noise, state.h[0]
    filters = scaled(suppress(noise, h.copy()), 1 / noise.by_antenna)
    matched = products(filters.conj(), residual)
    weights = plan.without_data / noise.by_symbol[plan.pilot_symbols, None]
    energy = np.sum(abs(matched) ** 2 * weights, axis=1) / (inner(filters, h, 1).real + TINY)
    counts = np.maximum(plan.without_data.sum(axis=0), 1)
    powers, threshold = energy / (counts * noise.by_bin), power_threshold(counts, TONE_FALSE_ALARM)
    # A transmitter's own noise raises all of its subcarriers, and is no tone.
    usual = plan.sum_by_layer(np.minimum(powers, threshold)[:, None]) / plan.widths[:, None]
    is_tone = powers > threshold * np.maximum(plan.onto_rows(usual)[:, 0], 1)
    return np.asarray(np.where(is_tone, powers, 1).max(axis=0), np.float32)
