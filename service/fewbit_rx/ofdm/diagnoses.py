"""Why an OFDM frame's result is probably wrong: its levels, phases or modulation."""

import numpy as np

from fewbit_rx.ofdm import measurements
from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.ofdm.received import Received, ResourceGrid
from fewbit_rx.ofdm.reference.phases import WIDEST_OFFSET
from fewbit_rx.ofdm.state import State, Symbols
from fewbit_rx.phy.arrays import average, from_pairs
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS
from fewbit_rx.phy.statistics.false_alarms import normal_threshold, power_threshold
from fewbit_rx.runtime.diagnoses.depth import diagnose_depth, uses_its_depth
from fewbit_rx.runtime.diagnoses.modulation import better_modulation
from fewbit_rx.runtime.inputs.codes import Codes

FALSE_ALARM = 1e-6
JUDGED_VALUES = 1 << 13  # of the samples; a share of them is then known within a percent
# Under gain control a third of the 2-bit codes lie at the ends, and of a sine wave's, half.
CLIPPED_CODES, CLIPPED_VALUES = 2 / 3, 0.05
DOMINANT_DC = 2  # its power over that of the rest of the codes
FEWEST_FOR_A_MEAN = 16  # samples of an antenna
LEAST_SWING = 0.5  # of a step: a signal with a smaller deviation seldom crosses a threshold
JUDGED_ANTENNAS = 8
HEARD_SINR = 2  # from which a phase is followed
STEEP, UNEVEN = 0.5, 0.15  # radians a symbol: oscillators within range turn and wander less
GAIN_STEP = 0.1  # in the log of an amplitude, from one symbol to the next
STRAIGHT = 0.8  # the mean phasor of four times the turns, from which they are one ramp
MISFIT = 1.6  # a layer's noise over what the antennas show, from which its modulation is tested
JUDGED_SYMBOLS = 4096


def diagnose_levels(plan: GridPlan, state: State, samples: Received) -> list[str]:
    """What is wrong with the range of samples [N, S, 2], whatever they carry."""
    if isinstance(samples, ResourceGrid):
        return []
    bits, sent = state.adc_bits, samples[:, plan.first_sample : plan.end]
    times = np.arange(plan.first_sample, plan.end, 1 + sent.size // JUDGED_VALUES | 1)
    some = samples.take(times, axis=1).astype(np.float32)
    low, high = some.min(), some.max()
    at_ends = np.count_nonzero((some == low) | (some == high)) / some.size
    if bits is not None and low < high:
        levels = from_pairs(some - (2**bits - 1) / 2)
        centres = average(levels, 1)
        offset = np.vdot(centres, centres).real / (2 * centres.size)
        swing = np.vdot(levels, levels).real / some.size - offset
        if (
            offset > DOMINANT_DC * swing
            and swing < LEAST_SWING**2
            and len(times) > FEWEST_FOR_A_MEAN
        ):
            return [
                "dc: a DC offset has taken the ADC's range, so the signal seldom changes a code; "
                "remove the offset ahead of the ADC"
            ]
    share = CLIPPED_VALUES if bits is None else CLIPPED_CODES
    chance = normal_threshold(FALSE_ALARM) * np.sqrt(share * (1 - share) / some.size)
    if share + chance < at_ends < 1:
        return [
            f"clipping: {at_ends:.0%} of the samples lie on their two outermost levels, so they "
            "were clipped; lower the gain"
        ]
    if bits is None or uses_its_depth(whole := Codes.of(sent[None], bits)):
        return []
    step = np.median(state.step, keepdims=True)
    return diagnose_depth(whole, np.ones(1), step, "another adc_bits")


def prefix_offset(plan: GridPlan, samples: Received) -> float | None:
    """The carrier offset that the prefixes show, in spacings from -0.5 to 0.5, if they show one.

    It is what the plan's own offset leaves.
    This is the estimator of van de Beek et al., IEEE Trans. Signal Process. 45, 1997.
    """
    if isinstance(samples, ResourceGrid):
        return None
    places = (plan.starts[plan.prefixes > 0, None] - 1 - np.arange(plan.guard)).ravel()
    some = samples[:: 1 + len(samples) // JUDGED_ANTENNAS]
    if not len(places := places[:: 1 + len(places) // JUDGED_VALUES]):
        return None
    prefix, tail = (some[:, at].astype(float) @ [1, 1j] for at in (places, places + plan.fft_size))
    products = (tail - average(tail, 1)[:, None]) * (prefix - average(prefix, 1)[:, None]).conj()
    products = products.sum(axis=0) / (abs(products).max() or 1)
    # Neighbouring samples are alike where the subcarriers fill only part of the FFT.
    chance = np.vdot(products, products).real * plan.fft_size / plan.shape[2]
    clear = abs(products.sum()) ** 2 > chance * power_threshold(1, FALSE_ALARM)
    left = products.sum() * np.exp(-2j * np.pi * plan.carrier_offset)
    return float(np.angle(left) / (2 * np.pi)) if clear else None


def diagnose_offset(plan: GridPlan, samples: Received) -> list[str]:
    if (offset := prefix_offset(plan, samples)) is None or abs(offset) <= WIDEST_OFFSET:
        return []
    return [
        f"cfo: the cyclic prefixes show a carrier offset of {offset:+.2f} subcarrier spacings, "
        f"give or take whole ones; at most {WIDEST_OFFSET} is followed"
    ]


def diagnose_phases(plan: GridPlan, state: State, symbols: Symbols, samples: Received) -> list[str]:
    """Each user has an oscillator of its own, so what all do alike has another cause."""
    turns = []
    for user in sorted({*plan.users[measurements.sinr(symbols) > HEARD_SINR].tolist()}):
        active, gains = plan.active_symbols[user], state.gains[plan.users == user][0]
        # A step of the gain brings a jump of its own.
        is_level = abs(np.diff(np.log(gains[active]))) < GAIN_STEP
        if len(own := np.diff(state.phases[user, active])[is_level]) > 1:
            if abs(own).max() <= UNEVEN:
                return []
            turns.append(own)
    is_steep = all(abs(average(own)) > STEEP for own in turns)
    if not turns or not (is_steep or all(own.std() > UNEVEN for own in turns)):
        return []
    ramp, offset = average(np.exp(4j * np.concatenate(turns))), prefix_offset(plan, samples)
    if abs(ramp) > STRAIGHT and offset is not None:
        expected = 2 * np.pi * offset * average(np.diff(plan.times))
        if max(abs(np.concatenate(turns) - expected)) < STEEP:
            return []
        return [
            "phase: every user's phase turns from symbol to symbol, but not within a symbol, as it "
            "does when carrier_hz is not the frequency that the users compensate for"
        ]
    return ["phase: every user's phase jumps from symbol to symbol"]


def diagnose_modulation(plan: GridPlan, state: State, symbols: Symbols) -> list[str]:
    for number in np.flatnonzero(state.noise_scale * symbols.calibration > MISFIT).tolist():
        layer = plan.layers[number]
        values = plan.of_layer(number, symbols.values)[layer.data_mask][None, :JUDGED_SYMBOLS]
        stated = layer.constellation.name
        if best := better_modulation(values, stated, OFDM_CONSTELLATIONS):
            return [f"modulation: the symbols of user {layer.user} fit {best}, not {stated}"]
    return []
