"""What lies between a recording and the receiver: the tuner, and the choice of ADC."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.carrier import CARRIER_RANGE_HZ, Carrier
from fewbit_rx.nr.numerology import FFT_UNIT, PRB, SPACINGS_KHZ
from fewbit_rx.phy.arrays import Array, from_pairs
from fewbit_rx.phy.statistics.false_alarms import power_threshold
from fewbit_rx.recordings import damage
from fewbit_rx.recordings.codes import range_check
from fewbit_rx.recordings.nr.slots.feeds import RawFeed
from fewbit_rx.recordings.nr.slots.quantizers import Adc
from fewbit_rx.recordings.nr.slots.resampling import Resampler, TunedFeed
from fewbit_rx.recordings.values import few_bit_depth, zero_level

JUDGED_PIECES, PIECE_VALUES = 16, 1 << 15
SAME_RATE = 2e-5  # rates that differ by less are followed as a clock's drift
LOWEST_RATE = 1e3 * PRB * min(SPACINGS_KHZ)  # that holds a PRB
DC_FALSE_ALARM = 1e-6


def shortest_fill(carrier: Carrier) -> int:
    """The codes of even a one-PRB signal change within half a symbol."""
    return carrier.fft_size // 2


def _some_pieces(feeds: Sequence[RawFeed], carrier: Carrier, bits: int | None) -> list[Array]:
    """Undamaged samples [times, N, 2] from all along a file, or from a pipe's first live slot."""
    first, fill, slot = feeds[0], shortest_fill(carrier), carrier.slot_samples()
    while first.is_live and first.available(stop := first.oldest + slot) == stop:
        if not damage.damage(first.read(stop - slot, slot), slot):
            break
        first.release(stop)
    spans = [(f, f.oldest, f.available(f.oldest + slot) if f.is_live else f.times) for f in feeds]
    spans = [span for span in spans if span[1] < span[2]]
    if not spans:
        raise InvalidInputError("the recording holds no samples")
    spans, pieces = spans[:: -(-len(spans) // JUDGED_PIECES)], []
    for feed, start, stop in spans:
        count = min(stop - start, max(fill, PIECE_VALUES // feed.read(start, 1).size))
        starts = np.linspace(start, stop - count, JUDGED_PIECES // len(spans), dtype=int)
        pieces += [feed.read(each, count) for each in np.unique(starts).tolist()]
    return damage.sound_pieces(pieces, fill, bits)


@dataclass
class Tuner:
    """Brings a recording to the cell's rate and centre. `sample_rate` and `frequency` are flags."""

    carrier: Carrier
    sample: Array  # [times, N, 2]
    sample_rate: float | None = None
    frequency: float | None = None
    warnings: list[str] = field(default_factory=list)
    _resamplers: dict[float, Resampler] = field(default_factory=dict)

    def tune(self, raw: RawFeed) -> tuple[TunedFeed, float]:
        """The feed, and the carrier offset in hertz that is left for the receiver to remove."""
        rate = self._rate(raw)
        centre = self._centre(raw, rate)
        is_same_rate = abs(rate / self.carrier.sample_rate - 1) < SAME_RATE
        if is_same_rate and (not centre or few_bit_depth(self.sample)):
            return TunedFeed(raw), centre
        if depth := few_bit_depth(self.sample):
            raise InvalidInputError(self._why_not_resampled(rate, depth))
        if rate not in self._resamplers:
            ratio = Fraction(self.carrier.sample_rate / rate).limit_denominator(int(1 / SAME_RATE))
            occupied = self._width / min(rate, self.carrier.sample_rate)
            dc_offset = _clear_dc_offset(self.sample)
            self._resamplers[rate] = Resampler(
                Fraction(1) if is_same_rate else ratio, occupied, dc_offset
            )
        return TunedFeed(raw, self._resamplers[rate], centre / rate), 0

    @property
    def _width(self) -> float:
        return 1e3 * self.carrier.subcarrier_spacing_khz * PRB * self.carrier.carrier_prbs

    def _rate(self, raw: RawFeed) -> float:
        rate = raw.sample_rate if self.sample_rate is None else self.sample_rate
        if rate is None or LOWEST_RATE <= rate < CARRIER_RANGE_HZ[1]:
            return rate or self.carrier.sample_rate
        fault = f"is {rate:g}; expected samples a second, such as 20e6"
        self._refuse_or_ignore(self.sample_rate, "--sample-rate", "core:sample_rate", fault)
        return self.carrier.sample_rate

    def _centre(self, raw: RawFeed, rate: float) -> float:
        """Where the carrier's centre lies in the recording, in hertz."""
        frequency = raw.frequency if self.frequency is None else self.frequency
        if not frequency or not self.carrier.carrier_hz:
            return 0
        if abs(centre := self.carrier.carrier_hz - frequency) <= max(rate, self._width) / 2:
            return centre
        fault = f"is {frequency:.9g}, so carrier_hz {self.carrier.carrier_hz:.9g} was not recorded"
        self._refuse_or_ignore(self.frequency, "--frequency", "core:frequency", fault)
        return 0

    def _refuse_or_ignore(self, given: float | None, flag: str, key: str, fault: str) -> None:
        """Recorders fill a file's keys with placeholders, so only a flag must be right."""
        if given is not None:
            raise InvalidInputError(f"{flag} {fault}")
        if (warning := f"the file's {key} was ignored: it {fault}") not in self.warnings:
            self.warnings.append(warning)

    def _why_not_resampled(self, rate: float, depth: int) -> str:
        size = rate / (1e3 * self.carrier.subcarrier_spacing_khz)
        fitting = max(1, round(size / FFT_UNIT)) * FFT_UNIT
        remedy = f"set fft_size = {fitting}"
        if abs(size / fitting - 1) >= SAME_RATE:
            remedy = (
                f"that rate would be an fft_size of {size:.6g}, and only multiples of {FFT_UNIT} "
                f"fit; record at {rate * fitting / size / 1e6:g} MHz for fft_size = {fitting}"
            )
        return (
            f"the recording has {rate / 1e6:g} million samples a second, and the cell "
            f"{self.carrier.sample_rate / 1e6:g}. Its {depth}-bit codes cannot be resampled: "
            + remedy
        )


def _clear_dc_offset(sample: Array) -> Array:
    """complex64 [N]: each antenna's mean where that stands out from chance, and else zero."""
    zero = zero_level(sample) * (1 + 1j)
    values = from_pairs(sample).astype(complex) - zero
    mean, chance = values.mean(axis=0), values.var(axis=0) / len(values)
    is_clear = abs(mean) ** 2 > chance * power_threshold(1, DC_FALSE_ALARM)
    return np.asarray(zero + mean * is_clear, np.complex64)


@dataclass(frozen=True)
class FrontEnd:
    feeds: list[tuple[TunedFeed, float]]  # each with the carrier offset in hertz that is left
    warnings: list[str]
    adcs: list[Adc]  # several are compared
    in_range: damage.InRange | None

    @classmethod
    def judged(
        cls,
        raw: Sequence[RawFeed],
        carrier: Carrier,
        depths: Sequence[int | None],
        encoding: str,
        requantize: bool,
        tuning: tuple[float | None, float | None],
        sweep: str = "",
    ) -> "FrontEnd":
        """From a sample of the recording. `tuning` is its stated sample rate and frequency.

        `sweep` is the flag of a comparison, if there is one.
        """
        sample = np.concatenate(_some_pieces(raw, carrier, depths[0]))
        tuner, recorded = Tuner(carrier, sample, *tuning), few_bit_depth(sample)
        feeds = [tuner.tune(feed) for feed in raw]
        resamples = any(feed.resamples for feed, _ in feeds)
        if recorded and sweep:
            raise InvalidInputError(
                f"{sweep} compares on full-resolution samples, not on {recorded}-bit codes"
            )
        if recorded and depths == [None]:
            raise InvalidInputError(
                f"the samples look like {recorded}-bit codes; state adc_bits in the cell file"
            )
        # A resampled recording has no offset left, whatever its words were.
        values = (sample - sample.mean(dtype=float) if resamples else sample).ravel()
        adcs = [Adc.of(values, bits, encoding, requantize) for bits in depths]
        in_range = range_check(sample.ravel(), depths[0], encoding, requantize)
        return cls(feeds, tuner.warnings, adcs, in_range)
