"""The users' phases and gains, from their equalised symbols (algorithms.md, eq. 28 to 31)."""

import numpy as np

from fewbit_rx.ofdm import measurements
from fewbit_rx.ofdm.equalizer import Symbols, null_others, on_subcarriers, phasors_of
from fewbit_rx.ofdm.phases import INFORMATION_RANGE, search_phases, smooth_phases
from fewbit_rx.ofdm.plan import GridPlan, SoftSymbols
from fewbit_rx.ofdm.state import State
from fewbit_rx.phy.arrays import TINY, Array
from fewbit_rx.phy.carrier_offset import phasors
from fewbit_rx.phy.equalize import Equalized
from fewbit_rx.phy.false_alarms import normal_threshold
from fewbit_rx.phy.harmonics import ring_weights, weighted_harmonics
from fewbit_rx.runtime.slicing import check_wanted

TABLED_SINRS_DB = (-20, 40)
GAIN_FALSE_ALARM = 3e-4
FELT_GAIN_ERROR = 0.05  # in power; less than that does not disturb 64-QAM
GAIN_RANGE = (0.25, 4)  # of the data's power, over the preamble
FELT_ICI = 0.03  # of a layer's noise: 0.1 dB


def acquire_phases(plan: GridPlan, state: State) -> None:
    """Find the phases, and the data's gain, without a decision."""
    symbols, pilot = null_others(plan, state), plan.priors.mean
    if plan.scaled_preamble:
        state.gains = _data_gains(plan, symbols)
    first = plan.sum_by_layer(2 * symbols.values * pilot.conj() / symbols.noise_var)
    first, fourth = plan.sum_by_user(first), plan.sum_by_user(_fourth_harmonics(plan, symbols))
    state.phases = search_phases(first, fourth, plan.times, state.phases)


def _fourth_harmonics(plan: GridPlan, symbols: Equalized) -> Array:
    """z [L, M], where the data give a further turn by θ the log-likelihood Re(z·e^(-4jθ))."""
    snr, weights = plan.data_mean(1 / symbols.noise_var), 1 / (1 + symbols.noise_var)
    # The rings are found at the symbols' own power, in case the channel's gain is off.
    power = plan.data_mean(weights * abs(symbols.values) ** 2) + TINY
    gains = np.sqrt((1 + 1 / snr) * plan.data_mean(weights) / power, dtype=np.float32)
    sinrs_db = np.rint(10 * np.log10(snr)).clip(*TABLED_SINRS_DB).astype(int).tolist()
    found = np.empty(plan.data_counts.shape, complex)
    for number, layer in enumerate(plan.layers):
        table = ring_weights(layer.constellation.name, sinrs_db[number])
        terms = weighted_harmonics(plan.of_layer(number, symbols.values) * gains[number], table)
        found[number] = 2 * np.sum(terms, axis=1, where=layer.data_mask)
    return found


def _data_gains(plan: GridPlan, symbols: Equalized) -> Array:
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


def follow_phases(plan: GridPlan, state: State, symbols: Symbols, soft: SoftSymbols) -> None:
    """One scoring step on each symbol's phase, given the soft symbols, then smoothing (eq. 29)."""
    scores = (symbols.values * soft.mean.conj()).imag * (2 / symbols.noise_var)
    information = plan.data_mean(scores * scores)[:, None] * plan.data_counts
    information += plan.sum_by_layer(2 * abs(plan.priors.mean) ** 2 / symbols.noise_var)
    score, information = (plan.sum_by_user(x) for x in (plan.sum_by_layer(scores), information))
    measured = state.phases + score / np.maximum(information, INFORMATION_RANGE[0])
    state.phases = smooth_phases(measured, information, plan.times)


def arriving(plan: GridPlan, state: State, symbols: Symbols, soft: SoftSymbols) -> Array:
    """The soft symbols [K, M, F] as they meet the channel. Their ICI is kept for the equalizer."""
    sent = on_subcarriers(plan, soft).mean * plan.onto_rows(phasors_of(plan, state))
    offsets = measurements.offsets(plan, state)[plan.users]
    snr = plan.sum_by_layer(symbols.gram.diagonal().real.T[:, None])[:, 0] / plan.widths
    felt = np.flatnonzero(np.pi**2 / 3 * offsets**2 * snr > FELT_ICI).tolist()
    state.ici = np.zeros_like(sent) if len(felt) else None
    if state.ici is None:
        return np.asarray(sent)
    lateness = measurements.delays(plan, state)[plan.users] + state.seen.advance
    for number in felt:
        check_wanted()
        bins = plan.bins[plan.layers[number].span]
        own = (plan.of_layer(number, sent), bins, plan.fft_size, offsets[number], lateness[number])
        plan.of_layer(number, state.ici)[:] = inter_carrier_interference(*own)
    return np.asarray(sent + state.ici)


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
