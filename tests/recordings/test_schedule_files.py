"""Schedules and cell files, as people and programs save them."""

import json
import random
import zipfile
from pathlib import Path

import pytest

from cells import write_cell
from fewbit_rx import FewbitError
from fewbit_rx.recordings.nr.cell_file import CellFile, read_cell
from fewbit_rx.recordings.nr.grants.schedule_file import read_schedule_file

PLAIN = "frame,slot_number,rnti,mcs,dmrs_ports,beta_csi1\n7,4,17921,9,0 1,6.25\n8,9,5,0,2,\n"
OBJECTS = [
    {"frame": 7, "slot_number": 4, "RNTI": "0x4601", "mcs": 9, "dmrs_ports": [0, 1]},
    {"frame": 8, "slot_number": "9", "rnti": 5, "mcs": 0, "dmrs_ports": 2, "prbs": None},
]


def read(text, encoding="utf-8", first_frame=None, **cell):
    write_cell(**cell)
    Path("grants").write_bytes(text.encode(encoding))
    return read_schedule_file(Path("grants"), CellFile.read(Path("cell.toml")), first_frame, print)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace(",", ";").replace("6.25", "6,25"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n"),
        "Uplink grants, cell 9\n\n" + PLAIN + ",,,,,\n# the end\n",
        PLAIN.upper().replace("SLOT_NUMBER", "Slot Number").replace("17921", "0x4601"),
        '"' + PLAIN.replace(",", '", "').replace("\n", '"\n"')[:-1],
        ",".join(["", *PLAIN.replace("\n7", "\n0,7").replace("\n8", "\n1,8").split(",")]),
        "\n".join(PLAIN.splitlines()[i] for i in (0, 2, 1)).replace(",9,0 1", ",9.0,0 1"),
        "\n".join(map(json.dumps, OBJECTS)),
        json.dumps(OBJECTS, indent=1),
        json.dumps([OBJECTS[0] | {"dmrs_ports": "0 1"}, OBJECTS[1] | {"dmrs_ports": "2"}]),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_schedule_as_people_save_it(text, encoding):
    schedule = read(text, encoding)
    assert schedule == read(PLAIN)
    assert [*schedule] == [4, 29]
    assert (schedule[4][0].grant.rnti, schedule[4][0].grant.dmrs_ports) == (17921, (0, 1))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLAIN.replace("mcs", "msc"), "line 2, 'msc' is not a field; did you mean mcs"),
        (PLAIN.replace("17921", "46a1"), "line 2, rnti is '46a1'; expected a whole number"),
        (PLAIN.replace("17921", "17.000"), "line 2, rnti is '17.000'"),
        (PLAIN.replace("5,0,2,", "5,0,9,"), "line 3, dmrs_ports has 9"),
        (PLAIN.replace("5,0,2,", "5,0"), "line 3, there are 4 cells, for 6 columns"),
        (PLAIN.replace("0 1", "0,1"), "line 2, there are 7 cells"),
        (PLAIN.replace("8,9", "8,20"), "line 3, slot_number is 20"),
        (PLAIN.replace("8,9,5", "7,4,17921"), "line 3, rnti 17921 has this harq_id twice"),
        (PLAIN.replace("8,9,5,0,2", "7,4,5,0,1"), "line 3, dmrs_ports .*port 1.* line 2"),
        (PLAIN.replace(",9,0 1", ",29,0 1"), "line 2, mcs is 29"),
        (PLAIN.partition("\n")[2], "no line names the columns"),
        (PLAIN.partition("\n")[0], "lists no grant"),
        ('{"rnti": 1, "slot_number": 1}\n{"rnti": ', "Expecting value: line 2"),
    ],
)
def test_a_wrong_schedule_names_its_line(text, words):
    with pytest.raises(FewbitError, match=words):
        read(text)


