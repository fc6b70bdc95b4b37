"""The OFDM receiver's three calls: checked arrays in, and LLRs or transport blocks out."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fewbit_rx import work
from fewbit_rx.errors import VersionConflictError, quoted
from fewbit_rx.nr.coding.native import coding_steps
from fewbit_rx.nr.fields import truth
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.nr.schedule import read_schedule
from fewbit_rx.ofdm import engine, inputs, measurements
from fewbit_rx.ofdm.native import grid_steps
from fewbit_rx.ofdm.plan import GridPlan, plan_frame
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.ofdm.tuning import Tunings, read_tunings, tuning_file
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.frame import Grid
from fewbit_rx.runtime.diagnoses import kind_of, one_of_each_kind
from fewbit_rx.runtime.inputs.checks import choices, whole_number
from fewbit_rx.runtime.outputs import MAX_ROUNDS, UPLINK_OUTPUTS
from fewbit_rx.runtime.results import OfdmReception, UplinkReception
from fewbit_rx.runtime.slicing import ALONE, Runner, supervision
from fewbit_rx.uplink.admission import admit_schedule, read_histories, read_slots
from fewbit_rx.uplink.attempt import Attempter, Slot
from fewbit_rx.uplink.compensation import AMBIGUOUS, may_be_compensated, measure_compensation
from fewbit_rx.uplink.diagnoses import diagnose_frame
from fewbit_rx.uplink.grant_results import GrantResult, as_arrays
from fewbit_rx.uplink.grids import Grids
from fewbit_rx.uplink.outputs import FrameOutputs
from fewbit_rx.uplink.slot_decoder import Decoded, decode_slot
from fewbit_rx.uplink.slots import slot_plan
from fewbit_rx.uplink.waveforms import Waveform

NAME = "ofdm"
KEPT_HEAP_BYTES = 30 << 20
SHARED_FRAME_SAMPLES = 1 << 20  # in a smaller frame, a step is over before a thread has started
DIAGNOSED_BLOCKS = 4  # with a warning, after which a batch's further blocks are not examined


class OfdmReceiver:
    """For any ADC of 1 to 8 bits, with no model. Calls are thread-safe.

    Samples are ADC codes [B, N, S, 2] under gain control, from a frame's first cyclic prefix to
    its end; B may be left out. With encoding="linear" they have full resolution, and adc_bits
    is left out. By default the `rounds` go on while they gain.
    """

    name = NAME

    def __init__(self, tunings: Tunings, steps: GridSteps, runner: Runner) -> None:
        self._tunings, self._steps, self._runner = tunings, steps, runner
        self.version, self._coding = tunings.version, coding_steps(steps.name)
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
        adc_bits: int | None = None,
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
        _admit(
            waveform, replace(frame, subcarriers=np.sort(frame.subcarriers)), frame.users, rounds
        )
        plan = plan_frame(frame, inputs.read_modulations(modulation, frame.users))
        options = (snr_db, rounds, outputs, llr_positive)
        return self._receive(waveform, frame.subcarriers, lambda _: (plan, None), *options)

    def pusch(
        self,
        y: ArrayLike,
        *,
        adc_bits: int | None = None,
        modulation: str | Sequence[str] = "qpsk",
        encoding: str = "offset",
        snr_db: ArrayLike | None = None,
        rounds: int | None = None,
        outputs: str | Iterable[str] = "symbols,bits",
        llr_positive: int = 0,
        version: str | None = None,
        **cell: Any,
    ) -> OfdmReception:
        """Receive consecutive 5G NR slots. `cell` holds the fields of `nr.pusch.Pusch`."""
        self.check_version(version)
        pusch = read_pusch(**cell)
        waveform = Waveform.of_slots(y, adc_bits, encoding, pusch, len(pusch.dmrs_ports))
        _admit(
            waveform, pusch.grid(pusch.symbols, pusch.subcarriers), len(pusch.dmrs_ports), rounds
        )
        constellations = tuple(inputs.read_modulations(modulation, len(pusch.dmrs_ports)))

        def plan_of(later: int) -> tuple[GridPlan, Pusch]:
            slot = pusch.later(later)
            return slot_plan(slot, constellations), slot

        return self._receive(waveform, None, plan_of, snr_db, rounds, outputs, llr_positive)

    def uplink(
        self,
        y: ArrayLike | None = None,
        *,
        grants: Sequence[Mapping[str, Any]] | str,
        adc_bits: int | None = None,
        encoding: str = "offset",
        grid: ArrayLike | None = None,
        mantissa_bits: int | None = None,
        exponents: ArrayLike | None = None,
        soft_buffers: ArrayLike | None = None,
        rounds: int | None = None,
        early_stop: bool = True,
        explain: bool = True,
        snr_db: ArrayLike | None = None,
        outputs: str | Iterable[str] | None = None,
        version: str | None = None,
        **carrier: Any,
    ) -> UplinkReception:
        """Decode the grants of consecutive 5G NR slots, in at most so many rounds.

        A grant has the fields of `nr.grant.Grant`, and its `slot` in the batch. `carrier` holds
        those of `nr.carrier.Carrier`. A `grid` [B, N, 14, F] stands in place of the samples y.
        """
        self.check_version(version)
        first, given = read_slots(y, adc_bits, encoding, grid, mantissa_bits, exponents, carrier)
        blocks, antennas, _ = given.shape
        schedule = read_schedule(grants, first, blocks)
        rounds, stated = _read_rounds(rounds), inputs.read_snrs(snr_db, blocks)
        early_stop, explain = truth("early_stop", early_stop), truth("explain", explain)
        wanted = choices("outputs", outputs, UPLINK_OUTPUTS) if outputs else set()
        has_bins = isinstance(given, Grids) and given.has_bins and rounds != 0
        admit_schedule(first, schedule, antennas, rounds, wanted, has_bins)
        histories, received_in = read_histories(soft_buffers, schedule), given.decode()
        tuning = self._tunings.for_decoder(given.bits)
        across, within = self._runners(given, len(schedule))
        attempter = Attempter(
            self._steps, self._coding, tuning, given.bits, rounds, within, early_stop
        )
        decoded: dict[int, list[Decoded]] = {}

        def decode(number: int) -> None:
            own = (first.later(number), schedule[number], received_in(number), histories)
            decoded[number] = decode_slot(attempter, Slot(*own, stated[number]), wanted)

        across.run(decode, list(schedule))
        rows: dict[int, GrantResult] = {}
        warnings, allowance = list[str](), work.Allowance(work.SEARCH_WORK)
        for number, each in ((n, each) for n in schedule for each in decoded[n]):
            rows.update(zip((g.row for g in each.slot.scheduled), each.results, strict=True))
            texts = each.warnings
            if explain and each.suspects and allowance.has(work.TRIAL):
                is_alone = not any(own.crc_ok for part in decoded[number] for own in part.results)
                named = each.explain(attempter, received_in(number), is_alone, allowance)
                explain = not named
                # A wrong field also passes for phases that jump.
                texts = [t for t in texts if not named or kind_of(t) != "phase"] + named
            warnings += [text + f" (slot {number})" * (blocks > 1) for text in texts]
        arrays: dict[str, Any] = as_arrays([rows[row] for row in range(len(rows))], wanted)
        found = one_of_each_kind(warnings)
        return UplinkReception(model=NAME, version=self.version, warnings=found, **arrays)

    def check_version(self, version: str | None) -> None:
        if version not in (None, self.version, *self._tunings.replaces):
            raise VersionConflictError(
                f"version is {quoted(version)}, but the OFDM receiver is at {self.version}",
                "version",
            )

    def _runners(self, given: Waveform | Grids, frames: int) -> tuple[Runner, Runner]:
        """One for the frames, and one for the steps within each. Only one of them has helpers."""
        is_large = given.shape[1] * given.shape[2] >= SHARED_FRAME_SAMPLES
        if is_large and frames < self._runner.threads:
            return ALONE, self._runner
        return self._runner, ALONE

    def _receive(
        self,
        waveform: Waveform,
        subcarriers: Array | None,
        plan_of: Callable[[int], tuple[GridPlan, Pusch | None]],
        snr_db: object,
        rounds: int | None,
        outputs: object,
        llr_positive: object,
    ) -> OfdmReception:
        """`subcarriers` gives the caller's order, where that is not the plans' own."""
        blocks, antennas, bits = waveform.samples.blocks, waveform.samples.antennas, waveform.bits
        stated, first = inputs.read_snrs(snr_db, blocks), plan_of(0)
        rounds = _read_rounds(rounds)
        order = first[0].subcarriers if subcarriers is None else subcarriers
        out = FrameOutputs(first[0], order, blocks, antennas, outputs, llr_positive)
        samples_of, tuning = waveform.decode(), self._tunings.of(bits)
        across, within = self._runners(waveform, blocks)
        warnings: dict[int, list[str]] = {}

        def receive(block: int) -> None:
            (plan, pusch), samples = plan_of(block) if block else first, samples_of(block)
            state = engine.acquire(self._steps, plan, samples, bits, tuning, within.threads)
            found = []
            if pusch and pusch.carrier_hz is None and may_be_compensated(plan, state):
                of = partial(slot_plan, constellations=tuple(n.constellation for n in plan.layers))
                fitting, may_be_none = measure_compensation(self._steps, pusch, of, state, samples)
                if not may_be_none:
                    plan = of(pusch := replace(pusch, carrier_hz=fitting[0]))
                    state = engine.acquire(self._steps, plan, samples, bits, tuning, within.threads)
                    found = [AMBIGUOUS] * (len(fitting) > 1)
            symbols = engine.receive(self._steps, plan, state, rounds)
            if len(warnings) < DIAGNOSED_BLOCKS and (
                found := diagnose_frame(plan, state, symbols, samples, pusch) or found
            ):
                warnings[block] = [text + f" (block {block})" * (blocks > 1) for text in found]
            if (snr := stated[block]) is not None:
                symbols = measurements.limit_to_snr(self._steps, plan, state, symbols, snr)
            out.store(block, self._steps, plan, state, symbols)

        across.run(receive, range(blocks))
        batched = waveform.samples.batched
        arrays: dict[str, Any] = {name: a if batched else a[0] for name, a in out.arrays.items()}
        if "snr_db" in arrays and not batched:
            arrays["snr_db"] = arrays["snr_db"].item()
        found = one_of_each_kind(text for block in sorted(warnings) for text in warnings[block])
        return OfdmReception(model=NAME, version=self.version, warnings=found, **arrays)


def _read_rounds(rounds: object) -> int | None:
    return None if rounds is None else whole_number("rounds", rounds, MAX_ROUNDS)


def _admit(waveform: Waveform, grid: Grid, users: int, rounds: object) -> None:
    """For frames in which each user has one layer on all of the grid's ascending subcarriers."""
    if watcher := supervision.get():
        spans, samples = [slice(0, len(grid.subcarriers))] * users, waveform.samples
        cost = work.frame_cost(grid, spans, samples.antennas)
        work.admit(watcher, {cost: samples.blocks}, _read_rounds(rounds))
