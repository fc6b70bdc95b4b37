"""What the receiver asks of a back end. Each call covers one slice of checked input.

A slice runs on the networks for any ADC if any of its blocks needs them, so the receiver cuts its
slices where that changes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

from fewbit_rx.phy.adc import bin_bounds
from fewbit_rx.phy.arrays import Array, pairs_to_rows
from fewbit_rx.phy.full_ep import ChannelPosterior
from fewbit_rx.phy.statistics.stillness import Stillness
from fewbit_rx.phy.statistics.survey import Survey
from fewbit_rx.phy.thresholds import bounds_at
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.runtime.outputs import Outputs, Soft


def sample_bounds(codes: Array, bits: int, step: Array) -> tuple[Array, Array]:
    """Codes [B, N, T, 2] and steps [B] to (q_up, q_low), each [B, 2N, T]."""
    return bin_bounds(pairs_to_rows(codes), bits, step[:, None, None])


def by_antenna(rows: Array) -> Array:
    """[B, 2N, T] to [B, N, 2T]: each antenna's I samples, and then its Q samples."""
    return rows.reshape(len(rows), -1, 2 * rows.shape[2])


@dataclass(frozen=True)
class Observed:
    """Codes, and the conditions that they were taken under."""

    codes: Codes
    at: Conditions

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """(q_up, q_low), each [B, 2N, T]: decoded once, for the back end that needs them."""
        if self.at.thresholds is None:
            return sample_bounds(self.codes.unpacked(), self.at.bits, self.at.step)
        q_up, q_low = bounds_at(self.codes.unpacked(), self.at.thresholds)
        return pairs_to_rows(q_up), pairs_to_rows(q_low)

    @property
    def antenna_bounds(self) -> list[Array]:
        """The same as [B, N, 2T]."""
        return [by_antenna(bound) for bound in self.bounds]


class Posterior(NamedTuple):
    h: Array  # complex64 [B, N, K]
    h_error_var: Array  # [B]
    noise_var: Array  # [B]
    amplitude_var: Array  # [B]; further error, along each antenna's own channel


class Fit(NamedTuple):
    """A channel, refined on detected symbols."""

    h: Array  # complex64 [B, N, K]
    h_detect: Array  # the same, scaled to detect the very symbols that it was fitted to
    h_error_var: Array  # [B]
    llr_scale: Array | None  # [B]


class Written(NamedTuple):
    soft: Soft | None  # the means and variances of the times that were to be kept
    stillness: Stillness | None  # only P-DetNet has it


class Detector(Protocol):
    """A network set up for some blocks' channels. Threads may share it."""

    def soft(self, data: Observed) -> Soft: ...

    def write(
        self,
        data: Observed,
        out: Outputs,
        blocks: slice,
        times: slice,
        llr_scale: Array | None,
        keep: int = 0,
    ) -> Written:
        """Detect `data` into those blocks and times of `out`.

        With `keep`, also give the means and variances of so many of its first times.
        """


class Propagator(Protocol):
    """EP on the samples of one pilot."""

    def __call__(self, codes: Codes, noise_var: Array, step: Array, learn_noise: bool) -> Posterior:
        """A step of 0 stands for gain control."""


class Backend(Protocol):
    name: str
    instruction_set: str | None

    def slice_scale(self, method: str) -> int:
        """How many times the usual slice it takes at once, for this detector."""

    def blocks_with_runs(self, codes: Codes) -> list[int]:
        """See `phy.repeats.has_long_run`."""

    def mean_squares(self, codes: Codes) -> Array:
        """See `phy.bussgang.mean_squares`."""

    def estimate(self, pilot_kind: str, training: Observed) -> Array:
        """FBM-CENet's h, complex64 [B, N, K]."""

    def propagator(self, pilot: Array) -> Propagator: ...

    def full_ep(self, pilot: Array, training: Observed, learn_noise: bool) -> ChannelPosterior:
        """See `phy.full_ep`."""

    def detector(
        self, method: str, modulation: str, h: Array, at: Conditions, h_error_var: Array
    ) -> Detector:
        """Do the work on h [B, N, K] that all symbol times share."""

    def refine(self, pilot: Array, training: Observed, data: Observed, soft: Soft, fit: Fit) -> Fit:
        """One round, from the symbols `soft` that were detected on `fit`."""

    def survey(
        self, data: Observed, h: Array, soft: Soft, h_error_var: Array, hears_colour: bool = True
    ) -> Survey:
        """See `phy.statistics.survey`. It takes the first of the times: those that `soft` has."""
