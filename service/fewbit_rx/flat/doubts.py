"""Which blocks do not fit what the trained networks assume: a still channel in white noise."""

import numpy as np

from fewbit_rx.flat.entanglement import Entanglement
from fewbit_rx.flat.estimator import Estimator
from fewbit_rx.phy.arrays import Array, to_rows
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.statistics.stillness import STEADY_POWER, Stillness, stillness
from fewbit_rx.phy.statistics.survey import WINDOW, Alarm, Survey
from fewbit_rx.runtime.backends.interface import Backend, Detector, Observed
from fewbit_rx.runtime.backends.linear import equalize_linearly
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.runtime.outputs import Outputs, Soft

# What the antennas show and the symbols do not: these cost bits even where the LLRs are honest.
OF_ANTENNAS = [Alarm.DC, Alarm.COLOUR, Alarm.UNEVEN]
OF_PILOTS = [*OF_ANTENNAS, Alarm.NOISE, Alarm.ROTATION]
OF_PAPER_DETECTORS = [Alarm.NOISE, Alarm.USER_NOISE, Alarm.COLOUR, Alarm.POWER]
SURVEYED_BLOCKS = 2  # of a call to one of the paper's detectors
FAINTEST_CHANNEL = 0.3  # of the power that an estimate should have
LOWEST_TRUSTED_DB = -6.0  # a pilot that turns, or is another one, passes for a lower SNR
CLEAR_DOUBT = 2.0  # twice a test's limit, which chance does not reach
LEAST_HEARD = 0.5  # an estimate's power over its error's; at -10 dB it is still about 1


class Doubts:
    """Of one call's blocks. Threads share a long block, and only ever raise its level."""

    def __init__(self, backend: Backend, blocks: int, users: int) -> None:
        self._backend = backend
        self.level = np.zeros(blocks, "f4")  # the largest statistic over its limit
        self.sinr = np.zeros((blocks, users), "f4")  # that the networks reached, in the first span
        self.is_of_pilot = np.zeros(blocks, bool)
        self.is_excused = np.zeros(blocks, bool)  # like users may have raised the level

    @property
    def raised(self) -> Array:
        return self.level > 1

    def _note(self, blocks: slice, level: Array) -> None:
        own = self.level[blocks]
        np.copyto(own, level, where=level > np.maximum(own, 1))

    def of_pilot(
        self,
        blocks: slice,
        estimator: Estimator,
        seen: Observed,
        h: Array,
        h_error_var: Array,
        knows_snr: bool,
    ) -> None:
        """Unless h [B, N, K] is a channel, and leaves only white noise of the pilot's samples.

        A measured SNR takes up all that does not fit, so then only the noise's colour can show it.
        """
        rows = to_rows(estimator.pilot)
        sent = Soft(np.broadcast_to(rows, (len(h), *rows.shape)))
        alarms = self._backend.survey(seen, h, sent, h_error_var, hears_colour=not knows_snr).alarms
        flat = h.reshape(len(h), -1)
        faint = FAINTEST_CHANNEL * flat.shape[1] * (1 - h_error_var) > np.vecdot(flat, flat).real
        if not knows_snr:
            faint |= seen.at.snr_db < LOWEST_TRUSTED_DB
        level = np.maximum(alarms[:, OF_PILOTS].max(axis=1), CLEAR_DOUBT * faint)
        self.is_of_pilot[blocks] = level > 1
        self._note(blocks, level)

    def of_antennas(
        self,
        blocks: slice,
        seen: Observed,
        h: Array,
        soft: Soft,
        h_error_var: Array,
        is_heeded: Array | bool = True,
        is_loud: Array | bool = False,
    ) -> Survey:
        """Only a block that `is_heeded` can be doubted. Too much noise counts where it `is_loud`.

        A loud block has more power than its users and its stated noise explain.
        """
        found = self._backend.survey(seen, h, soft, h_error_var)
        level = found.alarms[:, OF_ANTENNAS].max(axis=1) * is_heeded
        level = np.maximum(level, found.alarms[:, Alarm.NOISE] * is_loud)
        if level.max() > 1:
            # Under constant symbols, the channel's own error passes for an offset.
            steady = np.sum(soft.x.mean(axis=2).reshape(len(h), -1, 2) ** 2, axis=2)
            self._note(blocks, level * (steady.min(axis=1) < STEADY_POWER))
        return found

    def of_symbols(self, blocks: slice, span: slice, found: Stillness | None) -> None:
        if found is None:
            return
        self._note(blocks, found.doubt)
        if not span.start:
            self.sinr[blocks] = found.sinr

    def excuse(self, h: Array, h_error_var: Array, at: Conditions, out: Outputs) -> None:
        """Like users raise a doubt though nothing moves. Their LLRs and SINR must claim less."""
        blocks = np.flatnonzero(self.raised)
        if not len(blocks):
            return
        found = Entanglement.of(h[blocks], h_error_var[blocks], at[blocks], out.modulation)
        scale = found.llr_scale
        linear_sinr = np.where(scale < 1, 1 / found.error_var - 1, np.inf)
        out.discount(blocks, scale, linear_sinr)
        self.is_excused[blocks] = (scale < 1).any(axis=1)

    def describe(self) -> list[str]:
        """The warning of a call that may not track."""
        if not (clear := (self.level >= CLEAR_DOUBT) & ~self.is_excused).any():
            return []
        return [
            f"fit: block {clear.argmax()} does not fit a channel that holds still in white noise, "
            "so its result may be wrong. The default method and impairments follow such blocks"
        ]


def is_unknown(h_power: Array, h_error_var: Array) -> Array:
    """Which channels drown in their error, [B]. Data alone tell neither users nor phases apart."""
    return np.asarray(h_power < LEAST_HEARD * h_error_var)


def describe_unknown(unknown: Array) -> list[str]:
    if not unknown.any():
        return []
    more = f", as in {unknown.sum() - 1} more" if unknown.sum() > 1 else ""
    return [
        f"lost: h of block {unknown.argmax()} is mostly error{more}, so it gives LLRs of 0. "
        "The pilot was too weak, or could not be followed"
    ]


def untracked_detection(
    backend: Backend,
    detector: Detector,
    seen: Observed,
    channel: tuple[Array, Array],
    out: Outputs,
    blocks: slice,
    span: slice,
) -> Stillness | None:
    """Detect with another method than P-DetNet. A linear filter judges whether a block holds still.

    That is slow, so it runs only if the first blocks fit poorly.
    `channel` is h and its error power.
    """
    keep = 0 if blocks.start or span.start else min(span.stop, WINDOW)
    has_figures = bool(out.figures and not span.start)
    first = detector.write(seen, out, blocks, span, None, span.stop if has_figures else keep).soft
    (h, error_var), some, fits = channel, slice(SURVEYED_BLOCKS), True
    if first is not None and has_figures:
        out.store_figures(blocks, backend.survey(seen, h, Soft(first.x), error_var), True)
    if first is not None and keep:
        few = Observed(seen.codes[some], seen.at[some])
        alarms = backend.survey(
            few, h[some], Soft(first.x[some, :, :keep].copy()), error_var[some]
        ).alarms
        fits = alarms[:, OF_PAPER_DETECTORS].max() <= 1
    if fits:
        return None
    constellation = CONSTELLATIONS[out.modulation]
    return stillness(equalize_linearly(seen, h, error_var, constellation), constellation)
