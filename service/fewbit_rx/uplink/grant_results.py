"""What `uplink` reports of each grant, and the reply's arrays, which have a row for each."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.coding import ldpc, soft_buffer
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.coding.multiplexing import CONTROLS
from fewbit_rx.ofdm import measurements
from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.ofdm.state import State
from fewbit_rx.phy.arrays import Array, padded
from fewbit_rx.uplink.feedback import DecoderFeedback
from fewbit_rx.uplink.grant_decoder import GrantDecoder

LEAST_POWER = 1e-12  # that is reported
NO_BITS = np.zeros(0, np.uint8)
NO_CONTROLS = (NO_BITS, NO_BITS, NO_BITS), np.zeros(len(CONTROLS), bool)


class GrantResult(NamedTuple):
    """See `runtime.results.UplinkReception`. An array that was not asked for is empty."""

    crc_ok: bool
    tb_size: int
    transport_blocks: Array
    present: bool
    sinr_db: float
    power_db: float
    cfo_hz: float
    timing_us: float
    harq_ack: Array
    csi1: Array
    csi2: Array
    uci_ok: Array
    soft_buffers: Array
    llr: Array
    equalized: Array


def slot_results(
    carrier: Carrier,
    plan: GridPlan,
    state: State,
    feedback: DecoderFeedback,
    decoders: Sequence[GrantDecoder],
    outputs: Collection[str],
) -> list[GrantResult]:
    users = measurements.measure_users(plan, state)
    power_db, sinr_db = 10 * np.log10([np.maximum(users.powers, LEAST_POWER), feedback.sinr])
    cfo_hz = measurements.carrier_offsets(plan, state) * carrier.sample_rate / carrier.fft_size
    timing_us = 1e6 * users.delays / carrier.sample_rate
    found = []
    for user, decoder in enumerate(decoders):
        present = bool(users.is_heard[user]) or decoder.block.crc_ok
        (harq_ack, csi1, csi2), uci_ok = _controls(decoder) if decoder.controls else NO_CONTROLS
        found.append(
            GrantResult(
                decoder.block.crc_ok,
                decoder.codeword.tb_size,
                decoder.block.block,
                present,
                sinr_db[user],
                power_db[user],
                cfo_hz[user],
                timing_us[user],
                harq_ack,
                csi1,
                csi2,
                uci_ok & present,
                decoder.soft_buffer() if "soft_buffers" in outputs else NO_BITS,
                decoder.llr.ravel() if "llr" in outputs else NO_BITS,
                feedback.equalized(plan, user) if "equalized" in outputs else NO_BITS,
            )
        )
    return found


def _controls(decoder: GrantDecoder) -> tuple[tuple[Array, Array, Array], Array]:
    """The messages, without the zeros that fill a HARQ-ACK up, and which of them are good."""
    messages, good = [], []
    for name, bits in zip(CONTROLS, decoder.codeword.grant.control_bits, strict=True):
        message, is_good = decoder.controls[name] if bits else (NO_BITS, False)
        messages.append(message[:bits])
        good.append(is_good)
    return (messages[0], messages[1], messages[2]), np.array(good)


def as_arrays(rows: Sequence[GrantResult], outputs: Collection[str]) -> dict[str, Array]:
    """Each row is padded with zeros, to a length of at least 1."""
    has_control = any(len(row.harq_ack) or len(row.csi1) for row in rows)
    left_out = {"soft_buffers", "llr", "equalized"} - {*outputs}
    left_out |= set() if has_control else {*CONTROLS, "uci_ok"}
    found = {}
    for name, column in zip(GrantResult._fields, zip(*rows, strict=True), strict=True):
        if name in left_out:
            continue
        if isinstance(column[0], np.ndarray):
            found[name] = padded(column)
        else:
            found[name] = np.array(column, {bool: "?", int: "i4"}.get(type(column[0]), "f4"))
    return found


def row_bytes(codewords: Collection[Codeword], outputs: Collection[str]) -> int:
    """The most that a row of the reply takes. A soft buffer grows with its history."""
    sent = [each.transmission.segmentation for each in codewords if each.transmission]
    lengths = [soft_buffer.buffer_length(each, ldpc.COLUMNS[each.base_graph]) for each in sent]
    optional = {
        "soft_buffers": 2 * max(lengths, default=0),
        "llr": 4 * max(int(np.prod(each.shape)) for each in codewords),
        "equalized": 8 * max(each.elements * each.grant.layers for each in codewords),
    }
    controls = np.max([each.grant.control_bits for each in codewords], axis=0).sum()
    usual = max(each.tb_size for each in codewords) // 8 + int(controls)
    return usual + sum(optional[name] for name in outputs)
