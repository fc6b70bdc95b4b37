"""The noise and the ADC of each block in a call."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from fewbit_rx.phy.adc import default_step, noise_variance
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.second_opinion import HEAVY_CLIPPING, WEAK_NOISE
from fewbit_rx.runtime.inputs.checks import per_block, refuse
from fewbit_rx.runtime.manifest import SNR_GRID_DB

LOWEST_SNR_DB = -30.0  # below it, estimates would vanish; results are guesses either way
SNR_RANGE_DB = (SNR_GRID_DB[0], SNR_GRID_DB[-1])  # of one that is measured
STEP_RANGE = 1e3  # times the gain-controlled step, either way
FEW_BLOCKS = 256
# A model's own networks are trained under gain control. From 2 dB above its gain, clipping starts
# to cost P-DetNet more than the finer step gains it.
CONTROLLED_RATIO = 1.25


@dataclass(frozen=True)
class Conditions:
    """Arrays are [B]. The step is relative to gain control, so it survives clipping the SNR."""

    bits: int
    users: int
    snr_db: Array
    step_ratio: Array
    thresholds: Array | None = None  # [1, N or 1, 2, 2^b - 1]; they replace the step

    @classmethod
    def read(
        cls,
        bits: int,
        users: int,
        blocks: int,
        snr_db: object,
        step: object,
        thresholds: Array | None = None,
    ) -> "Conditions":
        if thresholds is not None:
            return replace(cls._read(bits, users, blocks, snr_db, None), thresholds=thresholds)
        if step is None and blocks <= FEW_BLOCKS and type(snr_db) in (int, float):
            return _steady(bits, users, blocks, snr_db)
        return cls._read(bits, users, blocks, snr_db, step)

    @classmethod
    def _read(
        cls, bits: int, users: int, blocks: int, snr_db: object, step: object
    ) -> "Conditions":
        snr = per_block("snr_db", snr_db, blocks)
        ratio = np.ones(blocks)
        if step is not None:
            controlled = _controlled_step(bits, users, snr)
            ratio *= read_step(step, blocks, controlled) / controlled
        clipped = np.minimum(np.maximum(snr, LOWEST_SNR_DB), SNR_GRID_DB[-1])
        return cls(bits, users, np.full(blocks, clipped, np.float32), ratio)

    @classmethod
    def estimated(
        cls, bits: int, users: int, snr_db: Array, step: Array, thresholds: Array | None = None
    ) -> "Conditions":
        """From estimated SNRs. A step of 0 stands for gain control."""
        ratio = np.where(step > 0, step / default_step(bits, users, snr_db), 1)
        return cls(bits, users, snr_db.astype(np.float32), ratio, thresholds)

    def __getitem__(self, blocks: slice | Array) -> "Conditions":
        if isinstance(blocks, slice) and blocks == slice(0, len(self.snr_db)):
            return self
        snr_db, step_ratio = self.snr_db[blocks], self.step_ratio[blocks]
        return Conditions(self.bits, self.users, snr_db, step_ratio, self.thresholds)

    def changed(self, blocks: Array, snr_db: Array, step: Array) -> "Conditions":
        """The same, but for the SNRs and the steps of some blocks."""
        own = Conditions.estimated(self.bits, self.users, snr_db, step)
        snrs_db, ratios = self.snr_db.copy(), self.step_ratio.copy()
        snrs_db[blocks], ratios[blocks] = own.snr_db, own.step_ratio
        return Conditions(self.bits, self.users, snrs_db, ratios, self.thresholds)

    def nearest_trained(self) -> "Conditions":
        """The same at the nearest SNR in the tables, for the networks that have tables."""
        snr_db = np.maximum(self.snr_db, SNR_GRID_DB[0])
        return Conditions(self.bits, self.users, snr_db, self.step_ratio, self.thresholds)

    def near_gain_control(self, ratio: float) -> Array:
        """[B]: whether the ADC is uniform, with a step within this ratio of gain control's."""
        if self.thresholds is not None or self.bits == 1:  # a sign has no gain to be off
            return np.full(len(self.snr_db), self.thresholds is None)
        return np.asarray((self.step_ratio <= ratio) & (self.step_ratio >= 1 / ratio))

    @cached_property
    def any_adc(self) -> Array:
        """[B]: whether a block needs the networks for any ADC."""
        return ~self.near_gain_control(CONTROLLED_RATIO)

    @cached_property
    def needs_any_adc(self) -> bool:
        return bool(self.any_adc.any())

    def needs_second_opinion(self, h_error_var: Array) -> Array:
        """[B]: see `phy.second_opinion`."""
        return np.asarray(h_error_var < self._weak_error_var)

    @cached_property
    def _weak_error_var(self) -> Array:
        clips = (self.step_ratio < HEAVY_CLIPPING) & (self.bits > 1)
        most = np.where(
            clips, np.inf, (WEAK_NOISE * self.step**2 / 6 - self.noise_var) / self.users
        )
        return most if self.thresholds is None else np.zeros(len(most))

    @cached_property
    def noise_var(self) -> Array:
        return noise_variance(self.snr_db).astype(np.float32)

    @cached_property
    def step(self) -> Array:
        """A sign has no gain, so at one bit it is the step that the networks were trained with."""
        ratio = 1 if self.bits == 1 else self.step_ratio
        step = ratio * default_step(self.bits, self.users, self.snr_db)
        return np.asarray(step, dtype=np.float32)


@lru_cache(maxsize=64)
def _steady(bits: int, users: int, blocks: int, snr_db: object) -> Conditions:
    """A stream repeats its conditions, and working them out takes as long as detecting a block."""
    conditions = Conditions._read(bits, users, blocks, snr_db, None)
    for array in (conditions.snr_db, conditions.step_ratio, conditions.noise_var, conditions.step):
        array.flags.writeable = False
    return conditions


def _controlled_step(bits: int, users: int, snr_db: Array) -> Array:
    return default_step(bits, users, np.maximum(snr_db, -300))


def read_step(step: object, blocks: int, controlled: Array) -> Array:
    """A stated step, which must be within reach of the gain-controlled one."""
    stated = per_block("step", step, blocks)
    if not ((stated > controlled / STEP_RANGE) & (stated < controlled * STEP_RANGE)).all():
        raise refuse(
            "step",
            f"is {stated.mean():.3g}; expected a positive value near {controlled.mean():.3g}, "
            "in units where symbols and channel entries have power 1 (not volts or counts)",
        )
    return stated


def stated_step(bits: int, users: int, blocks: int, snr_db: object, step: object) -> Array | None:
    """The step that `levels` are multiples of, or None where the call does not settle it."""
    if step is not None:
        return per_block("step", step, blocks)
    if snr_db is None:
        return None
    return _controlled_step(bits, users, per_block("snr_db", snr_db, blocks))
