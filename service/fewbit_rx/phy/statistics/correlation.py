"""How much of the samples' energy lies in the span of a pilot, and how unlikely that is by chance.

It needs no channel, no gain and no SNR, and so works at one bit too.
"""

import numpy as np

from fewbit_rx.phy.arrays import Array, from_pairs

TINY = 1e-20


def centred(pairs: Array) -> Array:
    """Samples [..., T, 2] in any unit to complex64 [..., T], without each row's mean."""
    values = from_pairs(pairs)
    return np.asarray(values - values.mean(axis=-1, keepdims=True))


def pilot_span(pilot: Array) -> Array:
    """An orthonormal basis [T, rank] for the rows of a pilot [K, T], conjugated."""
    basis, sizes, _ = np.linalg.svd(pilot.conj().T, full_matrices=False)
    return np.asarray(basis[:, sizes > 1e-3 * sizes[0]], np.complex64)


def _energy(values: Array, axis: int | tuple[int, ...]) -> Array:
    return np.asarray(np.sum(values.real**2 + values.imag**2, axis=axis))


def share_in_span(samples: Array, span: Array) -> Array:
    """Complex [..., N, T] to [...]."""
    return np.asarray(_energy(samples @ span, (-2, -1)) / (_energy(samples, (-2, -1)) + TINY))


def sliding_share(samples: Array, span: Array) -> Array:
    """`share_in_span` of complex [N, S] at every start, [S - T + 1]."""
    length, starts = len(span), samples.shape[1] - len(span) + 1
    size = 1 << int(np.ceil(np.log2(max(256, 4 * length))))
    hop = size - length + 1
    padded = np.pad(samples, ((0, 0), (0, -starts % hop)))
    pieces = np.fft.fft(np.lib.stride_tricks.sliding_window_view(padded, size, axis=1)[:, ::hop])
    inside = np.zeros((pieces.shape[1], hop))
    for kernel in np.fft.fft(span.T.conj(), size).conj():
        inside += _energy(np.fft.ifft(pieces * kernel)[:, :, :hop], 0)
    running = np.concatenate([[0], np.cumsum(_energy(samples, 0), dtype=np.float64)])
    total = running[length:] - running[:-length]
    # The floor keeps the transforms' rounding out of stretches of silence.
    return np.asarray(inside.ravel()[:starts] / (total + 1e-5 * total.max() + TINY))


def independent_antennas(samples: Array) -> Array:
    """How many independent antennas would vary as little as these do: complex [..., N, T] to [...].

    It is N for white noise, and near the number of users at high SNR.
    """
    lags = [lag for lag in (1, 2, 3, 5) if lag < samples.shape[-1]]
    if not lags:
        return np.ones(samples.shape[:-2])
    products = [np.sum(samples[..., lag:] * samples[..., :-lag].conj(), axis=-2) for lag in lags]
    alike = np.mean(abs(np.concatenate(products, axis=-1)).astype(float) ** 2, axis=-1)
    power = _energy(samples, -2).astype(float).mean(axis=-1)
    return np.asarray(np.clip(power**2 / (alike + TINY), 1, samples.shape[-2]))


def evidence(share: Array, span: Array, antennas: Array | float) -> Array:
    """Nats against chance: the Chernoff exponent of a share's beta distribution."""
    length, rank = span.shape
    chance = min(rank / length, 0.999)
    share = np.clip(share, chance, 0.9995)
    divergence = chance * np.log(chance / share) + (1 - chance) * np.log((1 - chance) / (1 - share))
    return np.asarray(antennas * length * divergence)


def whitened(samples: Array) -> Array:
    """Complex [..., N, T] with its strongest directions levelled, so that none hides the rest."""
    if samples.shape[-2] > samples.shape[-1]:
        return whitened(samples.mT).mT
    powers, directions = np.linalg.eigh(samples @ samples.conj().mT)
    gains = (powers + powers.mean(axis=-1, keepdims=True) / 4 + TINY) ** -0.5
    return np.asarray((directions * gains[..., None, :]) @ (directions.conj().mT @ samples))
