"""A feed at the cell's sample rate and centre frequency, from one at a recorder's."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from fewbit_rx.phy.arrays import Array, from_pairs, to_pairs, zeroed
from fewbit_rx.recordings.nr.slots.feeds import RawFeed

STOP_BAND_DB = 70  # well below the noise that 256-QAM bears
NARROWEST_TRANSITION = 0.08  # of the lower rate; it bounds the filter where a carrier fills that


@dataclass(frozen=True, eq=False)
class Resampler:
    ratio: Fraction  # the cell's rate over the recording's
    occupied: float  # the carrier's width over the lower of the two rates
    dc_offset: Array  # complex [N]. It would be moved into the carrier, so it is taken out first

    @cached_property
    def taps(self) -> Array:
        """A low-pass filter at the rate that both divide. Its middle is on an output sample."""
        from scipy.signal import firwin, kaiserord

        up, down = self.ratio.numerator, self.ratio.denominator
        if up == down:
            return np.ones(1, np.float32)
        edge = 1 / max(up, down)
        count, beta = kaiserord(
            STOP_BAND_DB, 2 * edge * max(1 - self.occupied, NARROWEST_TRANSITION)
        )
        half = -(-count // (2 * down)) * down
        return np.asarray(up * firwin(2 * half + 1, edge, window=("kaiser", beta)), np.float32)


class TunedFeed:
    """Without a resampler, the samples pass as they are."""

    def __init__(self, raw: RawFeed, resampler: Resampler | None = None, shift: float = 0) -> None:
        """`shift` is the carrier's centre in the raw samples, in cycles a sample."""
        self.raw, self._resampler, self._shift = raw, resampler, shift
        self.is_live, self.resamples = raw.is_live, resampler is not None
        self._up, self._down = (resampler.ratio if resampler else Fraction(1)).as_integer_ratio()
        self._half = len(resampler.taps) // 2 if resampler else 0

    @property
    def oldest(self) -> int:
        return self.tuned_sample(self.raw.oldest)

    def raw_sample(self, sample: int) -> int:
        return -(-sample * self._down // self._up)

    def tuned_sample(self, raw_sample: int) -> int:
        return -(-raw_sample * self._up // self._down)

    def available(self, stop: int) -> int:
        return min(stop, self.tuned_sample(self.raw.available(self.raw_sample(stop))))

    def release(self, stop: int) -> None:
        self.raw.release(self._first_input(stop))

    def read(self, first: int, count: int) -> Array:
        if self._resampler is None:
            return self.raw.read(first, count)
        from scipy.signal import upfirdn

        start = self._first_input(first)
        stop = self.raw_sample(first + count) + self._half // self._up + 1
        inputs = self._centred(start, stop, self._resampler.dc_offset)
        # Time runs along the last axis, and I and Q go apart, for which the filter is fastest.
        rows = np.ascontiguousarray(to_pairs(inputs).transpose(1, 2, 0))
        outputs = upfirdn(self._resampler.taps, rows, self._up, self._down)
        skipped = first + (self._half - start * self._up) // self._down
        return np.asarray(outputs[..., skipped : skipped + count].transpose(2, 0, 1))

    def _first_input(self, sample: int) -> int:
        """One that the filter needs for this sample, or an earlier one that is on an output."""
        return (sample * self._down - self._half) // self._up // self._down * self._down

    def _centred(self, start: int, stop: int, dc_offset: Array) -> Array:
        """complex64 [stop - start, N], retuned, with zeros beyond the ends."""
        last = max(self.raw.available(stop), self.raw.oldest)
        first = min(max(start, self.raw.oldest), last)
        samples = np.zeros((stop - start, len(dc_offset)), np.complex64)
        if first < last:
            turns = np.exp(-2j * np.pi * self._shift * np.arange(first, last)).astype(np.complex64)
            inside = from_pairs(zeroed(self.raw.read(first, last - first))) - dc_offset
            samples[first - start : last - start] = inside * turns[:, None]
        return samples
