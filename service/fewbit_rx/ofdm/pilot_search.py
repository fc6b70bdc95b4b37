"""Where a pilot is that was not found: in the conjugate, at another delay, or nowhere."""

import numpy as np

from fewbit_rx.ofdm.bands import delay_window
from fewbit_rx.ofdm.received import Received, ResourceGrid
from fewbit_rx.phy.arrays import Array, from_pairs, inner
from fewbit_rx.phy.frame import Grid
from fewbit_rx.phy.statistics.false_alarms import normal_threshold
from fewbit_rx.runtime.slicing import check_wanted

PATH_FALSE_ALARM = 1e-4  # over all the delays that are searched
SEARCHED_ANTENNAS, SEARCHED_SYMBOLS = 16, 8  # at most
CLEAR_LEAD = 2  # the factor by which another hypothesis must find more power than the stated one
NEAR_THE_PEAK = 1 / 4  # of the strongest delay: less is its sidelobe


def delay_profiles(seen: Array, pilot: Array, grid: Grid) -> Array:
    """The power [K, fft_size] that each pilot [K, P, F] finds at each delay, in seen [N, P, F]."""
    spectrum = np.zeros((len(seen), grid.fft_size), np.complex64)
    taper, profiles = np.hanning(seen.shape[2] + 2)[1:-1], []
    for own in pilot:
        check_wanted()
        spectrum[:, grid.subcarriers] = inner(own, seen, -2) * taper
        profiles.append(np.sum(abs(np.fft.ifft(spectrum, norm="ortho")) ** 2, axis=0))
    return np.stack(profiles)


def raw_spectra(
    plan: Grid, samples: Received, symbols: Array | slice, conjugate: bool = False
) -> Array:
    """[N, P, F]. The engine's own have been pulled towards what was stated."""
    some = slice(None, None, -(-len(samples) // SEARCHED_ANTENNAS))
    if isinstance(samples, ResourceGrid):
        seen = samples.values[some, symbols][..., samples.places(plan)]
        return np.asarray((seen.conj() if conjugate else seen) / (abs(seen).max() or 1))
    windows = plan.windows(samples[some])[:, symbols]
    windows = windows - windows.mean(axis=(1, 2), keepdims=True)
    values = from_pairs(windows / (abs(windows).max() or 1))
    values = (values.conj() if conjugate else values) * plan.derotation(plan.usual_advance)
    return np.fft.fft(values, norm="ortho")[..., plan.subcarriers]


def clear_paths(seen: Array, pilot: Array, grid: Grid) -> Array:
    """`delay_profiles`, with 0 for each delay that chance explains.

    Chance is what the same pilot finds with its signs scrambled.
    """
    signs = 1 - 2 * np.random.default_rng(0).integers(2, size=(2, pilot.shape[2]), dtype="i1")
    # Cube roots of sums of squares are nearly normal.
    chance = np.cbrt(np.hstack([delay_profiles(seen, pilot * each, grid) for each in signs]))
    deviations = normal_threshold(PATH_FALSE_ALARM / grid.fft_size)
    threshold = (chance.mean(axis=1) + deviations * chance.std(axis=1)) ** 3
    profiles = delay_profiles(seen, pilot, grid)
    return np.asarray(profiles * (profiles > threshold[:, None]))


def power_in_reach(paths: Array, grid: Grid, advance: int) -> Array:
    """[K]: the strongest of the paths [K, fft_size] that the channel's estimate allows for."""
    early, late = delay_window(grid)
    inside = (np.arange(grid.fft_size) + advance - early) % grid.fft_size <= late - early
    return np.asarray(paths[:, inside].max(axis=1))


def other_delay(paths: Array, reach: int) -> str:
    """Beyond `reach`, a pilot's aliases and its partners on the same tones would pass for it."""
    profile, delays = paths.sum(axis=0), np.arange(-reach + 1, reach + 1)
    delay = delays[profile[delays].argmax()]
    if profile[delay] <= NEAR_THE_PEAK * profile.max() or abs(delay) == reach:
        return ""
    return f"it comes {abs(delay)} samples {'late' if delay > 0 else 'early'}"


def holds_only_noise(seen: Array) -> bool:
    """Whether spectra [N, P, F] are as unlike between the antennas as noise is."""
    rows = seen.reshape(len(seen), -1)
    sizes = np.linalg.norm(rows, axis=1)
    rows = rows[sizes > 0] / sizes[sizes > 0, None]
    squares = abs(rows @ rows.conj().T)[np.triu_indices(len(rows), 1)] ** 2
    chance = len(squares) + normal_threshold(PATH_FALSE_ALARM) * np.sqrt(len(squares))
    return bool(len(rows) != 1 and squares.sum() * rows.shape[1] <= chance)