@pytest.mark.parametrize("name", ["Remarks", "name", "rsrp", "time", "crc"])
def test_a_logs_other_columns_are_ignored_with_one_warning(capsys, name):
    logged = PLAIN.replace("\n", ",x\n").replace("csi1,x", f"csi1,{name}")
    assert read(logged) == read(PLAIN)
    assert capsys.readouterr().out == f"in grants, the column '{name}' was ignored\n"


def test_a_retransmission_inherits_its_size_or_is_left_out():
    head = "slot_number,rnti,mcs,dmrs_ports,rv,prbs\n"
    schedule = read(head + "1,1,29,0,2,\n2,1,9,0,0,\n3,1,29,0,2,4\n")
    assert schedule[1][0].grant is None
    assert (schedule[3][0].grant.tb_size, schedule[3][0].is_new) == (2472, False)


def test_the_cell_files_fields_are_defaults_and_its_lists_go_by_rnti():
    cell = {"rnti": [5, 6], "mcs": [3, 4], "dmrs_ports": [0, 2], "prbs": 7}
    found = read("slot_number,rnti,prbs\n1,6,\n1,5,2\n", **cell)[1]
    assert [(t.grant.mcs, t.grant.dmrs_ports, t.grant.prbs) for t in found] == [
        (4, (2,), 7),
        (3, (0,), 2),
    ]
    with pytest.raises(FewbitError, match="slot_number is 4, which is not among uplink_slots"):
        read(PLAIN, uplink_slots=[9])


def test_a_cell_file_as_people_type_it():
    Path("typed.toml").write_text(
        'Carrier_PRBs = "12"\nFFT-size = 256.0\ncarrier_hz = "3,5e9"\ncell_id = "9"\n'
        'ADC_BITS = "3"\n'
        'dmrs_ports = "0 2"\nRNTI = ["0x4601", 0x11]\nmcs = "14"\nmapping_type = "a"\n'
    )
    write_cell(dmrs_ports=[0, 2], rnti=[17921, 17], mcs=14)
    assert read_cell(Path("typed.toml")) == read_cell(Path("cell.toml"))


