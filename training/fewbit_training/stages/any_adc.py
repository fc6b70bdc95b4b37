"""Scenes for the networks that take any ADC: every size, resolution, gain and set of thresholds."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fewbit_rx import kernels
from fewbit_rx.phy.adc import default_step, noise_variance
from fewbit_rx.phy.arrays import Array, complex_normal
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.full_ep import ChannelPosterior, full_ep
from fewbit_rx.phy.pilots import dft_pilot, pilot_matrix
from fewbit_rx.phy.thresholds import uniform_thresholds
from fewbit_rx.runtime.backends.choice import obstacle
from fewbit_rx.runtime.backends.native import kernel_full_ep
from fewbit_rx.runtime.inputs.samples import MAX_ANTENNAS
from fewbit_rx.runtime.manifest import SNR_GRID_DB
from fewbit_rx.runtime.sessions import CPU_PROVIDER
from fewbit_rx.sim.flat import transmit
from fewbit_training.channels import spread_power, training_mix
from fewbit_training.stages.batches import Adc, tensor
from fewbit_training.stages.scenes import Scene, log_uniform, random_pilot

GAIN_RANGE_DB = 12.0  # either way from gain control's
FLAW_SHARE = 0.2  # of the links, for each of the three ways in which an ADC is not uniform
MIXED_SHARE = 0.25  # of the links, whose antennas differ in resolution
# A small array behind a high gain is by far the hardest case, and a rare one among all links.
# With under 1% of the batches, the detector made ten times EP's errors there.
CLIPPED_SHARE = 0.35
FEWEST_BLOCKS, MOST_BLOCKS = 4, 96


def draw_thresholds(
    rng: np.random.Generator, bits: int, users: int, antennas: int, snr_db: Array, mixed: bool
) -> Array:
    """[B, N or 1, 2, 2^b - 1]: a uniform ADC at any gain, with up to three kinds of flaw.

    If it is `mixed`, some antennas have fewer bits.
    """
    per_block = (len(snr_db), 1, 1, 1)
    deviation = np.sqrt((users + noise_variance(snr_db)) / 2).reshape(per_block)
    thresholds = uniform_thresholds(bits, default_step(bits, users, snr_db))
    companded, own_gains, offset = rng.random(3) < FLAW_SHARE
    gain_db = rng.uniform(-GAIN_RANGE_DB, GAIN_RANGE_DB, per_block)
    if companded or own_gains or offset or mixed:
        gain_db *= rng.random(per_block) ** 2  # such ADCs mostly have a gain control that works
    if companded:
        power = rng.uniform(0.8, 1.6, per_block)
        thresholds = np.sign(thresholds) * deviation * abs(thresholds / deviation) ** power
    if own_gains:
        spread_db = rng.uniform(0, 5, per_block)
        gain_db = gain_db + spread_db * rng.standard_normal((len(snr_db), antennas, 1, 1))
    thresholds = thresholds * 10 ** (-gain_db / 20)
    if offset or (bits == 1 and (companded or own_gains)):
        # Each comparator has its own error, or a DC offset moves all of an ADC's alike.
        comparators = thresholds.shape[-1] if rng.random() < 0.6 else 1
        errors = rng.standard_normal((len(snr_db), antennas, 2, comparators))
        thresholds = np.sort(thresholds + deviation * rng.uniform(0, 0.8, per_block) * errors)
    if mixed:
        thresholds = _coarsen(rng, thresholds, bits, antennas)
    return np.asarray(thresholds, np.float32)


def _coarsen(rng: np.random.Generator, thresholds: Array, bits: int, antennas: int) -> Array:
    """Give some of each block's antennas fewer bits, by leaving comparators out."""
    dropped_bits = int(rng.choice([bits - 1, int(rng.integers(1, bits))]))
    blocks, stride = len(thresholds), 2**dropped_bits
    kept = np.arange(1, 2**bits) % stride == 0
    coarse = rng.random((blocks, antennas, 1, 1)) < rng.uniform(0.2, 0.95, (blocks, 1, 1, 1))
    return np.sort(np.where(coarse & ~kept, np.inf, thresholds))


