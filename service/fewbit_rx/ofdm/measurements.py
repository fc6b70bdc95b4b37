"""What the state and the symbols say of each user: its offset, delay, power and SINR."""

from typing import NamedTuple

import numpy as np

from fewbit_rx.ofdm.motion import time_basis
from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.ofdm.reference.equalizer import mean_square_error
from fewbit_rx.ofdm.reference.phases import offset_weights
from fewbit_rx.ofdm.state import State, Symbols
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.phy.arrays import TINY, Array, average

SINR_RANGE = (1e-6, 1e6)  # that is reported
PORT_LEAKAGE = (
    3e-4  # of a user's power: about what its carrier offset leaks onto another port's pilot
)
LEAST_THERMAL = 0.05  # of the distortion: a smaller difference of two estimates means nothing


class Users(NamedTuple):
    """What the channel shows. Each is [U]."""

    powers: Array  # on one antenna and one element, over the mean power of a sample at the ADCs
    delays: Array  # in samples: the paths' mean, from the turn of h between the closest subcarriers
    is_heard: Array  # whether the pilots stand out of the noise (eq. 32) and of leakage


def measure_users(steps: GridSteps, plan: GridPlan, state: State) -> Users:
    (by_antenna, turns), units = steps.channel_moments(plan, state), _input_powers(state)
    powers = plan.sum_by_user(by_antenna @ units * data_gains(plan, state) ** 2) / units.sum()
    delays = np.angle(plan.sum_by_user(turns)) * (plan.fft_size / (2 * np.pi * plan.closest_gap))
    stands_out = plan.sum_by_user(state.pilot_margin - 1) > 0
    strongest = plan.derived(_share_subcarriers) * powers
    return Users(powers, delays, stands_out & (powers > PORT_LEAKAGE * strongest.max(axis=1)))


def antenna_shares(steps: GridSteps, plan: GridPlan, state: State) -> Array:
    """[U, N]: each user's power on each antenna, over its mean on all of them."""
    powers = plan.sum_by_user(layer_powers(steps, plan, state)) * _input_powers(state)
    return np.asarray(powers / (average(powers, 1)[:, None] + TINY), np.float32)


def _share_subcarriers(plan: GridPlan) -> Array:
    """bool [U, U]."""
    spans = {layer.user: (layer.span.start, layer.span.stop) for layer in plan.layers}
    first, stop = np.array([spans[user] for user in sorted(spans)]).T
    return np.asarray((first < stop[:, None]) & (first[:, None] < stop))


def _input_powers(state: State) -> Array:
    """[N]: those of the ADCs, over the largest."""
    return np.asarray((state.step.min() / state.step) ** 2)


def offsets(plan: GridPlan, state: State) -> Array:
    """[U], in subcarrier spacings."""
    return np.asarray(np.vecdot(state.phases, plan.derived(_offset_weights)))


def carrier_offsets(plan: GridPlan, state: State) -> Array:
    """The same, with the offset that the front end has removed from all users."""
    return offsets(plan, state) + plan.carrier_offset


def _offset_weights(plan: GridPlan) -> Array:
    return offset_weights(plan.times, plan.active_symbols)


def layer_powers(steps: GridSteps, plan: GridPlan, state: State) -> Array:
    """[L, N]: on one element of data, over each antenna's input."""
    powers = steps.channel_moments(plan, state)[0]
    return np.asarray(powers * data_gains(plan, state)[:, None] ** 2)


def data_gains(plan: GridPlan, state: State) -> Array:
    """[L]."""
    return np.asarray(np.vecdot(state.gains, plan.data_counts) / plan.data_totals)


def response(plan: GridPlan, state: State) -> Array:
    """h [K, N, F] in the frame's middle, behind the ADCs' gains, at a mean power of 1."""
    middle = np.array([np.interp(0, plan.times, own) for own in state.phases])
    phasors = data_gains(plan, state) * np.exp(1j * middle[plan.users])
    basis = plan.derived(time_basis)
    halves = (basis[..., (plan.shape[1] - 1) // 2] + basis[..., plan.shape[1] // 2]) / 2
    factors = (plan.onto_rows((phasors * half)[:, None]) for half in halves.T)
    h = sum(map(np.multiply, state.h, factors)) / state.step[:, None]
    layers = (plan.of_layer(number, h) for number in range(len(plan.layers)))
    power = sum(np.vdot(own, own).real for own in layers) / (plan.widths.sum() * h.shape[1])
    return np.asarray(h / (np.sqrt(power) or 1))


def sinr(symbols: Symbols) -> Array:
    """[L], linear: that of a flat channel with the same mean square error."""
    return _sinr_at(symbols.error)


def user_sinr(plan: GridPlan, symbols: Symbols) -> Array:
    """[U]: the same over all of a user's layers."""
    return _sinr_at(plan.sum_by_user(symbols.error) / np.bincount(plan.users))


def _sinr_at(error: Array) -> Array:
    least, most = SINR_RANGE
    return np.asarray(np.maximum(1 / np.maximum(error, 1 / (1 + most), dtype=float) - 1, least))


def snr(steps: GridSteps, plan: GridPlan, state: State) -> Array:
    """[L]: each layer's power on an antenna and an element, over the noise ahead of the ADC."""
    thermal, units = state.thermal_noise, _input_powers(state)
    if not thermal.any():
        distortion = average(state.distortion, 1)
        thermal = np.maximum(state.noise.by_antenna - distortion, LEAST_THERMAL * distortion)
    ratio = layer_powers(steps, plan, state) @ units / (thermal @ units)
    return np.asarray(np.clip(ratio, *SINR_RANGE))


def limit_to_snr(
    steps: GridSteps, plan: GridPlan, state: State, symbols: Symbols, snr_db: float
) -> Symbols:
    """The symbols, with at least the noise that this SNR would make."""
    units = (state.step / state.step.max()) ** 2
    thermal = (
        average(layer_powers(steps, plan, state)) * 10 ** (-snr_db / 10) * units / average(units)
    )
    least = average((thermal + average(state.distortion, 1)) / state.noise.by_antenna)
    if least <= 1:
        return symbols
    calibration = np.maximum(symbols.calibration, least / state.noise_scale, dtype=np.float32)
    error = mean_square_error(plan, symbols.noise_var, calibration)
    return symbols._replace(calibration=calibration, error=error)
