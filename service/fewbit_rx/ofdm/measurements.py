"""What the state and the symbols say of each user: its offset, delay, power, SINR and LLRs."""

import numpy as np

from fewbit_rx.ofdm.equalizer import Symbols
from fewbit_rx.ofdm.phases import offsets_of
from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.ofdm.state import State
from fewbit_rx.phy.arrays import TINY, Array, average, inner

SINR_RANGE = (1e-6, 1e6)  # that is reported
GHOST = 3e-4  # of a user's power: about what its carrier offset leaks onto another port's pilot
LEAST_THERMAL = 0.05  # of the distortion: a smaller difference of two estimates means nothing


def offsets(plan: GridPlan, state: State) -> Array:
    """[U], in subcarrier spacings."""
    return offsets_of(state.phases, plan.times, plan.active_symbols)


def delays(plan: GridPlan, state: State) -> Array:
    """[U], in samples: the paths' mean, from the turn of h between the closest subcarriers."""
    gaps, h = np.diff(plan.subcarriers), state.channel.h[0]
    closest = gaps.min(initial=plan.fft_size)
    turns = np.zeros((len(h), 1, h.shape[2]), complex)
    turns[:, 0, 1:] = inner(h[..., 1:], h[..., :-1], 1) * (gaps == closest)
    turns[..., [each.span.start for each in plan.allocations]] = 0
    turn = plan.sum_by_user(plan.sum_by_layer(turns))[:, 0]
    return np.asarray(np.angle(turn) * plan.fft_size / (2 * np.pi * closest))


def layer_powers(plan: GridPlan, state: State) -> Array:
    """[L, N]: on one element of data, over each antenna's input."""
    powers = plan.sum_by_layer(abs(state.channel.h[0]) ** 2) / plan.widths[:, None]
    return np.asarray(powers * data_gains(plan, state)[:, None] ** 2)


def data_gains(plan: GridPlan, state: State) -> Array:
    """[L]."""
    return np.asarray(np.average(state.gains, axis=1, weights=plan.data_counts))


def response(plan: GridPlan, state: State) -> Array:
    """h [N, K, F] in the frame's middle, behind the ADCs' gains, at a mean power of 1."""
    middle = np.array([np.interp(0, plan.times, own) for own in state.phases])
    phasors = data_gains(plan, state) * np.exp(1j * middle[plan.users])
    h = state.channel.h[0] * plan.onto_rows(phasors[:, None]) / state.seen.step[:, None]
    return np.asarray(h / (np.sqrt(np.mean(abs(h) ** 2)) or 1)).swapaxes(0, 1)


def sinr(plan: GridPlan, symbols: Symbols) -> Array:
    """[L], linear: that of a flat channel with the same mean square error."""
    noise_var = symbols.noise_var * plan.onto_rows(symbols.calibration[:, None])
    error = np.maximum(plan.data_mean(noise_var / (1 + noise_var)), TINY)
    return np.asarray(np.clip(1 / error - 1, *SINR_RANGE))


def user_sinr(plan: GridPlan, symbols: Symbols) -> Array:
    """[U]: the same over all of a user's layers."""
    errors = plan.sum_by_user(1 / (1 + sinr(plan, symbols).astype(float)))
    return np.asarray(np.bincount(plan.users) / errors - 1)


def user_powers(plan: GridPlan, state: State) -> Array:
    """[U]: on one antenna and one element, over the mean power of a sample at the ADCs' input."""
    units = (state.seen.step.min() / state.seen.step) ** 2
    return np.asarray(plan.sum_by_user(layer_powers(plan, state)) @ units / units.sum())


def is_heard(plan: GridPlan, state: State) -> Array:
    """bool [U]: whether each user's pilots stand out of the noise (eq. 32), and are no ghost."""
    powers, margins = user_powers(plan, state), plan.sum_by_user(state.pilot_margin)
    return np.asarray((margins > np.bincount(plan.users)) & (powers > GHOST * powers.max()))


def snr(plan: GridPlan, state: State) -> float:
    """A layer's mean power on an antenna and an element, over the noise ahead of the ADC."""
    seen, thermal = state.seen, state.seen.thermal_noise
    if thermal is None:
        distortion = average(seen.distortion, 1)
        thermal = np.maximum(state.noise.by_antenna - distortion, LEAST_THERMAL * distortion)
    units = (seen.step.min() / seen.step) ** 2
    ratio = average(layer_powers(plan, state), 0) @ units / (thermal @ units)
    return float(np.clip(ratio, *SINR_RANGE))


def no_bolder_than(plan: GridPlan, state: State, symbols: Symbols, snr_db: float) -> Symbols:
    """The symbols, with at least the noise that this SNR would make."""
    units = (state.seen.step / state.seen.step.max()) ** 2
    thermal = average(layer_powers(plan, state)) * 10 ** (-snr_db / 10) * units / average(units)
    least = average((thermal + average(state.seen.distortion, 1)) / state.noise.by_antenna)
    if least <= 1:
        return symbols
    return symbols._replace(calibration=np.maximum(symbols.calibration, least / state.noise_scale))


def write_llr(
    plan: GridPlan,
    state: State,
    symbols: Symbols,
    number: int,
    values: Array,
    noise_var: Array,
    out: Array,
) -> None:
    """ln P(0)/P(1) into out [R, Q], of some values [R] and noise_var of one layer (eq. 13)."""
    noise_var = noise_var * np.float32(symbols.calibration[number] / state.tuning.llr_scale)
    constellation = plan.layers[number].constellation
    state.steps.demap(values, noise_var, constellation, state.tuning.llr_tail, out)
