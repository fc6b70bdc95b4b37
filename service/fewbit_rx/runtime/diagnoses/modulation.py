"""Symbols of another modulation than the stated one."""

from collections.abc import Iterable
from functools import cache

import numpy as np

from fewbit_rx.phy.adc import levels, quantize
from fewbit_rx.phy.arrays import Array, complex_normal, from_pairs, real_matrix, to_pairs
from fewbit_rx.phy.bussgang import linearize_at
from fewbit_rx.phy.constellations import CONSTELLATIONS, OFDM_CONSTELLATIONS
from fewbit_rx.phy.thresholds import look_up, quantize_at
from fewbit_rx.runtime.inputs.conditions import Conditions

EDGES = np.linspace(-2.4, 2.4, 97)  # of a histogram of one axis, at unit symbol power
SINRS_DB = np.arange(0.0, 27, 1.5)
LEAST_EVIDENCE = 25  # nats
LEAST_RATE = 0.04  # nats a symbol, so that many symbols cannot make much of a slight misfit


@cache
def _log_chances(modulation: str) -> Array:
    """[bins, SINRs], for unit-power symbols plus noise. A few outliers are allowed for."""
    noise = 1 / (1 + 10 ** (SINRS_DB / 10))
    points = OFDM_CONSTELLATIONS[modulation].levels[:, None, None] * np.sqrt(1 - noise)
    centres = (EDGES[1:] + EDGES[:-1])[:, None] / 2
    density = np.exp(-((centres - points) ** 2) / noise).sum(axis=0)
    return np.asarray(np.log(density / density.sum(axis=0) + 0.002 / len(centres)))


def _fits(rows: Array, names: Iterable[str]) -> dict[str, float]:
    """Each modulation's log-likelihood of complex [rows, T], with the best SINR for each row."""
    bins = len(EDGES) - 1
    places = (
        np.searchsorted(EDGES[1:-1], to_pairs(rows)) + bins * np.arange(len(rows))[:, None, None]
    )
    counts = np.bincount(places.ravel(), minlength=bins * len(rows)).reshape(-1, bins)
    return {name: float((counts @ _log_chances(name)).max(axis=1).sum()) for name in names}


def _rows(values: Array) -> Array:
    rows = values.reshape(-1, values.shape[-1])
    return np.asarray(rows / np.sqrt(np.mean(abs(rows) ** 2, axis=1, keepdims=True) + 1e-20))


def _simulated(stated: str, h: Array, at: Conditions, times: int) -> Array:
    """Equalised symbols [B, K, T] of the stated modulation, through these channels and this ADC."""
    rng, constellation, (blocks, _, users) = (
        np.random.default_rng(0),
        CONSTELLATIONS[stated],
        h.shape,
    )
    bits = rng.integers(2, size=(blocks, users, times, constellation.bits_per_symbol))
    analog = h @ constellation.modulate(bits)
    analog += complex_normal(rng, *analog.shape) * np.sqrt(at.noise_var)[:, None, None]
    step = at.step[:, None, None, None]
    if at.thresholds is None:
        samples = from_pairs(levels(quantize(to_pairs(analog), at.bits, step), at.bits, step))
    else:
        table = linearize_at(real_matrix(h), at.noise_var, at.thresholds)[2]
        samples = from_pairs(look_up(table, quantize_at(to_pairs(analog), at.thresholds)))
    noise = (at.noise_var + at.step**2 / 6)[:, None, None] * np.eye(users)
    return np.linalg.solve(h.conj().mT @ h + noise, h.conj().mT @ samples)


def better_modulation(values: Array, stated: str, names: Iterable[str]) -> str | None:
    """The one of `names` that equalised symbols [..., T], at any gain, clearly fit better."""
    rows = _rows(values).astype(np.complex64)
    rows = rows[abs(rows.mean(axis=1)) < 0.5]  # constant data use few points of any constellation
    if not len(rows):
        return None
    fits = _fits(rows, names)
    best = max(fits, key=fits.__getitem__)
    lead = fits[best] - fits[stated]
    if lead < max(LEAST_EVIDENCE, LEAST_RATE * rows.size):
        return None
    # A denser constellation also fits a smeared one better, but then at any angle.
    turned = _fits(rows * np.exp(0.4j), [best])[best]
    return best if fits[best] - turned >= max(LEAST_EVIDENCE, lead / 3) else None


def diagnose_modulation(values: Array, stated: str, h: Array, at: Conditions) -> list[str]:
    """values [B, K, T]: linearly equalised symbols at any gain, from the channels h [B, N, K]."""
    if not (best := better_modulation(values, stated, CONSTELLATIONS)):
        return []
    # With few users, a coarse ADC bends one constellation into another by itself.
    expected = _rows(_simulated(stated, h, at, 256))
    fits = _fits(expected, CONSTELLATIONS)
    bent = (max(fits.values()) - fits[stated]) / expected.size
    if bent > 0.01 or (at.bits == 1 and min(h.shape[2], h.shape[1] / 4) < 3):
        return []
    return [f"modulation: the symbols fit {best}, not {stated}; use modulation={best}"]
