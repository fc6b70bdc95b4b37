"""Most slots decode behind a cheap receiver, so it goes first: in one call, without a plan."""

import math
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fewbit_rx import kernels
from fewbit_rx.kernels.ofdm_interface import HeldPlan
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.coding import soft_buffer
from fewbit_rx.nr.fields import changed
from fewbit_rx.nr.grant import Grant
from fewbit_rx.nr.mcs import LONG_CRC
from fewbit_rx.nr.numerology import SYMBOLS
from fewbit_rx.nr.schedule import ScheduledGrant
from fewbit_rx.ofdm import engine
from fewbit_rx.ofdm.measurements import SINR_RANGE
from fewbit_rx.ofdm.native import KernelGridSteps, as_kernel_samples, held_fft
from fewbit_rx.ofdm.received import ResourceGrid
from fewbit_rx.ofdm.reference.front_end import adc_tables
from fewbit_rx.phy.arrays import TINY, Array
from fewbit_rx.uplink import still
from fewbit_rx.uplink.attempt import Attempter, Slot
from fewbit_rx.uplink.compensation import FELT_TURN
from fewbit_rx.uplink.grant_results import EMPTY, LEAST_POWER, GrantResult
from fewbit_rx.uplink.grids import apart
from fewbit_rx.uplink.slots import schedule_plan
from fewbit_rx.uplink.still import Allocation, Figures, Place, Spectrum, StillGrant, Timing

OUTPUTS = frozenset({"soft_buffers", "combined", "antenna_db"})  # the others need the full receiver
KEPT_CARRIERS = 160  # one for each slot of two frames at 120 kHz
NO_WORDS = np.zeros((0, 0), np.int16)
FIGURES = len(Figures._fields)


class FirstAttempt(NamedTuple):
    decoded: Sequence[ScheduledGrant]
    results: list[GrantResult]
    left: Sequence[ScheduledGrant]  # for the full receiver


def first_attempt(attempter: Attempter, slot: Slot, outputs: Collection[str]) -> FirstAttempt:
    """In a grid each group of PRBs stands alone. An ADC mixes them, so there all must decode."""
    nothing, received = FirstAttempt((), [], slot.scheduled), slot.received
    if not (attempter.early_stop and slot.snr_db is None and OUTPUTS.issuperset(outputs)):
        return nothing
    is_grid, groups, left = isinstance(received, ResourceGrid), [], list[ScheduledGrant]()
    allocations, tried = list[Allocation](), list[ScheduledGrant]()
    for group in apart(slot.scheduled):
        if (place := _place(group, slot)) is None:
            left += group
            continue
        keep = "soft_buffers" in outputs
        allocations.append((place, [_grant(len(tried) + n, g, keep) for n, g in enumerate(group)]))
        groups.append(group)
        tried += group
    if not tried or (left and not is_grid):
        return nothing
    longest = max(each.codeword.tb_size for each in tried) // 8 + LONG_CRC // 8
    blocks = np.empty((len(tried), longest), np.uint8)
    figures = np.empty((len(tried), FIGURES + len(received)), np.float32)
    passed = _receive(attempter, slot, allocations, blocks, figures)
    if not any(passed) or (not is_grid and _may_be_compensated(slot.carrier, figures)):
        return nothing
    decoded, results, measured = list[ScheduledGrant](), [], figures[:, :FIGURES].tolist()
    for group, (_, grants), holds in zip(groups, allocations, passed, strict=True):
        (decoded if holds else left).extend(group)
        for each, own in zip(group, grants, strict=True) if holds else ():
            powers = figures[own.row, FIGURES:] if "antenna_db" in outputs else None
            found = (Figures(*measured[own.row]), blocks[own.row], own.words, powers)
            results.append(_result(slot.carrier, each, *found))
    return FirstAttempt(decoded, results, sorted(left))


def _place(group: Sequence[ScheduledGrant], slot: Slot) -> Place | None:
    """That of grants that share it, if the cheap receiver takes them all."""
    places = {None if row in slot.histories else _own_place(own.grant) for row, own in group}
    if (place := places.pop()) is None or places:
        return None
    ports = [port for each in group for port in each.codeword.grant.dmrs_ports]
    shows_noise = len(place.positions) > 1 or len(ports) < still.REPEAT * place.dmrs_length
    return place if shows_noise and len({*ports}) == len(ports) else None


def _own_place(grant: Grant) -> Place | None:
    is_plain = grant.dmrs_type == 1 and grant.cdm_groups_without_data == 2
    if not is_plain or grant.transform_precoding or grant.dmrs_r16 or any(grant.control_bits):
        return None
    return Place(
        *(grant.first_prb, grant.prbs, grant.first_symbol, grant.symbol_count),
        grant.dmrs_symbol_numbers[:: grant.dmrs_length],
        *(grant.dmrs_length, grant.dmrs_identity(0), grant.n_scid),
    )


