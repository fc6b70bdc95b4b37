"""The OFDM receiver's two calls: checked arrays in, each user's LLRs out."""

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fewbit_rx.errors import VersionConflictError, quoted
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.ofdm import inputs
from fewbit_rx.ofdm.backends import GridSteps, grid_steps
from fewbit_rx.ofdm.delays import band_spans
from fewbit_rx.ofdm.loop import USUAL_ROUNDS, Loop
from fewbit_rx.ofdm.outputs import FrameOutputs
from fewbit_rx.ofdm.spectrum import Spectrum
from fewbit_rx.ofdm.tuning import Tunings, read_tunings, tuning_file
from fewbit_rx.phy.frame import Frame
from fewbit_rx.runtime.diagnoses import one_of_each_kind
from fewbit_rx.runtime.inputs.checks import whole_number
from fewbit_rx.runtime.outputs import MAX_ROUNDS
from fewbit_rx.runtime.results import OfdmReception
from fewbit_rx.runtime.slicing import Runner, supervision
from fewbit_rx.uplink.diagnoses import diagnose_frame
from fewbit_rx.uplink.slots import slot_frame
from fewbit_rx.uplink.waveforms import Waveform

NAME = "ofdm"
KEPT_HEAP_BYTES = 30 << 20


class OfdmReceiver:
    """For any ADC of 1 to 4 bits, with no model. Calls are thread-safe.

    Samples are ADC codes [B, N, S, 2] under gain control, from a frame's first cyclic prefix to
    its end; B may be left out. `rounds` is by default as many as gain enough, up to 4.
    """

    name = NAME

    def __init__(self, tunings: Tunings, steps: GridSteps, runner: Runner) -> None:
        self._tunings, self._steps, self._runner = tunings, steps, runner
        self.version = tunings.version
        self.backend, self.instruction_set = steps.name, steps.instruction_set
        # Once glibc has freed a block this large, it keeps smaller ones for reuse. Otherwise a
        # fifth of each slot's time goes to page faults.
        np.empty(KEPT_HEAP_BYTES, np.uint8)

    @classmethod
    def load(
        cls,
        models: str | os.PathLike[str] | None = None,
        *,
        threads: int = 1,
        backend: str | None = None,
    ) -> Self:
        """With the ofdm.json in `models`, if there is one, or else the shipped one."""
        tunings = read_tunings(tuning_file(None if models is None else Path(models)))
        return cls(tunings, grid_steps(backend), Runner(threads))

    def ofdm(
        self,
        y: ArrayLike,
        *,
        adc_bits: int,
        fft_size: int,
        cyclic_prefix: ArrayLike,
        subcarriers: ArrayLike,
        pilot: ArrayLike,
        data_mask: ArrayLike,
        modulation: str | Sequence[str] = "qpsk",
        encoding: str = "offset",
        snr_db: ArrayLike | None = None,
        rounds: int | None = None,
        outputs: str | Iterable[str] = "symbols,bits",
        llr_positive: int = 0,
        version: str | None = None,
    ) -> OfdmReception:
        """Receive any CP-OFDM frame: pilot is complex [K, M, F], and data_mask [M, F]."""
        self.check_version(version)
        frame = inputs.read_frame(fft_size, cyclic_prefix, subcarriers, pilot, data_mask)
        waveform = Waveform.of_frames(y, adc_bits, encoding, frame)
        ordered = frame.ascending()
        options = (modulation, snr_db, rounds, outputs, llr_positive)
        return self._receive(waveform, frame, lambda _: ordered, None, *options)

    def pusch(
        self,
        y: ArrayLike,
        *,
        adc_bits: int,
        modulation: str | Sequence[str] = "qpsk",
        encoding: str = "offset",
        snr_db: ArrayLike | None = None,
        rounds: int | None = None,
        outputs: str | Iterable[str] = "symbols,bits",
        llr_positive: int = 0,
        version: str | None = None,
        **cell: Any,
    ) -> OfdmReception:
        """Receive consecutive 5G NR slots. `cell` holds the fields of `read_pusch`."""
        self.check_version(version)
        pusch = read_pusch(**cell)
        waveform, first = Waveform.of_slots(y, adc_bits, encoding, pusch), slot_frame(pusch, 0)
        options = (modulation, snr_db, rounds, outputs, llr_positive)

        def frame_of(later: int) -> Frame:
            return slot_frame(pusch, later) if later else first

        return self._receive(waveform, first, frame_of, pusch, *options)

    def check_version(self, version: str | None) -> None:
        if version not in (None, self.version):
            raise VersionConflictError(
                f"version is {quoted(version)}, but the OFDM receiver is at {self.version}",
                "version",
            )

    def _receive(
        self,
        waveform: Waveform,
        first: Frame,
        frame_of: Callable[[int], Frame],
        pusch: Pusch | None,
        modulation: object,
        snr_db: object,
        rounds: int | None,
        outputs: object,
        llr_positive: object,
    ) -> OfdmReception:
        """`first` has the caller's order of subcarriers, and each block's own frame ascends."""
        blocks, antennas, bits = waveform.samples.blocks, waveform.samples.antennas, waveform.bits
        constellations = inputs.read_modulations(modulation, first.users)
        stated = inputs.read_snrs(snr_db, blocks)
        rounds = None if rounds is None else whole_number("rounds", rounds, MAX_ROUNDS)
        out = FrameOutputs(first, constellations, blocks, antennas, outputs, llr_positive)
        if watcher := supervision.get():
            watcher.admit_work(blocks * frame_work(frame_of(0), antennas, rounds))
        codes = waveform.codes()
        if watcher:
            watcher.vectors, watcher.samples = blocks * codes.times, codes.size
            watcher.saturated = codes.saturated()
        warnings: dict[int, list[str]] = {}

        def receive(block: int) -> None:
            frame, own = frame_of(block), codes[block : block + 1]
            spectrum = Spectrum(self._steps, frame, own.unpacked()[0], bits)
            tuning = self._tunings.by_adc_bits[bits]
            loop = Loop(self._steps, tuning, frame, constellations, spectrum)
            loop.run(rounds)
            if (snr := stated[block]) is not None:
                loop.doubt_above(snr)
            out.store(block, loop)
            if len(warnings) < 4 and (found := diagnose_frame(loop, own, pusch, block)):
                warnings[block] = [text + f" (block {block})" * (blocks > 1) for text in found]

        self._runner.run(receive, range(blocks))
        batched = waveform.samples.batched
        arrays: dict[str, Any] = {name: a if batched else a[0] for name, a in out.arrays.items()}
        if "snr_db" in arrays and not batched:
            arrays["snr_db"] = arrays["snr_db"].item()
        found = one_of_each_kind(text for block in sorted(warnings) for text in warnings[block])
        return OfdmReception(model=NAME, version=self.version, warnings=found, **arrays)


def frame_work(frame: Frame, antennas: int, rounds: int | None) -> float:
    """In the work limit's units: real samples times passes, and what many users and bands add."""
    passes, cube = 1 + (USUAL_ROUNDS if rounds is None else rounds), frame.users**3
    symbols, subcarriers = frame.data_mask.shape
    by_sample = (2 * antennas + frame.users) * frame.end * (1 + frame.users / 16)
    by_symbol = symbols * (subcarriers * cube / 100 + 300 * frame.users) + 100 * antennas**2
    by_band = len(band_spans(frame)) * (3e4 * passes + 200 * cube)
    return float(passes * (by_sample + by_symbol) + by_band)
