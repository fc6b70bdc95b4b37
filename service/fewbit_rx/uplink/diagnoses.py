"""Why an OFDM frame's result is probably wrong. The dear tests run only on a poor fit."""

from dataclasses import replace

import numpy as np

from fewbit_rx.nr import dmrs
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.ofdm.delays import delay_window
from fewbit_rx.ofdm.loop import Loop
from fewbit_rx.ofdm.pilots import delay_profiles, rich_symbols
from fewbit_rx.ofdm.presence import STANDS_OUT
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS
from fewbit_rx.phy.frame import Frame
from fewbit_rx.runtime.diagnoses import IQ_SWAP
from fewbit_rx.runtime.diagnoses.depth import diagnose_depth, uses_its_depth
from fewbit_rx.runtime.diagnoses.modulation import better_modulation
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.uplink import dmrs_search

GHOSTLY = 2  # power over chance, that the ADC's distortion may give a port that nobody uses
FAINT = 1 / 30  # of another port's power, below which a port is such a ghost
MATCHED = 18  # power over chance, of one sequence among a thousand
MISFIT = 1.6  # a user's noise, over what the antennas show
STEEP, UNEVEN = 0.5, 0.15  # radians a symbol, that all users turn by


def diagnose_frame(loop: Loop, codes: Codes, pusch: Pusch | None, later: int) -> list[str]:
    """codes are this frame's. An NR slot comes so many `later` than the one stated."""
    if not uses_its_depth(codes):
        power, step = np.ones(1), np.median(loop.spectrum.step, keepdims=True)
        if warnings := diagnose_depth(codes, power, step, "another adc_bits"):
            return warnings
    if not loop.channel.presence.beyond(GHOSTLY).all():
        if pusch:
            pusch = replace(pusch, slot_number=(pusch.slot_number + later) % pusch.slots_per_frame)
        if warning := _missing_pilot(loop, codes, pusch):
            return [warning]
    return _phase_jumps(loop) * bool(pusch) or _other_modulation(loop)


def _spectra(codes: Codes, frame: Frame, symbols: Array, conjugate: bool) -> Array:
    """[N, P, F]. Those of the loop will not do: it has pulled them towards what was stated."""
    levels = frame.windows(codes.unpacked()[0])[:, symbols] - np.float32(2**codes.bits - 1) / 2
    samples = levels[..., 0] + (-1j if conjugate else 1j) * levels[..., 1]
    return np.take(np.fft.fft(samples, norm="ortho"), frame.subcarriers, axis=2)


def _paths_found(seen: Array, pilot: Array, frame: Frame) -> tuple[Array, Array]:
    """Whether each pilot finds a path within the prefix's reach, [K], and the strongest's power.

    Chance is what the same pilot finds with its signs scrambled.
    """
    early, late = delay_window(frame)
    inside = (np.arange(frame.fft_size) - early) % frame.fft_size <= late - early
    strongest = delay_profiles(seen, pilot, frame)[:, inside].max(axis=1)
    signs = 1 - 2 * np.random.default_rng(0).integers(2, size=(2, pilot.shape[2]), dtype="i1")
    # Cube roots of sums of squares are nearly normal.
    chance = np.cbrt(np.hstack([delay_profiles(seen, pilot * each, frame) for each in signs]))
    return np.cbrt(strongest) > chance.mean(axis=1) + STANDS_OUT * chance.std(axis=1), strongest


