"""FAPI PDUs, and `fewbit-rx pusch` on the two tables of NVIDIA Aerial."""

from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cells import good_blocks
from fewbit_rx import HarqBuffers, OfdmReceiver
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.rules import read_grant
from fewbit_rx.recordings.nr.grants.columns import from_fapi
from stations import CARRIER, DMRS, pusch, refusal, rows, slot


def test_a_fapi_pdu_becomes_a_grant():
    pdu = {"RNTI": 9, "mcsIndex": 14, "mcsTable": 0, "qamModOrder": 4, "TransformPrecoding": 1}
    pdu |= {"BWPStart": 2, "rbStart": 1, "rbSize": 6, "dmrsPorts": 6, "ulDmrsSymbPos": 0x884}
    pdu |= {"harqProcessID": 3, "newDataIndicator": 1, "Handle": 77}
    sent = slot(0, [DMRS | {"rnti": 9, "mcs": 14, "first_prb": 3, "prbs": 6, "dmrs_ports": [1, 2]}])
    found = HarqBuffers().uplink(
        OfdmReceiver.load(), grid=sent.grid, grants=[from_fapi(pdu)], **CARRIER
    )
    assert found.transport_block(0) == sent.grants[0].block


WIDE = {"carrier_prbs": 273, "fft_size": 4096}
AERIAL = DMRS | {"rnti": 9, "mcs": 14, "first_prb": 200, "prbs": 6, "dmrs_ports": [0, 1]}


@cache
def lake():
    """Two cells' rows of fh and of fapi in three slots, and their blocks. Both have an RNTI 9."""
    fh, fapi, blocks = [], [], []
    for place, cell in np.ndindex(3, 2):
        sent = slot(
            4, [AERIAL], 2 * place + cell, WIDE | {"cell_id": 41 + cell}, antennas=2, snr_db=22
        )
        grant = read_grant(AERIAL, sent.carrier)
        when = {
            "TsTaiNs": 17 * 10**17 + place * 10**7,
            "SFN": place,
            "Slot": 4,
            "CellId": 41 + cell,
        }
        fh.append(when | {"nRxAnt": 4, "fhData": sent.grid.view("f4").ravel()})
        fapi.append(
            when
            | dict.fromkeys(("BWPStart", "FrequencyHopping", "txDirectCurrentLocation"), -1)
            | dict.fromkeys(("dataScramblingId", "ulDmrsScramblingId", "puschIdentity"), 41 + cell)
            | {"pduBitmap": 1, "rnti": 9, "SubcarrierSpacing": 1, "TransformPrecoding": 0}
            | {"qamModOrder": 4, "targetCodeRate": 5530, "mcsIndex": 14, "mcsTable": 0}
            | {"ulDmrsSymbPos": 0b100010000100, "dmrsPorts": 3, "numDmrsCdmGrpsNoData": 2}
            | {"rbStart": 200, "rbSize": 6, "StartSymbolIndex": 0, "NrOfSymbols": 14, "rvIndex": 0}
            | {"harqProcessID": place, "newDataIndicator": 1, "tbCrcFail": int(place == cell == 1)}
            | {"TBSize": Codeword(grant).tb_size // 8, "pduData": [1, 2], "CQI": 20.5}
        )
        blocks.append(sent.grants[0].block)
    return fh, fapi, blocks


def write_tables(fh, fapi):
    for name, records in ("fh", fh), ("fapi", fapi):
        table = pa.Table.from_pylist(records)
        table = table.set_column(0, "TsTaiNs", table[0].cast(pa.timestamp("ns", "UTC")))
        pq.write_table(table, f"{name}.parquet", row_group_size=5)
    return "fh.parquet --grants fapi.parquet"


@pytest.mark.parametrize("age", ["newer", "older", "unsorted"])
def test_aerials_tables(age):
    fh, fapi, blocks = lake()
    if age == "newer":
        fh = [row | {"fhData": row["fhData"].astype("f2").view("i2")} for row in fh]
    elif age == "older":
        names = {"tbCrcFail": "tbCrcStatus"}
        fapi = [{names.get(n, n): v for n, v in row.items() if n != "CellId"} for row in fapi]
    else:
        fh, fapi = fh[4:] + fh[2:4] + fh[:2], fapi[::-1]
    found, done = pusch(write_tables(fh, fapi))
    assert good_blocks(found) == blocks
    assert found["cell_id"].tolist() == [41, 42] * 3
    assert [(r["rnti"], r["rescued"]) for r in rows(done.stdout)] == [("41/9", "0"), ("42/9", "1")]


def test_what_aerials_tables_hold_that_cannot_be_received():
    fh, fapi, blocks = lake()
    changes = [
        {"FrequencyHopping": 1},
        {"pduBitmap": 3},
        {"pduBitmap": 3, "rnti": 8},
        {"rbSize": 0},
    ]
    fapi = [row | change for row, change in zip(fapi, [*changes, {}, {}], strict=True)]
    found, done = pusch(write_tables([*fh[:5], fh[5] | {"fhData": fh[5]["fhData"][1:]}], fapi))
    assert good_blocks(found) == [blocks[1], blocks[4]]
    assert found["crc_ok"].all()
    for words in ("use frequency hopping", "carry control", "are damaged", "have no grid"):
        assert f"1 grants {words}" in done.stdout


def test_aerials_tables_that_are_not_each_others():
    fh, fapi, _ = lake()
    files = write_tables(fh, [row | {"TsTaiNs": 5} for row in fapi])
    assert "do not belong together" in refusal(files)
    assert "not Aerial's fh table" in refusal("fapi.parquet --grants fh.parquet")
    assert "give --grants fapi.parquet" in refusal("fh.parquet")
    Path("fh.parquet").write_bytes(Path("fh.parquet").read_bytes()[:-99])
    assert "cannot be read as a parquet table" in refusal(files)
