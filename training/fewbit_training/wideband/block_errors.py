"""Coded block error rates of NR slots on 3GPP channels, by ADC resolution, beside Sionna's."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from fewbit_rx import OfdmReceiver
from fewbit_rx.nr.coding.transport import Coding, TransportCode
from fewbit_rx.nr.numerology import SYMBOLS
from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.phy.adc import UNIT_STEP
from fewbit_rx.phy.arrays import Array, complex_normal
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS
from fewbit_rx.sim.multipath import digitize
from fewbit_training.wideband.sionna_receiver import SionnaReceiver, linearized
from fewbit_training.wideband.standard_paths import CARRIER_HZ, standard_paths
from fewbit_training.wideband.train import information

USERS, ANTENNAS, MCS = 4, 32, 14
CELL = {"carrier_prbs": 24, "fft_size": 512, "carrier_hz": CARRIER_HZ, "dmrs_ports": range(USERS)}
PUSCH = read_pusch(**CELL, dmrs_additional_position=1)
SNRS_DB = (-10, -8, -6, -4, -2, 0, 2, 4, 7, 10)
OURS, SIONNA, BOUND = "/pusch", "Sionna", "Sionna, true channel"
UNQUANTIZED = 0
LLR_SCALES = (0.15, 0.25, 0.4, 0.6, 0.8, 1.0, 1.3, 1.7)


@dataclass(frozen=True)
class Slot:
    blocks: Array  # [K, transport block]
    bits: Array  # [K, R, Q]
    signal: Array  # [N, S]
    noise: Array  # of power 1
    h: Array  # [M, N, K, F]


@cache
def _parts() -> tuple[TransportCode, SionnaReceiver]:
    coding = Coding((MCS,) * USERS, tuple(range(1, USERS + 1)), (1,) * USERS, (1,) * USERS)
    return TransportCode(PUSCH, coding), SionnaReceiver(PUSCH, MCS)


def _draw(seed: int, index: int) -> Slot:
    rng, frame, (code, _) = np.random.default_rng([seed, index, 38901]), PUSCH.frame(), _parts()
    bits = code.encode(blocks := rng.integers(2, size=(USERS, code.sizes[0])))
    paths = standard_paths(rng, PUSCH, ANTENNAS)
    symbols = OFDM_CONSTELLATIONS[code.modulations[0]].modulate(bits)
    signal = paths.propagate(frame, frame.modulate(frame.grid(symbols)))
    h = np.stack([paths.response(frame, symbol) for symbol in range(SYMBOLS)])
    return Slot(blocks, bits, signal, complex_normal(rng, *signal.shape), h)


def _at_best_scale(llr: Array, bits: Array) -> Array:
    """Fitted to each user's true bits, which flatters the receiver that gets it."""
    found = [
        [information(s * own[::4], true[::4]) for s in LLR_SCALES]
        for own, true in zip(llr, bits, strict=True)
    ]
    return np.asarray(llr * np.take(LLR_SCALES, np.argmax(found, axis=1))[:, None, None], "f4")


def _llrs(slot: Slot, snr_db: float, models: Path | None) -> Iterator[tuple[str, int, Array]]:
    (code, sionna), ours = _parts(), OfdmReceiver.load(models)
    noise_var = 10 ** (-snr_db / 10)
    analog = (slot.signal + noise_var**0.5 * slot.noise).astype(np.complex64)
    fields = {**asdict(PUSCH), "modulation": code.modulations, "outputs": "llr"}
    for bits in (*UNIT_STEP, UNQUANTIZED):
        if bits == UNQUANTIZED:
            found, samples, distortion = (
                ours.pusch(analog, encoding="linear", **fields),
                analog,
                0.0,
            )
        else:
            found = ours.pusch(codes := digitize(analog, bits), adc_bits=bits, **fields)
            samples, distortion = linearized(codes, bits, float(np.mean(abs(analog) ** 2)))
        assert found.llr is not None
        yield OURS, bits, found.llr
        for receiver, h in ((SIONNA, None), (BOUND, slot.h)):
            llr = sionna.reduced(samples, noise_var + distortion, h)
            yield receiver, bits, _at_best_scale(llr, slot.bits)


def lost_blocks(
    seed: int, index: int, snrs_db: tuple[int, ...], models: Path | None
) -> list[tuple[str, int, int, int]]:
    """For one slot: each receiver, ADC and SNR, with the transport blocks that it loses."""
    torch.set_num_threads(1)
    with threadpool_limits(1):
        slot, (code, _), rows = _draw(seed, index), _parts(), []
        rate = code.sizes[0] / slot.bits[0].size
        for snr_db in snrs_db:
            for receiver, bits, llr in _llrs(slot, snr_db, models):
                carried = np.array([*map(information, llr, slot.bits)])
                # The decoder is needed only near its threshold.
                lost, doubtful = carried < rate, np.flatnonzero(abs(carried - rate - 0.1) <= 0.1)
                for user in doubtful.tolist():
                    lost[user] = (code.decode_user(llr[None], user)[0] != slot.blocks[user]).any()
                rows.append((receiver, bits, snr_db, int(lost.sum())))
    return rows
