"""The baselines behind two calls that take what the Receiver's take."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.arrays import Array, from_rows, to_rows
from fewbit_rx.phy.constellations import CONSTELLATIONS, Constellation
from fewbit_rx.runtime.inputs.checks import choice, complex_array
from fewbit_rx.runtime.inputs.samples import Samples
from fewbit_rx.runtime.inputs.thresholds import read_codes, read_thresholds
from fewbit_training.baselines.bmmse import bmmse
from fewbit_training.baselines.bwzf import bwzf
from fewbit_training.baselines.bzf import bzf
from fewbit_training.baselines.expectation_propagation import expectation_propagation
from fewbit_training.baselines.maximum_likelihood import maximum_likelihood
from fewbit_training.baselines.observation import Observation, as_channel
from fewbit_training.baselines.svm import svm

Solvers = dict[str, Callable[[Observation], Array]]
_FOR_BOTH: Solvers = {"bzf": bzf, "bwzf": bwzf, "svm": svm}


def estimate(
    method: str,
    y: ArrayLike,
    pilot: ArrayLike,
    *,
    adc_bits: int,
    snr_db: float,
    step: float | None = None,
    thresholds: ArrayLike | None = None,
) -> Array:
    """h [B, N, K] from a pilot [K, T] and its offset codes [B, N, T, 2].

    method is bzf, bwzf, bmmse, ep, or at one bit svm. Only ep takes thresholds.
    """
    solvers: Solvers = {**_FOR_BOTH, "bmmse": bmmse, "ep": expectation_propagation}
    method = choice("method", method, solvers)
    codes, edges = _read(method, y, adc_bits, thresholds)
    sent = complex_array("pilot", pilot, "K, T")
    if sent.shape[1] != codes.shape[2]:
        raise InvalidInputError(f"y has {codes.shape[2]} symbol times, and pilot {sent.shape[1]}")
    seen = Observation.of_pilot(codes, sent, adc_bits, snr_db, edges)
    return as_channel(solvers[method](replace(seen, step=step or seen.step)), len(codes))


def detect(
    method: str,
    y: ArrayLike,
    h: ArrayLike,
    *,
    adc_bits: int,
    snr_db: float,
    modulation: str = "qpsk",
    h_error_var: float = 0.0,
    step: float | None = None,
    thresholds: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """Symbols [B, K, T] and their bits [B, K, T, Q], from offset codes and h [B, N, K].

    method is one of `estimate`'s, or ml, which tries every vector and so suits only few users.
    """
    constellation = CONSTELLATIONS[choice("modulation", modulation, CONSTELLATIONS)]
    solvers: Solvers = {
        **_FOR_BOTH,
        "bmmse": partial(bmmse, unbiased=True),
        "ep": partial(expectation_propagation, constellation=constellation),
        "ml": partial(maximum_likelihood, constellation=constellation),
    }
    method = choice("method", method, solvers)
    (codes, edges), channel = (
        _read(method, y, adc_bits, thresholds),
        complex_array("h", h, "B, N, K"),
    )
    if channel.shape[:2] != codes.shape[:2]:
        raise InvalidInputError(
            f"y is {list(codes.shape)} and h {list(channel.shape)}: B or N differ"
        )
    seen = Observation.of_data(codes, channel, adc_bits, snr_db, h_error_var, edges)
    rows = solvers[method](replace(seen, step=step or seen.step))
    symbols = from_rows(rows)
    return symbols, nearest_bits(symbols, constellation)


def nearest_bits(symbols: Array, constellation: Constellation) -> Array:
    """The bits [B, K, T, Q] of the points nearest to complex symbols [B, K, T]."""
    return (by_symbol(constellation.margins(to_rows(symbols))) < 0).astype(np.uint8)


def by_symbol(margins: Array) -> Array:
    """Real rows [B, Q/2, 2K, T] to the order of a reply's bits, [B, K, T, Q]."""
    blocks, depth, _, times = margins.shape
    arranged = margins.reshape(blocks, depth, -1, 2, times).transpose(0, 2, 4, 1, 3)
    return arranged.reshape(blocks, -1, times, 2 * depth)


def _read(
    method: str, y: ArrayLike, bits: int, thresholds: ArrayLike | None
) -> tuple[Array, Array | None]:
    samples = Samples.read("y", y)
    if method == "svm" and bits != 1:
        raise InvalidInputError(f"svm is for one bit, and adc_bits is {bits}")
    if thresholds is None:
        return samples.codes("offset", bits, lambda: None), None
    if method != "ep":
        raise InvalidInputError(f"{method} needs a uniform ADC; only ep takes thresholds")
    edges = read_thresholds(thresholds, bits, samples.antennas)
    return read_codes(samples, "offset", bits, edges).unpacked(), edges
