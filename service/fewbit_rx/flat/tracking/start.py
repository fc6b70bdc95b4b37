"""What the loop starts from: the pilot, a given channel, or the piece before."""

import numpy as np

from fewbit_rx.flat.tracking.piece import Start
from fewbit_rx.flat.tracking.reference.phase_locks import OWN_OFFSET
from fewbit_rx.phy.arrays import TINY, Array, from_pairs
from fewbit_rx.phy.carrier_offset import phasors
from fewbit_rx.phy.thresholds import bin_centroids, bin_chances, look_up

WIDEST_OFFSET = 0.024  # cycles a symbol: a fifth beyond the common offset that is promised
SEARCHED_TIMES = 160  # the longest shipped pilot; more would take in too much phase noise
GRID = 0.04  # cycles over the searched times, between the offsets tried; it costs 0.02 dB at most
COARSEST = 5e-4  # cycles a symbol: the grid's limit, and the least deviation that is claimed
CLEAR_NATS = 4.0  # by which an offset must beat none; chance gives that once in 200 blocks
OFFSET_MARGIN = 2.0  # on the offset's Cramér-Rao bound, for what the channel's fit takes away
LEAST_ENERGY = 0.25  # of the usual, in a long pilot's first part; with less, more of it is taken
RIDGE = 1e-3  # on the pilot's Gram matrix; it keeps a user that sends nothing finite
DC_TIMES, CLEAR_DC = 64, 4.0  # of the data, and by how much their mean must beat chance
LEAST_SHARE = 0.1  # of a measured power, that is left when an estimate is taken from it


def from_channel(
    h: Array,
    h_error_var: Array,
    noise_var: Array,
    power: Array | None,
    cfo: Array,
    deviation: float,
) -> Start:
    """h [B, N, K], and its error power and offsets, [B, K]. The common offset has this deviation.

    power [B] is that of an ADC's input, where the codes show it.
    """
    noise_var = noise_var + h_error_var.sum(axis=1)
    input_var = np.sum(h.real**2 + h.imag**2, axis=2) + noise_var[:, None]
    if power is not None:
        input_var *= (power / (input_var.mean(axis=1) + TINY))[:, None]
    offset = np.tile([0, deviation, min(deviation, OWN_OFFSET)], (len(h), 1))
    return Start(input_var, noise_var, h, h_error_var, cfo, np.ones(cfo.shape), offset)


def from_pilot(
    pilot: Array,
    codes: Array,
    times: Array,
    thresholds: Array,
    power: Array,
    cfo: Array,
    data: Array | None,
) -> Start:
    """The codes [B, N, L, 2] of a pilot [K, L] at these `times` [L], and a known offset `cfo` [B].

    An ADC's input has the `power` [B]. The common offset is the one at which the pilot explains
    most of the samples. The channel is the LMMSE estimate at that offset. A pilot with a mean would
    take a DC offset for a user, so the codes of the first `data` are asked for one.
    """
    (blocks, antennas), users = codes.shape[:2], len(pilot)
    length = _first_part(pilot)
    pilot, times = pilot[:, :length], times[:length]
    samples, distortion = _bussgang(codes[:, :, :length], thresholds, power)
    if data is not None:
        mean = _bussgang(data, thresholds, power)[0].mean(axis=2, keepdims=True)
        chance = antennas * (power + distortion) / data.shape[2]
        samples -= mean * (_energy(mean) > CLEAR_DC * chance)[:, None, None]
    samples *= phasors(-cfo, times)[:, None]
    offset, lead = _search_offset(
        samples[:, :, :SEARCHED_TIMES], pilot[:, :SEARCHED_TIMES], times[:SEARCHED_TIMES]
    )

    inverse, spare = _inverse_gram(pilot), max(length - users, 1)
    solver, error_share = (pilot.conj().T @ inverse).astype("c8"), inverse.diagonal().real

    def fit(offset: Array) -> tuple[Array, Array, Array, Array]:
        """h, what it leaves, that residual's power, and the users' power."""
        steady = samples * phasors(-offset, times)[:, None]
        h = steady @ solver
        left = steady - h @ pilot
        noise = np.maximum(_energy(left) / (antennas * spare), LEAST_SHARE * distortion + TINY)
        error = noise * np.median(error_share)
        return h, left, noise, np.maximum(_energy(h) / h[0].size - error, LEAST_SHARE * error)

    h, left, noise, signal = fit(offset)
    heard = signal / (signal + noise * np.median(error_share))
    if (is_chance := (heard * lead < CLEAR_NATS * noise) & (offset != 0)).any():
        h, left, noise, signal = fit(offset := np.where(is_chance, 0, offset))
    bound = np.sqrt(6 * noise / (min(length, SEARCHED_TIMES) ** 2 * spare * h[0].size * signal)) / (
        2 * np.pi
    )
    deviation = np.clip(OFFSET_MARGIN * bound, COARSEST, WIDEST_OFFSET)

    # An interferer leaves much of itself in h. Its direction shows in the residual.
    both = np.concatenate([h, left], axis=2)
    h, left = np.split(both - _strong_part(left, length * spare * signal, both), [users], axis=2)
    noise = np.maximum(_energy(left) / (antennas * spare), distortion)
    error_var = noise[:, None] * error_share
    powers = np.maximum(np.mean(h.real**2 + h.imag**2, axis=1) - error_var, LEAST_SHARE * error_var)
    kept = np.minimum(powers, power[:, None]) / (
        np.minimum(powers, power[:, None]) + error_var + TINY
    )
    return Start(
        np.broadcast_to(power[:, None], (blocks, antennas)),
        np.maximum(noise - distortion, LEAST_SHARE * noise),
        h * kept[:, None].astype("f4"),
        error_var * kept,
        np.broadcast_to(cfo[:, None], (blocks, users)),
        np.ones((blocks, users)),
        np.column_stack([offset, deviation, np.full(blocks, OWN_OFFSET)]),
    )


