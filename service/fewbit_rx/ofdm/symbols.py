"""The steps around the equalizer that work on the layers' symbols alone.

They are transform precoding, the calibration of the noise, and leakage between subcarriers
(algorithms.md, eq. 14 and 31). Both back ends share them.
"""

import numpy as np

from fewbit_rx.ofdm import measurements
from fewbit_rx.ofdm.plan import GridPlan, SoftSymbols
from fewbit_rx.ofdm.reference.equalizer import mean_square_error
from fewbit_rx.ofdm.state import State, Symbols
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.phy.arrays import TINY, Array, average
from fewbit_rx.phy.carrier_offset import phasors
from fewbit_rx.phy.equalize import LEAST_GAIN, Equalized, denoise
from fewbit_rx.phy.statistics.false_alarms import normal_threshold
from fewbit_rx.runtime.slicing import check_wanted

MOST_NOISE_SCALE = 100  # beyond it, the model is simply wrong
MISCALIBRATED = 1.35  # the factor on the noise from which the posteriors are worth finding again
GAIN_FALSE_ALARM = 3e-4
FELT_GAIN_ERROR = 0.05  # in power; less than that does not disturb 64-QAM
GAIN_RANGE = (0.25, 4)  # of the data's power, over the preamble
ERASED = 1e6  # the noise of a symbol that says nothing
FELT_ICI = 0.03  # of a layer's noise: 0.1 dB


def equalize(
    steps: GridSteps, plan: GridPlan, state: State, priors: SoftSymbols, iterations: int
) -> Symbols:
    """MMSE with parallel cancellation on each element, refined by the constellations."""
    least = state.tuning.later_noise if state.rounds else state.tuning.first_noise
    found = steps.assess(plan, state, _propagate(steps, plan, state, priors, iterations))
    scale = _calibrated_scale(state, found, least)
    changes = (scale / state.noise_scale).tolist()
    if max(*changes, 1 / min(changes)) > MISCALIBRATED:
        state.noise_scale[:] = scale
        found = steps.assess(plan, state, _propagate(steps, plan, state, priors, iterations))
    return found


def calibrate(state: State, symbols: Symbols) -> None:
    """Set the noise_scale that the next round starts with."""
    state.noise_scale[:] = _calibrated_scale(state, symbols, state.tuning.later_noise)


def _calibrated_scale(state: State, symbols: Symbols, least: float) -> Array:
    scale = np.maximum(state.noise_scale * symbols.calibration, least)
    return np.asarray(np.minimum(scale, MOST_NOISE_SCALE))


def null_others(steps: GridSteps, plan: GridPlan, state: State) -> Equalized:
    """The LMMSE filter alone. It takes the pilots for unknown too, and so needs no phase."""
    return _propagate(steps, plan, state, plan.derived(_all_unknown), 0)


def linear_symbols(steps: GridSteps, plan: GridPlan, state: State) -> Symbols:
    """The LMMSE filter, with at least the noise that the antennas show."""
    found = steps.assess(plan, state, _propagate(steps, plan, state, plan.priors, 1))
    calibration = np.maximum(found.calibration, 1)
    error = mean_square_error(plan, found.noise_var, calibration)
    return found._replace(calibration=calibration, error=error)


def without_corners(plan: GridPlan, symbols: Equalized) -> Equalized:
    """Erase those data in place. They would pass for other rings, which lie at other angles."""
    for number, layer in enumerate(plan.layers):
        if layer.corners is not None:
            plan.of_layer(number, symbols.values)[layer.corners] = 0
            plan.of_layer(number, symbols.noise_var)[layer.corners] = ERASED
    return symbols


def _all_unknown(plan: GridPlan) -> SoftSymbols:
    pilot, variance = plan.priors.mean, plan.data_mask.copy()
    sending = np.flatnonzero(plan.pilot_counts.any(axis=0))
    variance[:, sending] += abs(pilot[:, sending]) ** 2
    return SoftSymbols(np.zeros(pilot.shape, pilot.dtype), variance)


def _propagate(
    steps: GridSteps, plan: GridPlan, state: State, priors: SoftSymbols, iterations: int
) -> Equalized:
    priors = _on_subcarriers(plan, priors)
    found = steps.propagate(plan, state, priors, iterations)
    for number in plan.precoded_layers:
        _undo_precoding(plan, number, priors, found)
    return found


