"""The dump and the log that OCUDU would write of simulated slots, for examples and tests."""

from collections.abc import Mapping, Sequence
from typing import Any

from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.grant import BETAS, ORDERS
from fewbit_rx.nr.rules import read_grant
from fewbit_rx.sim.schedule import SentGrant, SentSlot

HARQ_KEYS = ("harq_id", "new_data")
SPELLINGS = {order: name.upper() for name, order in ORDERS.items()} | {1: "pi/2-BPSK"}
RESULTS = {"harq_ack": "ack", "csi1": "csi1", "csi2": "csi2"}


def without_harq(grants: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    return [{name: v for name, v in each.items() if name not in HARQ_KEYS} for each in grants]


class GnbRecorder:
    def __init__(self, debug: bool = True) -> None:
        self.log, self.dump, self._debug = "", b"", debug

    def add(
        self, frame: int, slot: SentSlot, grants: Sequence[Mapping[str, Any]], crcs: Sequence[bool]
    ) -> None:
        """A grant may have `harq_id` and `new_data`. `crcs` are the base station's verdicts."""
        time = f"{frame}.{slot.carrier.slot_number}"
        start, grid = f"2026-01-01T00:00:00.000000 [PHY     ] [{{}}] [{time:>8}] ", slot.grid
        for stated, sent, passed in zip(grants, slot.grants, crcs, strict=True):
            summary, details = _entry(slot, stated, sent, passed)
            lines = [f"PUSCH: {summary}", *details * self._debug]
            self.log += start.format("ID"[self._debug]) + "\n  ".join(lines) + "\n"
        place = f"offset={len(self.dump) // grid.itemsize} size={grid.size}"
        self.log += start.format("I") + f"RX_SYMBOL: sector=0 {place}\n"
        self.dump += grid.tobytes()


def _entry(
    slot: SentSlot, stated: Mapping[str, Any], sent: SentGrant, passed: bool
) -> tuple[str, list[str]]:
    grant = read_grant(without_harq([stated])[0], slot.carrier)
    parts, (order, rate) = Codeword(grant).segmentation, grant.scheme
    assert parts is not None
    summary = (
        f"rnti={grant.rnti:#06x} harq_id={stated.get('harq_id', 0)} "
        f"prb=[{grant.first_prb}, {grant.first_prb + grant.prbs}) "
        f"symb=[{grant.symbols.start}, {grant.symbols.stop}) mod={SPELLINGS[order]} "
        f"rv={grant.rv} tbs={parts.size // 8} crc={'OK' if passed else 'KO'} iter=2.0"
    )
    for name, bits in sent.controls.items():
        summary += f" {RESULTS[name]}={''.join(map(str, bits))}" * bool(len(bits))
    part_2 = f"params=[offset=0,width=0],map=[{grant.csi2_bits}]" * bool(grant.csi2_bits)
    details = {
        "bwp": f"[0, {slot.carrier.carrier_prbs})",
        "oack": grant.harq_ack_bits,
        "ocsi1": grant.csi1_bits,
        "part2": f"entries=[{part_2}]",
        "alpha": grant.uci_scaling,
        "betas": [getattr(grant, name) for name in BETAS],
        "tcr": f"{float(rate or 0):.8g}",
        "bg": parts.base_graph,
        "new_data": str(bool(stated.get("new_data", True))).lower(),
        "n_id": grant.data_scrambling_id,
        "dmrs_mask": f"{{{', '.join(map(str, grant.dmrs_symbol_numbers))}}}",
        "cp": "normal",
        "nof_layers": grant.layers,
        "ports": " ".join(map(str, range(len(slot.analog)))),
        "dc_position": -slot.carrier.first_bin,
    }
    if grant.transform_precoding:
        details["n_rs_id"] = grant.dmrs_scrambling_id
    else:
        details |= {"n_scr_id": grant.dmrs_scrambling_id, "n_scid": str(bool(grant.n_scid)).lower()}
        details |= {"n_cdm_g_wd": grant.cdm_groups_without_data, "dmrs_type": grant.dmrs_type}
    return summary, [f"{name}={value}" for name, value in details.items()]
