"""Channel models. Each returns complex64 [B, N, K] with mean power 1 per antenna and user."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.arrays import Array, complex_normal, from_pairs


def few_path(rng: np.random.Generator, blocks: int, antennas: int, users: int) -> Array:
    """A half-wavelength linear array that sees up to six paths from each user.

    Each block has its own sector width and angular spread, and each user a dominant path, so
    that neighbouring users are often nearly parallel.
    """
    shape = (blocks, users, 6)
    sector = rng.uniform(0.3, np.pi / 2, (blocks, 1, 1))
    spread = np.exp(rng.uniform(np.log(0.02), np.log(0.8), (blocks, 1, 1)))
    angle = sector * rng.uniform(-1, 1, (blocks, users, 1)) + spread * rng.standard_normal(shape)
    decay = np.exp(-rng.uniform(0.1, 1.5, (blocks, users, 1)) * np.arange(shape[-1]))
    gains = complex_normal(rng, *shape) * decay.astype(np.float32)
    phase = np.sin(angle, dtype=np.float32)[..., None] * np.arange(antennas, dtype=np.float32)
    phase *= np.pi
    steering = from_pairs(np.stack([np.cos(phase), np.sin(phase)], axis=-1))
    return unit_power((gains[:, :, None] @ steering)[:, :, 0].mT)


def planar(rng: np.random.Generator, blocks: int, antennas: int, users: int) -> Array:
    """A compact panel, filled row by row, that sees up to four paths from each user.

    Users lie near the horizon, so the panel's rows see them almost alike: it separates them no
    better than its few columns do.
    """
    shape, per_block = (blocks, users, 4), (blocks, 1, 1)
    columns = np.maximum(2, np.rint(antennas**0.5 * rng.uniform(0.8, 2.2, (blocks, 1))))
    row, column = np.divmod(np.arange(antennas), columns)
    spread = np.exp(rng.uniform(np.log(0.05), np.log(1.0), per_block))
    azimuth = rng.uniform(0.5, np.pi / 2, per_block) * rng.uniform(-1, 1, (blocks, users, 1))
    azimuth = azimuth + spread * rng.standard_normal(shape)
    elevation = rng.uniform(0.03, 0.4, per_block) * rng.standard_normal(shape)
    decay = np.exp(-rng.uniform(0.1, 1.5, (blocks, users, 1)) * np.arange(shape[-1]))
    gains = complex_normal(rng, *shape) * decay.astype(np.float32)
    directions = np.stack([np.sin(azimuth) * np.cos(elevation), np.sin(elevation)], axis=-1)
    phase = (np.pi * directions @ np.stack([column, row], axis=1)[:, None]).astype(np.float32)
    steering = from_pairs(np.stack([np.cos(phase), np.sin(phase)], axis=-1))
    return unit_power((gains[:, :, None] @ steering)[:, :, 0].mT)


def low_rank(rng: np.random.Generator, blocks: int, antennas: int, users: int) -> Array:
    """Users that share a few strong directions, as a compact array or a narrow sector sees them.

    The directions' powers fall exponentially, to a floor of diffuse scattering.
    """
    modes = min(antennas, 2 * users)
    reach = users * np.exp(rng.uniform(np.log(0.08), np.log(0.8), (blocks, 1, 1)))
    strength = np.exp(-np.arange(modes)[:, None] / (2 * reach)).astype(np.float32)
    shared = complex_normal(rng, blocks, antennas, modes)
    h = unit_power(shared @ (strength * complex_normal(rng, blocks, modes, users)))
    floor = np.exp(rng.uniform(np.log(0.05), np.log(0.5), (blocks, 1, 1))).astype(np.float32)
    return unit_power(h + floor * complex_normal(rng, *h.shape))


def unit_power(h: Array) -> Array:
    """Scale each user's column to mean power 1."""
    power = np.mean(abs(h) ** 2, axis=-2, keepdims=True)
    return np.asarray(h / np.sqrt(power), dtype=np.complex64, order="C")


