"""Data samples that do not fit the channel that came with them."""

import math

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.bussgang import efficiency, input_deviation
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.dequantize import dequantize
from fewbit_rx.runtime.backends.interface import Observed
from fewbit_rx.runtime.backends.linear import equalize_linearly
from fewbit_rx.runtime.diagnoses import IQ_SWAP
from fewbit_rx.runtime.diagnoses.modulation import diagnose_modulation

# How far the amplitude of h may be off, by ADC bits. One bit shows no power, so there gain
# control's stands in for it, and a block's own fading must be allowed for.
SCALE_TOLERANCE = {1: 1.6, 2: 1.25, 3: 1.25, 4: 1.25}
OTHER_CHANNEL = (
    "channel: h does not fit the samples: their signal comes from other directions. It may be of "
    "other blocks, or have its antennas in another order"
)


def diagnose_channel(
    data: Observed, h: Array, h_error_var: Array, modulation: str, any_scale: bool
) -> list[str]:
    """For a few blocks: h [B, N, K], and h_error_var [B]."""
    (blocks, antennas, users), codes, at = h.shape, data.codes, data.at
    samples = _linearized(data)
    total = np.mean(abs(samples) ** 2, axis=(1, 2)) + 1e-20
    stated = np.sum(abs(h) ** 2, axis=(1, 2)) / antennas + 1e-20
    if antennas < users + 2 or blocks * users * codes.times < 48:
        return []

    def explained(basis: Array) -> Array:
        """The share of the power, [B], that lies in these directions beyond chance."""
        inside = np.mean(abs(basis.conj().mT @ samples) ** 2, axis=(1, 2)) / total
        return np.asarray((inside - 1) * users / (antennas - users))

    basis = np.linalg.qr(h)[0]
    own, mirrored = explained(basis), explained(basis.conj()).mean()
    chance = math.sqrt(users / (antennas * (antennas - users) * codes.times * blocks))
    promised = np.mean(stated / (stated + at.noise_var + users * h_error_var) * efficiency(at.bits))
    if blocks * users * (antennas - users) >= 24 and own.mean() < 0.35 * promised:
        if mirrored > max(0.5 * promised, 3 * own.mean(), 10 * chance):
            return [IQ_SWAP.format("h")]
        if own.mean() < 0.15 * min(promised, _structure(samples, users)):
            return [OTHER_CHANNEL]
    if own.mean() < 10 * chance:
        return []
    gain = math.sqrt(np.median(np.maximum(own, chance) * total / stated))
    tolerance = SCALE_TOLERANCE[at.bits if at.thresholds is None else 1]
    tolerance *= 1 + 1.5 / math.sqrt(blocks * users * codes.times)
    if not 1 / tolerance < gain < tolerance:
        warning = (
            f"scale: h is at the wrong scale, {1 / gain:.2g} times what the samples show. Multiply "
            f"it by about {gain:.2g}: its entries should have mean power 1"
        )
        return [] if any_scale else [warning]
    values = equalize_linearly(data, h, h_error_var, CONSTELLATIONS[modulation]).values
    return diagnose_modulation(values, modulation, h, at)


def _linearized(data: Observed) -> Array:
    codes, at, shape = data.codes, data.at, data.codes.rows.shape[:2]
    power = np.repeat(_input_power(data)[:, None], shape[1], axis=1).astype(np.float32)
    mean = np.zeros((*shape, codes.times), "c8")
    return dequantize(codes.unpacked(), at.bits, at.step, mean, power, at.thresholds).samples


def _input_power(data: Observed) -> Array:
    """At one antenna, [B]."""
    at = data.at
    if at.bits == 1 or at.thresholds is not None:
        return np.asarray(at.users + at.noise_var)
    return np.asarray(2 * (input_deviation(data.codes.unpacked(), at.bits) * at.step) ** 2)


def _structure(samples: Array, users: int) -> float:
    """The share of the power that K directions explain, on times that did not choose them."""
    antennas, half = samples.shape[1], samples.shape[2] // 2
    if half <= users:
        return -1.0
    basis = np.linalg.svd(samples[:, :, :half], full_matrices=False)[0][:, :, :users]
    later = samples[:, :, half:]
    inside = np.mean(abs(basis.conj().mT @ later) ** 2) / (np.mean(abs(later) ** 2) + 1e-20)
    share = float((inside - 1) * users / (antennas - users))
    return share if share > 0.1 else -1.0
