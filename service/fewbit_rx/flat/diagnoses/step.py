"""Codes that spread more or less widely than the stated ADC would make them."""

import math

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.thresholds import bin_chances, uniform_thresholds
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import Conditions

TOLERANCE_DB = 1.5  # a gain that is off by so much already makes an error of -15 dB in h
# Three standard deviations of a Rayleigh entry's power. Neighbouring antennas may fade together,
# so only the root of their number counts as independent.
FADING_DB = 13.0
IDLE_SHARE = 0.1  # of the strongest user's power; a user below it may not be sending at all
LEAST_EVIDENCE = 25  # nats, by which another gain must explain the codes better
GAINS_DB = np.arange(-30, 30.1, 0.5)  # those that are tried
JUDGED_BLOCKS, JUDGED_TIMES, JUDGED_ANTENNAS = 32, 128, 64  # at most, to bound the cost


def power_offset_db(h: Array, at: Conditions, h_error_var: Array | None = None) -> float:
    """How far the power of h [B, N, K] is from 1, or 0 if fading can explain that.

    A wrong step scales an estimated channel, so this is a quick sign of one.
    """
    if at.bits == 1 and at.thresholds is None:  # a sign has no scale
        return 0.0
    missed = 0.0 if h_error_var is None else float(h_error_var[0])  # an estimate lacks that power
    offset_db = 10 * math.log10(float(np.vdot(h, h).real) / h.size + missed + 1e-20)
    # The estimator's prior takes up some of the step's error.
    return offset_db if abs(offset_db) > _tolerance_db(h) / 2 else 0.0


def diagnose_estimate(
    codes: Codes, at: Conditions, h: Array, h_error_var: Array | None, pilot: Array | None = None
) -> list[str]:
    """h was estimated with the stated ADC. The codes are those of `pilot` [K, T], or of data."""
    offset_db = power_offset_db(h, at, h_error_var)
    # An interferer strengthens the input as well, but little of it passes into h.
    return diagnose_step(codes, at, h, pilot, 2 * max(offset_db, 0)) if offset_db else []


def diagnose_step(
    codes: Codes, at: Conditions, h: Array, pilot: Array | None = None, most_db: float = math.inf
) -> list[str]:
    """Estimate the gain from the codes' histogram, and warn if it is not the stated one.

    An input more than `most_db` too strong is put down to interference instead.
    """
    if at.bits == 1 and at.thresholds is None:
        return []
    some, tolerance_db = slice(None, None, -(-len(h) // JUDGED_BLOCKS)), _tolerance_db(h)
    symbol_power = 1.0 if pilot is None else float(np.mean(abs(pilot) ** 2))
    gain_db, evidence = _likeliest_gain(codes[some], at[some], symbol_power)
    if abs(gain_db) < tolerance_db or evidence < LEAST_EVIDENCE or gain_db > most_db:
        return []
    if gain_db < 0 and _has_idle_users(h[some], tolerance_db):
        return []
    gain = 10 ** (gain_db / 20)
    if at.thresholds is None:
        step = float(at.step.mean()) / gain
        stated, remedy = "step implies", f"State the ADC's true step, about {step:.3g}, in"
    else:
        stated, remedy = "thresholds imply", f"Divide the thresholds by about {gain:.3g}, to"
    return [
        f"step: the codes show an input {abs(gain_db):.1f} dB "
        f"{'stronger' if gain_db > 0 else 'weaker'} than the {stated}, so the ADC's gain is off, "
        f"and the result with it. {remedy} units such that a user has power 1 at an antenna"
    ]


def _likeliest_gain(codes: Codes, at: Conditions, symbol_power: float) -> tuple[float, float]:
    """The gain in dB that explains the codes best, and its lead over 0 dB in nats."""
    rows = slice(None, None, -(-codes.rows.shape[1] // JUDGED_ANTENNAS))
    seen = codes.during(slice(JUDGED_TIMES)).unpacked()[:, rows]
    counts = np.stack([np.sum(seen == code, axis=2) for code in range(2**at.bits)], axis=-1)
    deviation = np.sqrt((at.users * symbol_power + at.noise_var) / 2).reshape(-1, 1, 1, 1)
    if at.thresholds is None:
        edges = uniform_thresholds(at.bits, at.step) / deviation
        counts = counts.sum(axis=1, keepdims=True)
    else:
        edges = at.thresholds[:, rows] / np.median(deviation)
        counts = counts.sum(axis=0, keepdims=True)
    scaled = edges * 10 ** (-GAINS_DB / 20).reshape(-1, 1, 1, 1, 1)
    nats = np.sum(counts * np.log(bin_chances(scaled) + 1e-9), axis=(1, 2, 3, 4))
    return float(GAINS_DB[nats.argmax()]), float(nats.max() - nats[len(GAINS_DB) // 2])


def _has_idle_users(h: Array, tolerance_db: float) -> bool:
    """Whether silent users explain a weak input: the others have power 1, so the step is right."""
    power = np.mean(abs(h) ** 2, axis=1)
    sending = power > IDLE_SHARE * power.max(axis=1, keepdims=True)
    if not sending.any():
        return False
    unit_power = power[sending].mean() > 10 ** (-tolerance_db / 10)
    return bool(unit_power and power.mean() < 10 ** (-tolerance_db / 20))


def _tolerance_db(h: Array) -> float:
    blocks, antennas, users = h.shape
    return TOLERANCE_DB + FADING_DB / math.sqrt(
        min(blocks, JUDGED_BLOCKS) * users * math.sqrt(antennas)
    )
