"""The one likeliest reason why a frame's result is wrong."""

from dataclasses import replace

import numpy as np

from fewbit_rx.nr import dmrs
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.ofdm import diagnoses, measurements, pilot_search
from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.ofdm.reference.equalizer import phasors_of
from fewbit_rx.ofdm.state import State, Symbols
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.diagnoses import IQ_SWAP
from fewbit_rx.uplink.explain.search import other_dmrs

# A coarse ADC mixes the other ports' DMRS into an unused one. That leakage stays below this
# margin over the detection threshold, this share of a real port's power, and this SINR.
LEAKAGE_MARGIN, LEAKAGE_POWER, LEAKAGE_SINR = 4, 1 / 30, 1
SURE_MARGIN = 1.5  # users with another DMRS are learned as interference, and lift it so far
ICI_SINR = 30  # what the leakage of an offset beyond the range leaves at best
NOTHING_SENT = "nothing was sent, or too weakly to be heard"


def diagnose_frame(
    plan: GridPlan, state: State, symbols: Symbols, samples: Array, pusch: Pusch | None
) -> list[str]:
    """samples [N, S, 2] are this frame's, and `pusch` is this very slot's."""
    if found := diagnoses.diagnose_levels(plan, state, samples):
        return found
    found = _missing_pilot(plan, state, symbols, samples, pusch)
    jumps = diagnoses.diagnose_phases(plan, state, symbols, samples)
    if found or jumps or measurements.sinr(symbols).max() < ICI_SINR:
        found = diagnoses.diagnose_offset(plan, samples) or found
    # Only NR has a phase compensation to get wrong. Other radios' phases may well jump.
    return found or jumps * bool(pusch) or diagnoses.diagnose_modulation(plan, state, symbols)


def _missing_pilot(
    plan: GridPlan, state: State, found: Symbols, samples: Array, pusch: Pusch | None
) -> list[str]:
    if state.pilot_margin.min() > LEAKAGE_MARGIN:
        return []
    symbols, advance = plan.pilot_symbols[: pilot_search.SEARCHED_SYMBOLS], state.advance
    if pusch is None:  # users that train in turn each need their own symbols
        sending = plan.priors.mean[:, plan.pilot_symbols].any(axis=2)
        symbols = np.union1d(symbols, plan.pilot_symbols[sending.argmax(axis=1)])
    pilot = plan.priors.mean[:, symbols] * phasors_of(plan, state)[:, symbols, None]
    seen = pilot_search.raw_spectra(plan, samples, symbols)
    paths = pilot_search.clear_paths(seen, pilot, plan)
    power = pilot_search.power_in_reach(paths, plan, advance)
    others = _other_ports(seen, pusch, symbols, advance) if pusch else {}
    is_faint = state.pilot_margin < 1
    is_leakage = (power < LEAKAGE_POWER * max(others.values(), default=0)) | is_faint
    is_leakage &= measurements.sinr(found) < LEAKAGE_SINR
    # From leakage, the rounds can come to follow the user of another port, at a good SINR.
    is_leakage |= is_faint & bool(others)
    missing = np.flatnonzero(((power == 0) & (state.pilot_margin < SURE_MARGIN)) | is_leakage)
    if not len(missing):
        return []

    mirrored = pilot_search.raw_spectra(plan, samples, symbols, conjugate=True)
    mirrored = pilot_search.clear_paths(mirrored, pilot, plan)
    mirrored = pilot_search.power_in_reach(mirrored, plan, advance)
    if mirrored[missing].any() and mirrored.max() > pilot_search.CLEAR_LEAD * power.max():
        return [IQ_SWAP.format("the DMRS" if pusch else "the pilot")]
    all_missing = len(missing) == len(plan.layers)
    reach = plan.fft_size // (2 * dmrs.COVER_REPEAT[pusch.dmrs_type] if pusch else 2)
    # In a frame, a pilot at another delay may be another user's, on the same tones.
    is_elsewhere = pilot_search.CLEAR_LEAD * power[missing].max() < paths[missing].max()
    is_elsewhere &= bool(pusch) or all_missing
    cause = pilot_search.other_delay(paths[missing], reach) if is_elsewhere else ""
    if others and not cause:
        cause = f"{_listed('port', np.array([*others]))} carries it"
    if pusch and not cause and (cause := other_dmrs(pusch, pusch, samples)):
        missing = np.arange(len(plan.layers))  # the ports share the sequence
    if not cause and (pilot_search.holds_only_noise(seen) or (pusch and not all_missing)):
        cause = NOTHING_SENT
    if pusch:
        whose = f"the DMRS of {_listed('port', np.array(pusch.dmrs_ports)[missing])}"
        cause = cause or "no other value of one field fits, so perhaps nothing was sent"
    else:
        whose = f"the pilot of {_listed('user', missing)}"
        cause = cause or "either nothing was sent, or another pilot"
    return [f"pilot: {whose} was not found; {cause}"]


def _listed(noun: str, numbers: Array) -> str:
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"


def _other_ports(seen: Array, pusch: Pusch, symbols: Array, advance: int) -> dict[int, float]:
    """The power on each port that was not stated, and has a user."""
    every = range(dmrs.port_count(pusch.dmrs_type, pusch.dmrs_length))
    if not (ports := tuple(port for port in every if port not in pusch.dmrs_ports)):
        return {}
    frame = replace(pusch, dmrs_ports=ports).frame()
    assert frame.phases is not None
    pilot = frame.pilot[:, symbols] * frame.phases[symbols, None]
    power = pilot_search.power_in_reach(
        pilot_search.clear_paths(seen, pilot, frame), frame, advance
    )
    found = np.flatnonzero(power > LEAKAGE_POWER * power.max())
    return {ports[index]: float(power[index]) for index in found}
