"""A flat block's carrier offsets, in cycles a symbol (algorithms.md, eq. 28 and 38)."""

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import Constellation

WIDEST = 2e-3  # of the search
EXPECTED = 1e-3  # the prior's standard deviation
EVIDENCE = 3.0  # nats by which a common offset must beat none, and a user's own the common one
PILOT_GRID = 0.2  # cycles over the pilot, between the offsets that are tried
SIDELOBE = 0.15  # of the highest peak: three times a sinc's first sidelobe
DATA_GRID, COARSEST = 1 / 48, 1e-4  # cycles over the data, a twelfth of a quarter turn; and at most
LEAST_EXPONENT = -50  # of a likelihood that still counts
LEAST_SIZE = 1e-6  # of a symbol or a sum that is divided by
RING_DIGITS = 5  # points whose sizes agree to these lie on one ring
# Ridges, on the symbols' energy and relative to the information. They keep equal users apart.
ENERGY_RIDGE, INFORMATION_RIDGE = 1e-2, 1e-4


def phasors(cfo: Array, times: Array) -> Array:
    """exp(2πj·cfo·t): cfo [...] and times [T] to complex64 [..., T]."""
    cycles = cfo[..., None] * times
    angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    found = np.empty(angle.shape, np.complex64)
    found.real, found.imag = np.cos(angle), np.sin(angle)
    return found


def grid(spacing: float) -> Array:
    """The offsets that a search tries, with 0 in the middle."""
    count = int(WIDEST / spacing)
    return np.arange(-count, count + 1) * spacing


def search_pilot(samples: Array, pilot: Array, times: Array | None = None) -> Array:
    """The offsets [B, K] at which the pilot [K, T] best matches its samples [B, N, T].

    It is coarse: a pilot that turns by much less than a cycle gives 0. `times` [T] says when each
    symbol was sent, if they do not follow each other.
    """
    times = np.arange(pilot.shape[1]) if times is None else times
    offsets = grid(PILOT_GRID / (times[-1] + 1))
    derotations = phasors(-offsets, times).T
    energy = np.stack(
        [np.sum(abs(samples @ (row.conj()[:, None] * derotations)) ** 2, axis=1) for row in pilot],
        axis=1,
    )
    # The nearest peak, not the highest: further off, a user's pilot may turn into another's.
    padded = np.pad(energy, ((0, 0), (0, 0), (1, 1)))
    peaks = (energy >= padded[..., :-2]) & (energy >= padded[..., 2:])
    peaks &= energy > SIDELOBE * energy.max(axis=2, keepdims=True)
    return np.asarray(offsets[np.argmin(np.where(peaks, abs(offsets), np.inf), axis=2)])


def harmonic_weights(size: Array, noise_var: Array, constellation: Constellation) -> Array:
    """The mean of cos(4·phase), for unrotated symbols that are seen at this size in noise."""
    points = (constellation.levels[:, None] + 1j * constellation.levels).ravel()
    radii, ring, counts = np.unique(
        abs(points).round(RING_DIGITS), return_inverse=True, return_counts=True
    )
    harmonics = np.bincount(ring, np.cos(4 * np.angle(points))) / counts
    by_ring = (a.astype("f4").reshape(-1, *[1] * size.ndim) for a in (radii, counts, harmonics))
    radii, counts, harmonics = by_ring
    logits = -((size - radii) ** 2) / noise_var
    likelihoods = counts * np.exp(np.maximum(logits - logits.max(axis=0), LEAST_EXPONENT))
    attenuation = np.exp(np.maximum(-4 * noise_var / (size * radii), LEAST_EXPONENT))
    return np.asarray(
        np.sum(likelihoods * harmonics * attenuation, axis=0) / likelihoods.sum(axis=0)
    )


def search_data(
    values: Array, noise_var: Array, lags: Array, prior_std: Array, constellation: Constellation
) -> Array:
    """The offsets [B, K] left in equalised symbols [B, K, T], whose phase is right at lag 0.

    Square QAM repeats every quarter turn, so the fourth harmonic of each symbol's phase needs no
    decision. noise_var and the prior's standard deviation `prior_std` are [B, K].
    """
    size = abs(values) + LEAST_SIZE
    weights = harmonic_weights(size, noise_var[:, :, None], constellation)
    offsets = grid(min(COARSEST, DATA_GRID / lags.max()))
    squares = (values / size) ** 2
    evidence = 2 * ((weights * squares * squares) @ phasors(-4 * offsets, lags).T).real
    # Where the noise is more than was thought, the weights are too bold; the peak tells.
    energy = np.sum(weights**2, axis=2, keepdims=True) + LEAST_SIZE
    evidence *= np.clip(evidence.max(axis=2, keepdims=True) / (2 * energy), 0, 1) / 2
    evidence -= (offsets / prior_std[:, :, None]) ** 2 / 2
    together = evidence.sum(axis=1)
    clear = together.max(axis=1) - together[:, len(offsets) // 2] > EVIDENCE
    common = np.where(clear, together.argmax(axis=1), len(offsets) // 2)[:, None]
    lead = evidence.max(axis=2) - np.take_along_axis(evidence, common[:, :, None], 2)[:, :, 0]
    return np.asarray(offsets[np.where(lead > EVIDENCE, evidence.argmax(axis=2), common)])


def refine_offsets(
    cfo: Array, symbols: Array, times: Array, gram: Array, errors: Array
) -> tuple[Array, Array]:
    """One Gauss-Newton step with the channel free: new offsets and their standard errors, [B, K].

    symbols [B, K, T] are already turned by `cfo`. errors [B, K, T] is the matched filter of what
    they leave, and gram [B, K, K] that of the channel.
    """
    slopes = symbols * (2j * np.pi * (times - times.mean())).astype(np.complex64)
    energy = symbols @ symbols.conj().mT + ENERGY_RIDGE * np.eye(len(cfo[0]), dtype=np.float32)
    slopes -= np.linalg.solve(energy, symbols @ slopes.conj().mT).conj().mT @ symbols
    information = 2 * (gram * (slopes.conj() @ slopes.mT)).real
    information = information + np.eye(len(cfo[0])) * (
        INFORMATION_RIDGE * abs(information) + 1 / EXPECTED**2
    )
    gradient = 2 * np.sum(slopes.conj() * errors, axis=2).real - cfo / EXPECTED**2
    covariance = np.linalg.inv(information)
    move = (covariance @ gradient[:, :, None])[:, :, 0]
    return cfo + move, np.sqrt(covariance.diagonal(axis1=1, axis2=2))
