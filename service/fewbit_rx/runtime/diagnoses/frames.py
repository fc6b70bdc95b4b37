"""Why an OFDM frame's result is probably wrong. The dear tests run only on a poor fit."""

from dataclasses import replace

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS
from fewbit_rx.phy.nr import detection, dmrs
from fewbit_rx.phy.nr.pusch import Pusch
from fewbit_rx.phy.ofdm.delays import delay_window
from fewbit_rx.phy.ofdm.frame import Frame
from fewbit_rx.phy.ofdm.pilots import delay_profiles, rich_symbols
from fewbit_rx.runtime.diagnoses import IQ_SWAP
from fewbit_rx.runtime.diagnoses.depth import diagnose_depth, uses_its_depth
from fewbit_rx.runtime.diagnoses.modulation import better_modulation
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.ofdm.loop import Loop

SURELY_PRESENT = 10  # a pilot's power over chance
FEWEST_TONES = 24  # on which a pilot can be told from noise
STANDS_OUT = 4.0  # standard deviations of the delays where no path can be
FAINT = 1 / 30  # of another port's power: the ADC's distortion makes such ghosts
MATCHED = 18  # power over chance, of one sequence among a thousand
MISFIT = 1.6  # a user's noise, over what the antennas show
STEEP, UNEVEN = 0.5, 0.15  # radians a symbol, that all users turn by


def diagnose_frame(loop: Loop, codes: Codes, pusch: Pusch | None, later: int) -> list[str]:
    """codes are this frame's. An NR slot comes so many `later` than the one stated."""
    if not uses_its_depth(codes):
        power, step = np.ones(1), np.median(loop.spectrum.step, keepdims=True)
        if warnings := diagnose_depth(codes, power, step, "another adc_bits"):
            return warnings
    if loop.channel.presence.min() < SURELY_PRESENT:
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


def _paths_found(profiles: Array, frame: Frame) -> tuple[Array, Array]:
    """Whether each profile has a path within the prefix's reach, [K], and its strongest's power."""
    early, late = delay_window(frame)
    inside = (np.arange(frame.fft_size) - early) % frame.fft_size <= late - early
    roots = np.cbrt(profiles)  # of sums of squares, these are nearly normal
    usual = np.median(roots[:, ~inside], axis=1)
    spread = 1.48 * np.median(abs(roots[:, ~inside] - usual[:, None]), axis=1)
    highest = roots[:, inside].max(axis=1)
    return highest > usual + STANDS_OUT * spread, highest**3


def _missing_pilot(loop: Loop, codes: Codes, pusch: Pusch | None) -> str | None:
    frame, symbols = loop.frame, rich_symbols(loop.frame)
    pilot = frame.pilot[:, symbols] * loop.turns[:, symbols, None]
    if pilot.any(axis=1).sum(axis=1).min() < FEWEST_TONES or 2 * frame.guard >= frame.fft_size:
        return _few_tones(loop, pusch)
    seen = _spectra(codes, frame, symbols, False)
    profiles = delay_profiles(seen, pilot, frame)
    found, power = _paths_found(profiles, frame)
    found |= loop.channel.presence > SURELY_PRESENT
    others = _other_ports(seen, pusch, symbols) if pusch else {}
    missing = np.flatnonzero(~found | (power < FAINT * max(others.values(), default=0)))
    if not len(missing):
        return None
    if not found.any():
        mirrored = delay_profiles(_spectra(codes, frame, symbols, True), pilot, frame)
        if _paths_found(mirrored, frame)[0].all() and mirrored.max() > 2 * profiles.max():
            return IQ_SWAP.format("the DMRS" if pusch else "the pilot")
    if pusch is None:
        return (
            f"pilot: the pilot of {_listed('user', missing)} was not found"
            f"{_at_another_delay(profiles[missing], frame.fft_size)}"
        )
    ports = np.array(pusch.dmrs_ports)[missing]
    cause = f"; {_listed('port', np.array([*others]))} carries it" if others else ""
    if not found.any() and not others:
        cause = _other_sequence(seen, pusch)
    return f"pilot: the DMRS of {_listed('port', ports)} was not found{cause}"


def _few_tones(loop: Loop, pusch: Pusch | None) -> str | None:
    """Without delays to spare, only a pilot that finds no more than chance would counts."""
    missing = np.flatnonzero(loop.channel.presence < 1.3)
    name = "DMRS" if pusch else "pilot"
    return (
        f"pilot: the {name} of {_listed('user', missing)} was not found" if len(missing) else None
    )


def _listed(noun: str, numbers: Array) -> str:
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"


def _at_another_delay(profiles: Array, size: int) -> str:
    total = profiles.sum(axis=0)
    if total.max() < 8 * np.median(total):
        return ""
    delay = (total.argmax() + size // 2) % size - size // 2
    return f"; it comes {abs(delay)} samples {'late' if delay > 0 else 'early'}"


def _other_ports(seen: Array, pusch: Pusch, symbols: Array) -> dict[int, float]:
    """The power on each port that was not stated, and has a user."""
    groups = dmrs.CDM_GROUPS[pusch.dmrs_type]
    ports = [p for p in range(2 * groups * pusch.dmrs_length) if p not in pusch.dmrs_ports]
    if not ports:
        return {}
    frame = replace(pusch, dmrs_ports=tuple(ports)).frame()
    assert frame.phases is not None
    pilot = frame.pilot[:, symbols] * frame.phases[symbols, None]
    found, power = _paths_found(delay_profiles(seen, pilot, frame), frame)
    found &= power > FAINT * power.max()
    return {port: float(power[index]) for index, port in enumerate(ports) if found[index]}


def _other_sequence(seen: Array, pusch: Pusch) -> str:
    products = detection.neighbour_products(seen, pusch)
    matches = detection.matches(products, detection.patterns_by_slot(pusch))
    if abs(own := matches[pusch.slot_number]) ** 2 > MATCHED:
        delay = np.angle(own) * pusch.fft_size / (2 * np.pi * detection.REPEAT[pusch.dmrs_type])
        return f" within the cyclic prefix; it comes about {abs(delay):.0f} samples " + (
            "late" if delay > 0 else "early"
        )
    if abs(matches).max() ** 2 > MATCHED:
        return f"; this slot has that of slot_number={abs(matches).argmax()}"
    if not pusch.transform_precoding:
        powers = abs(detection.matches(products, detection.patterns_by_identity(pusch))) ** 2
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