def spread_power(rng: np.random.Generator, h: Array, spread_db: float | Array) -> Array:
    """Give each user a power uniform within ±spread_db (a scalar or [B]); the mean stays 1."""
    offset_db = rng.uniform(-1, 1, (len(h), 1, h.shape[2])) * np.reshape(spread_db, (-1, 1, 1))
    power = 10 ** (offset_db / 10)
    return np.asarray(h * np.sqrt(power / power.mean(axis=2, keepdims=True)), dtype=np.complex64)


def crowd(rng: np.random.Generator, h: Array, share: float) -> Array:
    """In that share of the blocks, move a user or two next to another: nearly the same channel."""
    blocks, _, users = h.shape
    shape = (blocks, 1, users)
    moved = (rng.random((blocks, 1, 1)) < share) & (rng.random(shape) < min(0.4, 1.5 / users))
    own = np.exp(rng.uniform(np.log(0.002), np.log(0.6), shape))
    other = np.take_along_axis(h, rng.integers(users, size=shape), axis=2)
    other = other * np.exp(2j * np.pi * rng.random(shape))
    return np.where(moved, unit_power(np.sqrt(own) * h + np.sqrt(1 - own) * other), h)


def training_mix(rng: np.random.Generator, blocks: int, antennas: int, users: int) -> Array:
    """Every model above and Rayleigh fading, with neighbours and unequal powers."""
    h = np.empty((blocks, antennas, users), np.complex64)
    kind = rng.choice(4, (blocks, 1, 1), p=[0.34, 0.28, 0.2, 0.18])
    models: list[Callable[..., Array]] = [complex_normal, few_path, planar, low_rank]
    for index, model in enumerate(models):
        chosen = kind[:, 0, 0] == index
        h[chosen] = model(rng, int(chosen.sum()), antennas, users)
    scattered = rng.random(kind.shape) ** 2 * (rng.random(kind.shape) < 0.25)
    h = np.sqrt(scattered) * complex_normal(rng, *h.shape) + np.sqrt(1 - scattered) * h
    # Real arrays have elements that face away from a user, or are simply weaker.
    ripple_db = rng.uniform(0, 5, kind.shape) * (rng.random(kind.shape) < 0.25)
    ripple = rng.standard_normal((blocks, antennas, 1)) + rng.standard_normal(h.shape) / 2
    h = np.where(ripple_db > 0, unit_power(h * 10 ** (ripple_db * ripple / 20)), h)
    return unequal_users(rng, crowd(rng, h, 0.25))


def unequal_users(rng: np.random.Generator, h: Array) -> Array:
    """Power control that is perfect in some blocks, and leaves up to ±9 dB in the others."""
    return spread_power(rng, h, rng.uniform(-4, 10, len(h)).clip(0, 9))


def load_positions(path: Path) -> Array:
    """Read a measured complex [positions, antennas] array from a .npy file."""
    try:
        positions = np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InvalidInputError(f"{path} is not a readable .npy array: {error}") from error
    if not isinstance(positions, np.ndarray):
        positions.close()
        raise InvalidInputError(f"{path} is an .npz archive; save the one array with numpy.save")
    if positions.ndim != 2 or positions.dtype.kind != "c":
        raise InvalidInputError(
            f"{path} holds {positions.dtype} {list(positions.shape)}; "
            "expected complex [positions, antennas]"
        )
    if not np.isfinite(positions).all() or not abs(positions).any(axis=1).all():
        raise InvalidInputError(f"{path} has a position that is all zeros, NaN or infinite")
    return positions.astype(np.complex128)


def measured(
    rng: np.random.Generator, positions: Array, blocks: int, antennas: int, users: int
) -> Array:
    """Users at distinct random positions, on the first N antennas, under power control."""
    picks = np.array([rng.choice(len(positions), users, replace=False) for _ in range(blocks)])
    phases = np.exp(2j * np.pi * rng.random((blocks, 1, users)))
    return unit_power(positions[picks, :antennas].mT * phases)
