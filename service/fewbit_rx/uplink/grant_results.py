"""What `uplink` reports of each grant, and the reply's arrays, which have a row for each."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from fewbit_rx.nr.coding import ldpc, soft_buffer
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.coding.uci.multiplexing import CONTROLS
from fewbit_rx.nr.numerology import PRB
from fewbit_rx.ofdm import measurements
from fewbit_rx.ofdm.received import ResourceGrid
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.phy.arrays import Array, padded
from fewbit_rx.runtime.outputs import UPLINK_OUTPUTS
from fewbit_rx.uplink.attempt import Attempt
from fewbit_rx.uplink.grant_decoder import GrantDecoder

LEAST_POWER = 1e-12  # that is reported
EMPTY = np.zeros(0, np.uint8)
NO_CONTROLS = (EMPTY, EMPTY, EMPTY), np.zeros(len(CONTROLS), bool)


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
    harq_ack: Array = EMPTY
    csi1: Array = EMPTY
    csi2: Array = EMPTY
    uci_ok: Array = NO_CONTROLS[1]
    soft_buffers: Array = EMPTY
    combined: bool = False
    llr: Array = EMPTY
    equalized: Array = EMPTY
    symbols: Array = EMPTY
    h: Array = EMPTY
    snr_db: float = 0.0
    antenna_db: Array = EMPTY

    @property
    def decoded_parts(self) -> tuple[bool, int]:
        return self.crc_ok, int(self.uci_ok.sum())

    @property
    def is_whole(self) -> bool:
        controls = sum(len(each) > 0 for each in (self.harq_ack, self.csi1, self.csi2))
        return self.decoded_parts == (self.tb_size > 0, controls)


def slot_results(
    steps: GridSteps,
    tried: Attempt,
    outputs: Collection[str],
) -> list[GrantResult]:
    (_, plan, state, _, feedback, decoders), carrier = tried, tried.slot.carrier
    users = measurements.measure_users(steps, plan, state)
    grid = tried.slot.received
    powers = users.powers * (grid.power_share(plan) if isinstance(grid, ResourceGrid) else 1)
    power_db, sinr_db = 10 * np.log10([np.maximum(powers, LEAST_POWER), feedback.sinr])
    shares = measurements.antenna_shares(steps, plan, state) if "antenna_db" in outputs else EMPTY
    cfo_hz = measurements.carrier_offsets(plan, state) * carrier.sample_rate / carrier.fft_size
    timing_us = 1e6 * users.delays / carrier.sample_rate
    h = measurements.response(plan, state) if "h" in outputs else EMPTY
    snrs = measurements.snr(steps, plan, state) if "snr_db" in outputs else EMPTY
    found = []
    for user, decoder in enumerate(decoders):
        present = bool(users.is_heard[user]) or decoder.block.crc_ok
        (harq_ack, csi1, csi2), uci_ok = _controls(decoder) if decoder.controls else NO_CONTROLS
        layers, symbols = plan.layers_of(user), feedback.symbols[user]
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
                decoder.soft_buffer() if "soft_buffers" in outputs else EMPTY,
                decoder.block.has_history,
                decoder.llr.ravel() if "llr" in outputs else EMPTY,
                plan.data_of(layers, symbols.values).T.ravel() if "equalized" in outputs else EMPTY,
                plan.data_of(layers, symbols.mean).T.ravel() if "symbols" in outputs else EMPTY,
                np.stack([plan.of_layer(n, h) for n in layers], 1) if h.size else EMPTY,
                10 * np.log10(snrs[layers].mean()) if snrs.size else 0.0,
                10 * np.log10(np.maximum(shares[user], LEAST_POWER)) if shares.size else EMPTY,
            )
        )
    return found


def _controls(decoder: GrantDecoder) -> tuple[tuple[Array, Array, Array], Array]:
    """The messages, without the zeros that fill a HARQ-ACK up, and which of them are good."""
    messages, good = [], []
    for name, bits in zip(CONTROLS, decoder.codeword.grant.control_bits, strict=True):
        message, is_good = decoder.controls[name] if bits else (EMPTY, False)
        messages.append(message[:bits])
        good.append(is_good)
    return (messages[0], messages[1], messages[2]), np.array(good)


def as_arrays(rows: Sequence[GrantResult], outputs: Collection[str]) -> dict[str, Array]:
    """Each row is padded with zeros, to a length of at least 1."""
    has_control = any(len(row.harq_ack) or len(row.csi1) for row in rows)
    left_out = {*UPLINK_OUTPUTS} - {*outputs}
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


def row_bytes(codewords: Collection[Codeword], antennas: int, outputs: Collection[str]) -> int:
    """The most that a row of the reply takes. A soft buffer grows with its history."""
    sent = [each.segmentation for each in codewords if each.segmentation]
    lengths = [soft_buffer.buffer_length(each, ldpc.COLUMNS[each.base_graph]) for each in sent]
    symbol_bytes = 8 * max(each.elements * each.grant.layers for each in codewords)
    optional = {
        "soft_buffers": 2 * max(lengths, default=0),
        "llr": 4 * max(int(np.prod(each.shape)) for each in codewords),
        "equalized": symbol_bytes,
        "symbols": symbol_bytes,
        "h": 8
        * antennas
        * PRB
        * int(np.max([(c.grant.layers, c.grant.prbs) for c in codewords], 0).prod()),
        "snr_db": 4,
        "antenna_db": 4 * antennas,
        "combined": 1,
    }
    controls = np.max([each.grant.control_bits for each in codewords], axis=0).sum()
    usual = max(each.tb_size for each in codewords) // 8 + int(controls)
    return usual + sum(optional[name] for name in outputs)