def _grant(row: int, scheduled: ScheduledGrant, keeps_words: bool) -> StillGrant:
    codeword = scheduled.codeword
    sent = codeword.transmission_on(codeword.elements)
    parts = sent.segmentation
    size = sent.columns * parts.lifting
    words = np.empty((parts.count, size), np.int16) if keeps_words else NO_WORDS
    ports, polynomial = codeword.grant.dmrs_ports, parts.crc.polynomial
    return StillGrant(row, ports, codeword.seed, sent.code, size, polynomial, words)


def _receive(
    attempter: Attempter, slot: Slot, allocations: list[Allocation], blocks: Array, figures: Array
) -> list[bool]:
    """Which of the allocations have decoded."""
    carrier = _any_cell(slot.carrier)
    steps, received, timing = attempter.steps, slot.received, _timing(carrier)
    out = blocks, figures, attempter.rounds != 0  # without rounds, the receiver is a linear one
    if isinstance(steps, KernelGridSteps):
        code, threads = steps.kernels, attempter.runner.threads
        if isinstance(received, ResourceGrid):
            return code.still_grid(timing, allocations, received.values, *out, threads)
        bits, (plan, advances) = attempter.adc_bits, _front_end(code, carrier)
        samples = as_kernel_samples(received, bits), bits or 0, advances, adc_tables(bits or 1)
        return code.still_samples(timing, allocations, plan, *samples, *out, threads)
    if isinstance(received, ResourceGrid):
        grid = received.values
        power = float(np.vdot(grid, grid).real) / (len(grid) * SYMBOLS * timing.fft_size)
        spectrum = Spectrum(grid, power)
        return [still.receive(timing, each, spectrum, *out) for each in allocations]
    whole = schedule_plan(slot.carrier, slot.codewords)
    state = steps.allocate(whole, len(received), attempter.adc_bits, attempter.tuning)
    engine.observe(steps, whole, state, received, whole.usual_advance)
    units = state.step.min() / state.step
    grid = np.zeros((len(units), SYMBOLS, len(slot.carrier.whole_grid().subcarriers)), "c8")
    grid[..., whole.subcarriers - slot.carrier.first_bin] = state.grid * units[:, None, None]
    spectrum = Spectrum(grid, float(np.mean(units**2)), attempter.adc_bits is not None)
    found = (still.receive(timing, each, spectrum, *out) for each in allocations)
    return [all(found)] * len(allocations)


def _any_cell(carrier: Carrier) -> Carrier:
    """Cells that differ only in their identity share what is kept for a carrier."""
    return changed(carrier, cell_id=0)


@lru_cache(KEPT_CARRIERS)
def _timing(carrier: Carrier) -> Timing:
    grid = carrier.grid(slice(None), np.arange(1))
    numbers = (carrier.carrier_prbs, carrier.fft_size, carrier.slot_number, carrier.first_crb)
    return Timing(*numbers, grid.times.astype(np.float32), grid.known_phases)


@lru_cache(KEPT_CARRIERS)
def _front_end(code: kernels.Kernels, carrier: Carrier) -> tuple[HeldPlan, Array]:
    grid = carrier.whole_grid()
    fft, advance = held_fft(code, grid.fft_size), grid.usual_advance
    plan = code.carrier_plan(fft, advance, grid.carrier_offset, grid.subcarriers, grid.starts)
    return plan, np.full(SYMBOLS, advance)


def _may_be_compensated(carrier: Carrier, figures: Array) -> bool:
    """A phase compensation that was left out may pass for an offset of all users."""
    if carrier.carrier_hz is not None:
        return False
    times, offsets = _timing(_any_cell(carrier)).times, figures[:, Figures._fields.index("offset")]
    return bool(abs(offsets).min() * (times[1] - times[0]) > FELT_TURN)


def _result(
    carrier: Carrier,
    scheduled: ScheduledGrant,
    figures: Figures,
    block: Array,
    words: Array,
    powers: Array | None,
) -> GrantResult:
    codeword, spacing_hz = scheduled.codeword, 1e3 * carrier.subcarrier_spacing_khz
    parts = codeword.segmentation
    assert parts is not None
    shares = None if powers is None else np.maximum(powers / (powers.mean() + TINY), LEAST_POWER)
    return GrantResult(
        crc_ok=True,
        tb_size=parts.size,
        transport_blocks=block[: parts.size // 8],
        present=True,
        sinr_db=10 * math.log10(min(max(figures.sinr, SINR_RANGE[0]), SINR_RANGE[1])),
        power_db=10 * math.log10(max(figures.power, LEAST_POWER)),
        cfo_hz=figures.offset / math.tau * spacing_hz + carrier.carrier_offset_hz,
        timing_us=-1e6 * figures.turn / (math.tau * spacing_hz),
        soft_buffers=soft_buffer.pack(codeword.grant.rnti, parts, words) if words.size else EMPTY,
        antenna_db=EMPTY if shares is None else 10 * np.log10(shares),
    )
