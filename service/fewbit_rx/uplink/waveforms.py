"""The samples of OFDM frames, checked against the length that the frame has."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.phy.adc import WIDEBAND_STEP
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.frame import Frame
from fewbit_rx.phy.packing import CODE_WIDTH, packed_size
from fewbit_rx.runtime.inputs import packed
from fewbit_rx.runtime.inputs.checks import choice, one_of, refuse
from fewbit_rx.runtime.inputs.samples import MAX_ANTENNAS, Samples
from fewbit_rx.runtime.slicing import Supervision, supervision

BASE_SPACING_KHZ = 15  # at which a subframe is one slot; the slots' lengths repeat in each
TINY_LEVEL = 1e-20  # for a block of zeros, and still a normal float32


@dataclass(frozen=True)
class Waveform:
    samples: Samples
    bits: int | None  # None at full resolution
    encoding: str

    @classmethod
    def of_frames(cls, y: object, adc_bits: object, encoding: object, frame: Frame) -> "Waveform":
        waveform = cls._read(y, adc_bits, encoding)
        source = f"{len(frame.starts)} symbols of fft_size {frame.fft_size} with their prefixes"
        return waveform._sized(frame.users, [frame.end], source)

    @classmethod
    def of_slots(
        cls, y: object, adc_bits: object, encoding: object, carrier: Carrier, users: int = 1
    ) -> "Waveform":
        """From 60 kHz on, some slots are longer; the rest may be padded at their end to match."""
        waveform, spacing = cls._read(y, adc_bits, encoding), carrier.subcarrier_spacing_khz
        lengths = [carrier.slot_samples(later) for later in range(spacing // BASE_SPACING_KHZ)]
        allowed = [max(lengths[: waveform.samples.blocks]), max(lengths)]
        source = (
            f"slot_number {carrier.slot_number} at {spacing} kHz and fft_size {carrier.fft_size}"
        )
        if lengths[0] != allowed[0]:
            source = f"the longest of these slots at {spacing} kHz and fft_size {carrier.fft_size}"
        return waveform._sized(users, allowed, source)

    @classmethod
    def _read(cls, y: object, adc_bits: object, encoding: object) -> "Waveform":
        name = choice("encoding", encoding, packed.WIDEBAND_ENCODINGS)
        if name == packed.LINEAR:
            return cls(_linear_samples(y, adc_bits), None, name)
        bits = one_of("adc_bits", adc_bits, range(1, max(WIDEBAND_STEP) + 1))
        if name == packed.PACKED:
            samples: Samples = packed.PackedSamples("y", *packed.read_bytes("y", y), 0)
        else:
            samples = Samples.read("y", y)
        samples = replace(samples, remedy="another adc_bits", most_bits=max(WIDEBAND_STEP))
        return cls(replace(samples, linear=", or sent as encoding=linear"), bits, name)

    def _sized(self, users: int, lengths: list[int], source: str) -> "Waveform":
        samples, unit = self.samples, "samples"
        sizes = {length: length for length in lengths}
        if self.bits and isinstance(samples, packed.PackedSamples):
            sizes, unit = {packed_size(n, CODE_WIDTH[self.bits]): n for n in lengths}, "bytes"
        if (size := samples.values.shape[2]) not in sizes:
            hint = "; the antennas' axis comes first" * (samples.antennas in sizes)
            raise refuse(
                "y",
                f"has {size} {unit} an antenna; expected {next(iter(sizes))}, for {source}{hint}",
            )
        if not users <= samples.antennas <= MAX_ANTENNAS:
            raise refuse(
                "y",
                f"has {samples.antennas} antennas; expected from {users}, one a user, to "
                f"{MAX_ANTENNAS}",
            )
        if self.bits and isinstance(samples, packed.PackedSamples):
            samples = packed.check_padding(replace(samples, length=sizes[size]), self.bits)
        return replace(self, samples=samples)

    @property
    def shape(self) -> tuple[int, int, int]:
        """B, N, and the complex values of an antenna."""
        return self.samples.blocks, self.samples.antennas, self.samples.times

    def decode(self) -> Callable[[int], Array]:
        """Check every value, and give what reads one block [N, S, 2]: offset codes, or samples."""
        samples, watcher = self.samples, supervision.get() or Supervision()
        watcher.vectors = samples.blocks * samples.times
        if self.bits is None:
            return lambda block: samples.values[block]
        codes = samples.checked(self.encoding, self.bits, self._step)
        if supervision.get():
            watcher.samples, watcher.saturated = codes.size, codes.saturated()
        return lambda block: codes[block : block + 1].unpacked()[0]

    def _step(self) -> Array | None:
        """No step is sent, but each block's smallest level is half of one."""
        if self.encoding == packed.PACKED:
            return None
        values = self.samples.values
        return np.array([max(2 * abs(block.astype("f4")).min(), TINY_LEVEL) for block in values])


def _linear_samples(y: object, adc_bits: object) -> Samples:
    if adc_bits is not None:
        raise refuse(
            "adc_bits", "is given, but encoding=linear is for full resolution; leave it out"
        )
    samples = Samples.read("y", y)
    if samples.values.min() >= 0 and samples.values.any():
        raise refuse(
            "y",
            "has no negative value, but encoding=linear expects signed samples; offset codes "
            "need encoding=offset and adc_bits",
        )
    return samples