def _missing_pilot(loop: Loop, codes: Codes, pusch: Pusch | None) -> str | None:
    frame, symbols, presence = loop.frame, rich_symbols(loop.frame), loop.channel.presence
    pilot, seen = loop.arriving_pilot, _spectra(codes, frame, symbols, False)
    found, power = _paths_found(seen, pilot, frame)
    found |= presence.beyond(1.1)
    others = _other_ports(seen, pusch, symbols) if pusch else {}
    missing = np.flatnonzero(~found | (power < FAINT * max(others.values(), default=0)))
    if not len(missing):
        return None
    mirrored, mirrored_power = _paths_found(_spectra(codes, frame, symbols, True), pilot, frame)
    if mirrored[missing].any() and mirrored_power.max() > 2 * power.max():
        return IQ_SWAP.format("the DMRS" if pusch else "the pilot")
    reach = frame.fft_size // (2 * dmrs_search.REPEAT[pusch.dmrs_type] if pusch else 2)
    cause = _at_another_delay(delay_profiles(seen, pilot[missing], frame).sum(axis=0), reach)
    if pusch is None:
        cause *= len(missing) == frame.users  # or it may be another user's, on the same tones
        return f"pilot: the pilot of {_listed('user', missing)} was not found{cause}"
    if others and not cause:
        cause = f"; {_listed('port', np.array([*others]))} carries it"
    cause = cause or _other_sequence(seen, pusch)
    ports = np.array(pusch.dmrs_ports)[missing]
    return f"pilot: the DMRS of {_listed('port', ports)} was not found{cause}"


def _listed(noun: str, numbers: Array) -> str:
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"


def _at_another_delay(profile: Array, reach: int) -> str:
    """Beyond `reach`, a pilot's aliases and its partners on the same tones would pass for it."""
    delays = np.arange(-reach + 1, reach + 1)
    delay = delays[profile[delays].argmax()]
    if profile[delay] < max(8 * np.median(profile), profile.max() / 4) or abs(delay) == reach:
        return ""
    return f"; it comes {abs(delay)} samples {'late' if delay > 0 else 'early'}"


def _other_ports(seen: Array, pusch: Pusch, symbols: Array) -> dict[int, float]:
    """The power on each port that was not stated, and has a user."""
    groups = dmrs.CDM_GROUPS[pusch.dmrs_type]
    ports = [p for p in range(2 * groups * pusch.dmrs_length) if p not in pusch.dmrs_ports]
    if not ports:
        return {}
    frame = replace(pusch, dmrs_ports=tuple(ports)).frame()
    assert frame.phases is not None
    found, power = _paths_found(seen, frame.pilot[:, symbols] * frame.phases[symbols, None], frame)
    found &= power > FAINT * power.max()
    return {port: float(power[index]) for index, port in enumerate(ports) if found[index]}


def _other_sequence(seen: Array, pusch: Pusch) -> str:
    products = dmrs_search.neighbour_products(seen, pusch)
    matches = dmrs_search.matches(products, dmrs_search.patterns_by_slot(pusch))
    if abs(matches[pusch.slot_number]) ** 2 > MATCHED:
        return ", though other users' is"
    if abs(matches).max() ** 2 > MATCHED:
        return f"; this slot has that of slot_number={abs(matches).argmax()}"
    if not pusch.transform_precoding:
        powers = abs(dmrs_search.matches(products, dmrs_search.patterns_by_identity(pusch))) ** 2
        if powers.max() > MATCHED:
            field = "cell_id" if pusch.dmrs_scrambling_id == pusch.cell_id else "dmrs_scrambling_id"
            return f"; this slot has that of {field}={powers.argmax()}"
    return ", nor that of another slot_number or cell_id alone"


def _phase_jumps(loop: Loop) -> list[str]:
    """Each user has an oscillator of its own, so what all do alike is the phase compensation."""
    heard = loop.sinr_db() > 3
    if len(loop.frame.starts) < 3 or not heard.any():
        return []
    turns = np.diff(loop.phases[heard], axis=1)
    if abs(turns.mean(axis=1)).min() < STEEP and turns.std(axis=1).min() < UNEVEN:
        return []
    return [
        "phase: every user's phase jumps from symbol to symbol, as it does when carrier_hz is not "
        "the frequency that the users compensate for"
    ]


def _other_modulation(loop: Loop) -> list[str]:
    for user in np.flatnonzero(loop.misfit > MISFIT).tolist():
        stated, values = loop.constellations[user].name, loop.soft.values[user]
        values = values[loop.frame.data_mask][None, :4096]
        if best := better_modulation(values, stated, OFDM_CONSTELLATIONS):
            return [f"modulation: the symbols of user {user} fit {best}, not {stated}"]
    return []