def _any_link(
    rng: np.random.Generator, users: int, modulation: str, rows: int
) -> tuple[Array, Adc]:
    """Channels [B, N, K] of the broad mix, with B·N near `rows`, and any ADC."""
    mixed = rng.random() < MIXED_SHARE
    bits = int(rng.choice([2, 3, 3, 4, 4, 4]) if mixed else rng.choice([1, 1, 1, 2, 2, 3, 3, 4, 4]))
    # Antennas for each user, at which errors are rare but not absent.
    missing_bits = 4 - ((bits + 1) / 2 if mixed else bits)
    usual = 2 ** (CONSTELLATIONS[modulation].bits_per_axis * 0.75 + missing_bits * 0.6)
    if rng.random() < 0.8:
        antennas = log_uniform(rng, users * max(1.2, usual / 2), users * usual * 2.5)
    else:
        antennas = log_uniform(rng, users, MAX_ANTENNAS)
    antennas = min(antennas, MAX_ANTENNAS)
    blocks = int(np.clip(rows // antennas, FEWEST_BLOCKS, MOST_BLOCKS))
    # A large array errs only at low SNR, and LLRs are calibrated only where there are errors.
    share = rng.random(blocks) ** np.clip(antennas / (users * usual) / 2, 0.8, 2.5)
    snr_db = (44 * share - 12).clip(SNR_GRID_DB[0], SNR_GRID_DB[-1])
    adc = Adc(bits, users, snr_db, draw_thresholds(rng, bits, users, antennas, snr_db, mixed))
    return _channels(rng, blocks, antennas, users, 0.25), adc


def _clipped_link(
    rng: np.random.Generator, users: int, modulation: str, rows: int
) -> tuple[Array, Adc]:
    """The same, for a uniform ADC whose gain is high, on an array with few antennas to spare."""
    bits, depth = int(rng.choice([2, 3, 3, 4, 4, 4])), CONSTELLATIONS[modulation].bits_per_axis
    fewest = users * 1.35 ** (depth - 0.8 + (4 - bits) * 0.7)
    antennas = log_uniform(rng, fewest, 2.2 * fewest)
    blocks = int(np.clip(rows // antennas, FEWEST_BLOCKS, MOST_BLOCKS))
    snr_db = rng.uniform(6 * depth - 7, 4 * depth + 16, blocks)
    step = default_step(bits, users, snr_db) * 10 ** (-rng.uniform(4, GAIN_RANGE_DB, blocks) / 20)
    adc = Adc(bits, users, snr_db, uniform_thresholds(bits, step))
    return _channels(rng, blocks, antennas, users, 0.65), adc


def _channels(
    rng: np.random.Generator, blocks: int, antennas: int, users: int, rayleigh_share: float
) -> Array:
    """The broad mix, with a further share of Rayleigh channels whose users are nearly equal."""
    spread_db = rng.uniform(-2, 4, blocks).clip(0)
    rayleigh = spread_power(rng, complex_normal(rng, blocks, antennas, users), spread_db)
    chosen = rng.random((blocks, 1, 1)) < rayleigh_share
    return np.where(chosen, rayleigh, training_mix(rng, blocks, antennas, users))


class AnyFrontEnd:
    """The EP estimator behind any ADC. It stands in for a model's own FrontEnd."""

    users = 8  # the middle of their range

    def __init__(self, clipped_share: float = CLIPPED_SHARE) -> None:
        self.clipped_share = clipped_share
        self._full_ep: Callable[..., ChannelPosterior] = full_ep
        if not obstacle(CPU_PROVIDER):
            self._full_ep = partial(kernel_full_ep, kernels.load())

    def draw(
        self, rng: np.random.Generator, modulation: str, data_symbols: int, samples: int
    ) -> Scene:
        """A batch of about `samples` real data samples, with one size and one resolution."""
        users = log_uniform(rng, *((3, 18) if rng.random() < 0.85 else (1, 32)))
        pilot = random_pilot(rng, users) if rng.random() < 0.2 else dft_pilot(users)
        draw_link = _clipped_link if rng.random() < self.clipped_share else _any_link
        h, adc = draw_link(rng, users, modulation, samples // (2 * max(data_symbols, users)))
        sent = transmit(
            rng,
            h,
            pilot,
            adc_bits=adc.bits,
            snr_db=adc.snr_db,
            modulation=modulation,
            data_symbols=data_symbols,
            thresholds=adc.thresholds,
        )
        bounds = (bound.numpy() for bound in adc.estimator_bounds(sent.y_pilot))
        found = self._full_ep(pilot_matrix(pilot), *bounds, adc.noise_var.numpy(), False)
        return Scene(sent, adc, pilot, tensor(found.h), tensor(found.h_error_var))