def test_a_workbook_gets_advice():
    with zipfile.ZipFile("book.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(FewbitError, match="save its sheet as CSV"):
        read(Path("book.xlsx").read_text("latin-1"), "latin-1")


def test_a_log_may_start_with_a_retransmission():
    head = "slot_number,rnti,mcs,dmrs_ports,rv,tb_size\n"
    first, then = read(head + "1,1,29,0,2,2472\n2,1,9,0,0,\n").values()
    assert (first[0].is_new, then[0].is_new) == (False, None)
    assert first[0].grant is None or first[0].grant.tb_size == 2472


def rows_of(first, frames):
    """Two users, in time order: frame, slot_number, rnti, mcs and dmrs_ports."""
    times = [((first + frame) % 1024, slot) for frame in range(0, frames, 3) for slot in (4, 14)]
    return [(*time, rnti, 3 + rnti, 2 * rnti - 2) for time in times for rnti in (1, 2)]


def times_of(rows):
    text = "frame,slot_number,rnti,mcs,dmrs_ports\n"
    schedule = read(text + "".join(",".join(map(str, row)) + "\n" for row in rows))
    return sorted((index, each.rnti) for index, own in schedule.items() for each in own)


ORDERS = {
    "by user": lambda rows: sorted(rows, key=lambda row: row[2]),
    "by slot": lambda rows: sorted(rows, key=lambda row: row[1]),
    "by number": sorted,
    "backwards": lambda rows: rows[::-1],
    "shuffled": lambda rows: random.Random(0).sample(rows, len(rows)),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("first", "frames"), [(0, 30), (0, 700), (1000, 60), (900, 800)])
def test_any_order_of_rows_gives_the_same_times(order, first, frames):
    wanted = [(20 * f + s, rnti) for f in range(0, frames, 3) for s in (4, 14) for rnti in (1, 2)]
    assert times_of(ORDERS[order](rows_of(first, frames))) == wanted


def test_more_than_one_cycle_of_frames_needs_time_order_or_frames_that_count_on():
    rows = rows_of(500, 1500)
    assert times_of(rows)[-1] == (20 * 1497 + 14, 2)
    assert times_of(rows[::-1]) == times_of(rows)
    for order in ("by user", "by slot", "shuffled"):
        with pytest.raises(FewbitError, match="ambiguous; list them in time order"):
            times_of(ORDERS[order](rows))
    counted = [(500 + 3 * (number // 4), *row[1:]) for number, row in enumerate(rows)]
    assert times_of(ORDERS["by user"](counted)) == times_of(rows)


OURS = {
    "frame": 7, "slot_number": 4, "rnti": 17, "mcs": 9, "mcs_table": 2, "rv": 2, "harq_id": 3,
    "first_prb": 4, "prbs": 6, "symbol_count": 12, "dmrs_ports": "0 2", "dmrs_type": 2,
    "dmrs_additional_position": 2, "harq_ack_bits": 1, "beta_harq_ack": 4, "tb_size": 1000,
}  # fmt: skip
FAPI = {
    "SFN": 7, "Slot": 4, "RNTI": 17, "mcsIndex": 9, "mcsTable": 1, "rvIndex": 2, "harqProcessID": 3,
    "BWPStart": 1, "rbStart": 3, "rbSize": 6, "NrOfSymbols": 12, "dmrsPorts": 0b101,
    "dmrsConfigType": 1, "ulDmrsSymbPos": 0b10_0100_0100, "harqAckBitLength": 1,
    "betaOffsetHarqAck": 4, "TBSize": 125, "transformPrecoding": 1, "FrequencyHopping": 0,
}  # fmt: skip
LOGGED = {"sfn": 7, "slot": 4, "h_id": 3, "prb": "[4, 10)", "symb": "[0, 12)", "tbs": 125}
LOGGED |= {k: v for k, v in OURS.items() if k.startswith(("dmrs", "mcs", "r", "beta", "harq_a"))}


@pytest.mark.parametrize("row", [FAPI, LOGGED])
def test_other_programs_columns_mean_what_they_mean_there(row, capsys):
    assert read(json.dumps(row)) == read(json.dumps(OURS))
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"FrequencyHopping": 1}, "frequency hopping is not supported"),
        ({"ulDmrsSymbPos": 0b10101}, r"symbols is \[0, 2, 4\], which no DMRS"),
        ({"prb": "[0, 3)"}, "another column give different values"),
    ],
)
def test_what_fapi_asks_and_cannot_be_done_is_refused(change, words):
    with pytest.raises(FewbitError, match=words):
        read(json.dumps(FAPI | change))


def test_a_size_in_the_wrong_unit_is_refused():
    with pytest.raises(FewbitError, match="tb_size counts bits, and TBSize or tbs bytes"):
        read("slot_number,rnti,mcs,dmrs_ports,tbs\n1,1,9,0,2472\n")


@pytest.mark.parametrize("ndi", [(1, 0, 1, 1, 0), (0, 0, 1, 0, 0), (1, 1, 0, 1, 1)])
def test_ndi_may_be_set_or_toggled_for_a_new_block(ndi):
    rows = zip(range(5), (0, 2, 0, 0, 2), ndi, strict=True)
    text = "".join(f"{slot},1,9,0,{rv},{value}\n" for slot, rv, value in rows)
    schedule = read("slot_number,rnti,mcs,dmrs_ports,rv,ndi\n" + text)
    assert [own[0].is_new for own in schedule.values()] == [True, False, True, True, False]


def test_a_nan_is_named_and_not_taken_for_a_conflict():
    with pytest.raises(FewbitError, match="line 2, beta_csi1 holds NaN"):
        read(PLAIN.replace("6.25", "NaN"))
