"""The decoders in the engine's loop (algorithms.md, eq. 34 to 37).

A user that has decoded is cancelled, serves as a pilot, and sharpens the dequantizer for all.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fewbit_rx.ofdm import measurements
from fewbit_rx.ofdm.engine import ROUGH_ROUNDS
from fewbit_rx.ofdm.plan import Beliefs, GridPlan, SoftSymbols
from fewbit_rx.ofdm.state import State, Symbols
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.ofdm.tuning import DecoderTuning
from fewbit_rx.ofdm.twins import Twins
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.slicing import ALONE, Runner
from fewbit_rx.uplink.grant_decoder import GrantDecoder

WORTH_A_ROUND_DB = 0.05  # of SINR, that a user that is still open must have gained (eq. 37)
# Where a smaller share of the users decodes at once, cancelling them seldom saves the rest.
NEARLY_ALL = 0.5
HOPELESS_SINR = 0.03  # below what the lowest MCS needs; there a gain is only chance


class DecoderFeedback:
    """The plan's user u is the grant of decoders[u]."""

    iterations = 1  # the decoders take the place of the equalizer's own denoiser

    def __init__(
        self,
        steps: GridSteps,
        decoders: Sequence[GrantDecoder],
        tuning: DecoderTuning,
        runner: Runner = ALONE,
        snr_db: float | None = None,
        early_stop: bool = True,
    ) -> None:
        """With `snr_db`, the decoders get no surer LLRs than that SNR allows.

        Without `early_stop`, a user that has decoded is still demapped, and still holds the loop.
        """
        self._steps, self._decoders, self._tuning = steps, decoders, tuning
        self._runner, self._snr_db, self._early_stop = runner, snr_db, early_stop
        # For each user, as its decoder last met them: the SINR, and all layers' symbols.
        self.sinr = np.zeros(len(decoders))
        self.pilot_sinr = self.sinr  # as the pilots alone promise it
        self.interfered: list[slice] = []  # the sub-bands in which they show other signals
        self.symbols: dict[int, Symbols] = {}
        self._beliefs: Beliefs | None = None
        self._unknown = set(range(len(decoders)))  # the users whose beliefs may still change

    def is_done(self, plan: GridPlan, state: State, symbols: Symbols) -> bool:
        """Decode. The rounds end when all have, or when the last has gained nothing."""
        if self._snr_db is not None:
            symbols = measurements.limit_to_snr(self._steps, plan, state, symbols, self._snr_db)
        if not self.symbols:
            self.interfered = [span for span, _ in state.noise.interference]
            misfit = state.noise_scale * symbols.calibration / (1 + state.channel_error)
            layers = plan.sum_by_user(misfit) / np.bincount(plan.users)
            self.pilot_sinr = measurements.user_sinr(plan, symbols) * layers
        earlier_sinr, earlier_parts = self.sinr.copy(), self._decoded_parts()
        users = self._open_users()
        self.sinr[users] = measurements.user_sinr(plan, symbols)[users]
        self._runner.run(partial(self._decode, plan, state, symbols), users)
        if not self._open_users():
            return True
        if state.rounds < ROUGH_ROUNDS or self._decoded_parts() > earlier_parts:
            return False
        gain = np.maximum(self.sinr, HOPELESS_SINR) / np.maximum(earlier_sinr, HOPELESS_SINR)
        return bool(10 * np.log10(gain.max()) < WORTH_A_ROUND_DB)

    def is_nearly_done(self, plan: GridPlan) -> bool:
        """Cancelling those that have decoded gains the others on their PRBs about 1 dB."""
        share = sum(decoder.is_done for decoder in self._decoders) / len(self._decoders)
        return self._early_stop and plan.shape[0] > 1 and share >= NEARLY_ALL

    @property
    def has_proof(self) -> bool:
        return all(decoder.block.crc_ok for decoder in self._decoders)

    def conclude(self, plan: GridPlan, state: State, symbols: Symbols, twins: Twins) -> Symbols:
        """A twin whose partners have decoded is sound. Its SINR owes much to them, though."""
        is_open = np.array([not decoder.block.crc_ok for decoder in self._decoders])[plan.users]
        is_unsound = is_open & (twins.pairs @ is_open)
        symbols = twins.restore(plan, symbols, np.asarray(is_unsound))
        for user in np.unique(plan.users[is_unsound]).tolist():
            self._decode(plan, state, symbols, user)
        linear = twins.restore(plan, symbols, np.asarray(twins.pairs.any(axis=1)))
        users = np.unique(plan.users[twins.pairs.any(axis=1)])
        self.sinr[users] = measurements.user_sinr(plan, linear)[users]
        return symbols

    def _open_users(self) -> list[int]:
        return [n for n, own in enumerate(self._decoders) if not (own.is_done and self._early_stop)]

    def _decoded_parts(self) -> int:
        return sum(decoder.decoded_parts for decoder in self._decoders)

    def _decode(self, plan: GridPlan, state: State, symbols: Symbols, user: int) -> None:
        decoder, self.symbols[user] = self._decoders[user], symbols
        llr = np.empty(decoder.mapped_shape, np.float32)
        self._steps.demap(plan, state, symbols, plan.layers_of(user), llr)
        decoder.decode(llr)

    def beliefs(self, plan: GridPlan, state: State, symbols: Symbols) -> Beliefs:
        """They are overwritten in the next round."""
        if self._beliefs is None:
            pilots = (SoftSymbols(*map(np.copy, plan.priors)) for _ in Beliefs._fields)
            self._beliefs = Beliefs(*pilots)
        doubts = any(decoder.leans_on_history for decoder in self._decoders)
        is_heard = measurements.measure_users(self._steps, plan, state).is_heard if doubts else None
        denoise = partial(self._denoise, plan, state, symbols, is_heard, self._beliefs)
        self._runner.run(denoise, sorted(self._unknown))
        return self._beliefs

    def _denoise(
        self,
        plan: GridPlan,
        state: State,
        symbols: Symbols,
        is_heard: Array | None,
        out: Beliefs,
        user: int,
    ) -> None:
        decoder = self._decoders[user]
        llr, pooling = decoder.priors(self._tuning.decoder_trust), self._tuning.pooling
        if decoder.leans_on_history and is_heard is not None and not is_heard[user]:
            llr[:] = 0  # a channel fitted to the buffer's bits would find them in noise too
        if is_known := decoder.is_done and decoder.block.crc_ok:
            self._unknown.remove(user)
        layers = plan.layers_of(user)
        self._steps.denoise(plan, state, symbols, layers, llr, None if is_known else pooling, out)