def _energy(values: Array) -> Array:
    flat = values.reshape(len(values), -1)
    return np.asarray(np.vecdot(flat, flat).real)


def _inverse_gram(pilot: Array) -> Array:
    return np.linalg.inv(pilot @ pilot.conj().T + RIDGE * np.eye(len(pilot)))


def _first_part(pilot: Array) -> int:
    """Its length. Users may take turns in a long pilot, and each must have had one."""
    length = SEARCHED_TIMES
    while (
        length < pilot.shape[1]
        and _inverse_gram(pilot[:, :length]).real.max() * length * LEAST_ENERGY > 1
    ):
        length *= 2
    return min(length, pilot.shape[1])


def _bussgang(codes: Array, thresholds: Array, power: Array) -> tuple[Array, Array]:
    """The ADC's input plus a distortion, complex [B, N, L], and that distortion's power [B]."""
    deviation = np.sqrt(power / 2).reshape(-1, 1, 1, 1)
    centroids = bin_centroids(thresholds / deviation)
    gain = np.sum(bin_chances(thresholds / deviation) * centroids**2, axis=3, keepdims=True)
    gain = np.maximum(gain, LEAST_SHARE)
    samples = look_up((centroids * deviation / gain).astype("f4"), codes)
    return from_pairs(samples), power * np.maximum(np.mean(1 / gain, axis=(1, 2, 3)) - 1, 0)


def _strong_part(columns: Array, ridge: Array, values: Array) -> Array:
    """R·(R + ridge)⁻¹·values, for R = columns·columnsᴴ: what lies along R's strong directions."""
    adjoint, (tall, wide) = columns.conj().mT, columns.shape[1:]
    added = (ridge[:, None, None] + TINY).astype("f4") * np.eye(min(tall, wide), dtype="f4")
    if wide <= tall:
        return np.asarray(columns @ np.linalg.solve(adjoint @ columns + added, adjoint @ values))
    return np.asarray(values - added @ np.linalg.inv(columns @ adjoint + added) @ values)


def _search_offset(samples: Array, pilot: Array, times: Array) -> tuple[Array, Array]:
    """The offset [B], and how much more energy the pilot explains at it than at none.

    One Gram matrix of the times serves every offset. Its strong directions are levelled first, so
    that an interferer counts for no more than a user.
    """
    (users, length), energy = pilot.shape, _energy(samples)
    by_time = samples.conj().mT
    levelled = _strong_part(by_time, energy / length, np.eye(length, dtype="c8"))
    step = min(GRID / (times[-1] - times[0] + 1), COARSEST)
    offsets = step * np.arange(-int(WIDEST_OFFSET / step), int(WIDEST_OFFSET / step) + 1)
    turns = phasors(offsets, times)
    weighted = levelled * (pilot.conj().T @ _inverse_gram(pilot) @ pilot).T.astype("c8")
    explained = np.vecdot(turns, turns @ weighted).real
    lead = explained.max(axis=1) - explained[:, len(offsets) // 2]
    return offsets[explained.argmax(axis=1)], lead * energy / users
