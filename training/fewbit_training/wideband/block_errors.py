"""The transport blocks that each receiver loses in one slot, at each ADC resolution and SNR.

All receivers get the same ADC codes and the same LDPC decoder, and every block is decoded.
"""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from fewbit_rx import OfdmReceiver
from fewbit_rx.phy.adc import UNIT_STEP, levels
from fewbit_rx.phy.arrays import Array, from_pairs
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS
from fewbit_rx.sim.multipath import digitize
from fewbit_training.baselines.sionna_peer import lmmse_llr
from fewbit_training.wideband.cells import CARRIER, Cell, Group, Slot
from fewbit_training.wideband.lmmse_estimator import Covariances, estimate_channel
from fewbit_training.wideband.sionna_receiver import resource_grid
from fewbit_training.wideband.train import information

OURS, WITHOUT_DECODER, CONVENTIONAL = "/uplink", "/pusch, then the decoder", "conventional"
SIONNA, BOUND = "Sionna LMMSE", "linear, true channel"
UNQUANTIZED = 0
LLR_SCALES = (0.15, 0.25, 0.4, 0.6, 0.8, 1.0, 1.3, 1.7)
SCALE_STRIDE = 4  # a quarter of the symbols is enough to choose among those


def lost_blocks(
    cell: Cell,
    seed: int,
    index: int,
    snrs_db: Sequence[float],
    covariances: Covariances,
    models: Path | None,
) -> list[tuple[str, int, float, int]]:
    """For one slot: each receiver, ADC and SNR, with the transport blocks that it loses."""
    torch.set_num_threads(1)
    with threadpool_limits(1):
        slot, receiver, rows = cell.draw(seed, index), OfdmReceiver.load(models), []
        for snr_db in snrs_db:
            analog = (slot.signal + 10 ** (-snr_db / 20) * slot.noise).astype(np.complex64)
            for bits in (*UNIT_STEP, UNQUANTIZED):
                found = dict(_our_blocks(receiver, cell, analog, bits))
                for name, llr in _linear_llrs(cell.counted, slot, analog, bits, covariances):
                    found[name] = _decoded(cell.counted, _at_best_scale(llr, slot.bits))
                for name, blocks in found.items():
                    rows.append((name, bits, snr_db, int((blocks != slot.blocks).any(1).sum())))
    return rows


def _our_blocks(
    receiver: OfdmReceiver, cell: Cell, analog: Array, bits: int
) -> Iterator[tuple[str, Array]]:
    """These get the samples and the schedule, and no knowledge of the channel or the noise."""
    group = cell.counted
    samples: dict[str, Any] = (
        {"y": analog, "encoding": "linear"}
        if bits == UNQUANTIZED
        else {"y": digitize(analog, bits), "adc_bits": bits}
    )
    for name, rounds in ((OURS, None), (CONVENTIONAL, 0)):
        found = receiver.uplink(**samples, **CARRIER, grants=cell.grants, rounds=rounds)
        blocks = found.transport_blocks[: group.users]
        yield name, np.unpackbits(blocks, axis=1, count=group.code.sizes[0])
    fields = {**asdict(group.pusch), "modulation": group.code.modulations, "outputs": "llr"}
    llr = receiver.pusch(**samples, **fields).llr
    assert llr is not None
    yield WITHOUT_DECODER, _decoded(group, llr)


def _linear_llrs(
    group: Group, slot: Slot, analog: Array, bits: int, covariances: Covariances
) -> Iterator[tuple[str, Array]]:
    """MMSE-IRC by Sionna, told the true covariance of noise and distortion on the users' PRBs."""
    frame = group.pusch.frame()
    samples = analog if bits == UNQUANTIZED else _at_true_gain(digitize(analog, bits), bits, analog)
    y = resource_grid(frame, samples)
    noise = (y - resource_grid(frame, slot.signal)).reshape(len(y), -1)
    covariance = noise @ noise.conj().T / noise.shape[1]
    noise_var = float(covariance.diagonal().real.mean())
    estimate, error = estimate_channel(y, noise_var, group.pusch, covariances)
    order = OFDM_CONSTELLATIONS[group.code.modulations[0]].bits_per_symbol
    vectors = y.transpose(1, 2, 0)[frame.data_mask][..., None]
    for name, h, channel_error in (
        (SIONNA, estimate, error.sum(axis=2).mean()),
        (BOUND, slot.h.transpose(0, 3, 1, 2), 0),
    ):
        root = np.linalg.cholesky(covariance + channel_error * np.eye(len(y)))
        whitening = np.linalg.inv(root).astype(np.complex64)
        white = (torch.from_numpy(whitening @ each) for each in (h[frame.data_mask], vectors))
        yield name, -lmmse_llr(next(white), next(white), order)[:, :, 0].transpose(0, 1).numpy()


def _at_true_gain(codes: Array, bits: int, analog: Array) -> Array:
    """Each antenna's levels over its Bussgang gain, so that they are its input plus distortion."""
    values = from_pairs(levels(np.arange(2**bits), bits, 1).astype(np.float32)[codes])
    gains = np.vecdot(analog, values).real / np.vecdot(analog, analog).real
    return np.asarray(values / gains[:, None])


def _at_best_scale(llr: Array, bits: Array) -> Array:
    """Fitted to each user's true bits, which flatters the receiver that gets it."""
    found = [
        [information(scale * own, true) for scale in LLR_SCALES]
        for own, true in zip(llr[:, ::SCALE_STRIDE], bits[:, ::SCALE_STRIDE], strict=True)
    ]
    return np.asarray(llr * np.take(LLR_SCALES, np.argmax(found, axis=1))[:, None, None], "f4")


def _decoded(group: Group, llr: Array) -> Array:
    return np.asarray(group.code.decode(llr[None])[0][0])
