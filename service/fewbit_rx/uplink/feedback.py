"""The decoders in the engine's loop (algorithms.md, eq. 34 to 37).

A user that has decoded is cancelled, serves as a pilot, and sharpens the dequantizer for all.
"""

from collections.abc import Sequence

import numpy as np

from fewbit_rx.ofdm import measurements
from fewbit_rx.ofdm.engine import ROUGH_ROUNDS, Beliefs
from fewbit_rx.ofdm.equalizer import Symbols
from fewbit_rx.ofdm.plan import GridPlan, SoftSymbols
from fewbit_rx.ofdm.state import State
from fewbit_rx.ofdm.tuning import DecoderTuning
from fewbit_rx.phy.arrays import Array, average
from fewbit_rx.runtime.slicing import check_wanted
from fewbit_rx.uplink.grant_decoder import GrantDecoder

WORTH_A_ROUND_DB = 0.05  # of SINR, that a user that is still open must have gained (eq. 37)
HOPELESS_SINR = 0.03  # below what the lowest MCS needs; there a gain is only chance
MOST_SLOPE = 0.7  # of a denoiser, in eq. 36. Nearer to 1 a site's variance grows without bound


class DecoderFeedback:
    """The plan's user u is the grant of decoders[u]."""

    iterations = 1  # the decoders take the place of the equalizer's own denoiser

    def __init__(self, decoders: Sequence[GrantDecoder], tuning: DecoderTuning) -> None:
        self._decoders, self._tuning = decoders, tuning
        # For each user, as its decoder last met them: the SINR, and the symbols [L, R].
        self.sinr = np.zeros(len(decoders))
        self.equalized = [np.zeros(0, np.complex64)] * len(decoders)
        self._known: dict[int, SoftSymbols] = {}  # the data of the users that are done

    def is_done(self, plan: GridPlan, state: State, symbols: Symbols) -> bool:
        """Decode. The rounds end when all have, or when the last has gained nothing."""
        earlier_sinr, earlier_parts = self.sinr.copy(), self._decoded_parts()
        sinr = measurements.user_sinr(plan, symbols)
        for user, decoder in enumerate(self._decoders):
            if not decoder.is_done:
                check_wanted()
                self.sinr[user] = sinr[user]
                decoder.decode(self._llr(plan, state, symbols, user))
        if all(decoder.is_done for decoder in self._decoders):
            return True
        if state.rounds < ROUGH_ROUNDS or self._decoded_parts() > earlier_parts:
            return False
        gain = np.maximum(self.sinr, HOPELESS_SINR) / np.maximum(earlier_sinr, HOPELESS_SINR)
        return bool(10 * np.log10(gain.max()) < WORTH_A_ROUND_DB)

    def _decoded_parts(self) -> int:
        return sum(decoder.decoded_parts for decoder in self._decoders)

    def _llr(self, plan: GridPlan, state: State, symbols: Symbols, user: int) -> Array:
        """[R, L, Q]."""
        layers = plan.layers_of(user)
        values = self.equalized[user] = plan.data_of(layers, symbols.values)
        noise_var = plan.data_of(layers, symbols.noise_var)
        llr = np.empty((*values.shape, plan.layers[layers[0]].constellation.bits_per_symbol), "f4")
        for number, *own in zip(layers, values, noise_var, llr, strict=True):
            measurements.write_llr(plan, state, symbols, number, *own)
        return np.ascontiguousarray(llr.swapaxes(0, 1))

    def beliefs(self, plan: GridPlan, state: State, symbols: Symbols) -> Beliefs:
        pilots = plan.priors.mean
        found = [SoftSymbols(pilots.copy(), np.zeros_like(plan.data_mask)) for _ in Beliefs._fields]
        for user in range(len(self._decoders)):
            check_wanted()
            layers = plan.layers_of(user)
            for grids, data in zip(found, self._denoise(plan, state, symbols, user), strict=True):
                plan.set_data(layers, grids.mean, data.mean)
                plan.set_data(layers, grids.variance, data.variance)
        return Beliefs(*found)

    def _denoise(self, plan: GridPlan, state: State, symbols: Symbols, user: int) -> Beliefs:
        """Those of one user's data, [L, R]."""
        if user in self._known:
            return Beliefs(self._known[user], self._known[user])
        decoder, layers = self._decoders[user], plan.layers_of(user)
        values, noise_var = (plan.data_of(layers, each) for each in symbols[:2])
        noise_var *= symbols.calibration[layers, None]
        priors = decoder.priors(self._tuning.decoder_trust).swapaxes(0, 1).reshape(values.size, -1)
        if decoder.leans_on_history and not measurements.is_heard(plan, state)[user]:
            priors[:] = 0  # a channel fitted to the buffer's bits would find them in noise too
        constellation = decoder.codeword.constellation
        found = state.steps.denoise_bits(values.ravel(), noise_var.ravel(), priors, constellation)
        mean, variance = (each.reshape(values.shape) for each in found)
        if decoder.is_done and decoder.crc_ok:
            self._known[user] = SoftSymbols(mean, np.zeros_like(variance))
            return Beliefs(self._known[user], self._known[user])
        # Dividing the equalizer's own message out of the posterior leaves the next prior (eq. 36).
        pooled = variance + self._tuning.pooling * (average(variance, 1)[:, None] - variance)
        slope = np.minimum(pooled / noise_var, MOST_SLOPE)
        site = SoftSymbols((mean - slope * values) / (1 - slope), pooled / (1 - slope))
        return Beliefs(SoftSymbols(mean, variance), site)