def _on_subcarriers(plan: GridPlan, symbols: SoftSymbols) -> SoftSymbols:
    """Put the data of the layers with transform precoding through their DFT."""
    if not plan.precoded_layers:
        return symbols
    mean, variance = symbols.mean.copy(), symbols.variance.copy()
    for number in plan.precoded_layers:
        data = plan.data_counts[number] > 0
        own_mean, own_var = plan.of_layer(number, mean), plan.of_layer(number, variance)
        own_mean[data] = np.fft.fft(own_mean[data], norm="ortho")
        own_var[data] = average(own_var[data], 1)[:, None]
    return SoftSymbols(mean, variance)


def _undo_precoding(plan: GridPlan, number: int, priors: SoftSymbols, found: Equalized) -> None:
    """Turn one layer's subcarriers into its time samples, in place.

    The posterior goes through the inverse DFT, and its prior is then taken out again.
    """
    data = plan.data_counts[number] > 0
    parts = [plan.of_layer(number, each) for each in found]
    prior_mean, prior_var = (plan.of_layer(number, each)[data] for each in priors)
    weights = 1 / (prior_var + parts[1][data])
    precision = average(weights, 1)[:, None]
    values = prior_mean + (parts[0][data] - prior_mean) * weights / precision
    values = np.fft.ifft(values, norm="ortho")
    noise_var = np.maximum(1 / precision - prior_var, LEAST_GAIN * prior_var + TINY)
    posterior = denoise(values, noise_var, plan.layers[number].constellation)
    for part, result in zip(parts, (values, noise_var, *posterior), strict=True):
        part[data] = result


def data_gains(plan: GridPlan, symbols: Equalized) -> Array:
    """[L, M]: the amplitude of each layer's data, where that is clearly not its preamble's."""
    weights = (1 + symbols.noise_var) ** -2
    powers = abs(symbols.values) ** 2 - symbols.noise_var
    total = plan.data_mean(weights) + TINY
    power = plan.data_mean(powers * weights) / total
    scatter = plan.data_mean(((powers - plan.onto_rows(power[:, None])) * weights) ** 2) / total**2
    chance = normal_threshold(GAIN_FALSE_ALARM) ** 2 * scatter / plan.data_counts.sum(axis=1)
    clear = (power - 1) ** 2 > FELT_GAIN_ERROR**2 + chance
    factors = np.where(clear[:, None] & (plan.data_counts > 0), power.clip(*GAIN_RANGE)[:, None], 1)
    return np.asarray(np.sqrt(factors))


def set_sent(steps: GridSteps, plan: GridPlan, state: State, soft: SoftSymbols) -> None:
    """Take the soft symbols to the channel's input. Their ICI is kept for the equalizer too."""
    steps.set_sent(plan, state, _on_subcarriers(plan, soft).mean)
    offsets = measurements.offsets(plan, state)[plan.users]
    felt = np.flatnonzero(np.pi**2 / 3 * offsets**2 * state.array_snr > FELT_ICI).tolist()
    state.ici = np.zeros_like(state.sent) if felt else None
    if state.ici is None:
        return
    lateness = measurements.measure_users(steps, plan, state).delays[plan.users] + state.advance
    for number in felt:
        check_wanted()
        sent, bins = plan.of_layer(number, state.sent), plan.bins[plan.layers[number].span]
        found = inter_carrier_interference(
            sent, bins, plan.fft_size, offsets[number], lateness[number]
        )
        plan.of_layer(number, state.ici)[:] = found
    state.sent += state.ici


def inter_carrier_interference(
    sent: Array, bins: Array, fft_size: int, offset: float, lateness: float
) -> Array:
    """What an offset adds to sent [M, bins], by turning it within each symbol (eq. 31).

    The layer arrives `lateness` samples after the FFT window opens, which cuts its symbol there.
    """
    spectrum = np.zeros((len(sent), fft_size), np.complex64)
    spectrum[:, bins] = sent
    lags = (np.arange(fft_size) + lateness) % fft_size / fft_size - 0.5
    wave = np.fft.ifft(spectrum, norm="ortho") * (phasors(np.array(offset), lags) - 1)
    return np.fft.fft(wave, norm="ortho")[:, bins]
