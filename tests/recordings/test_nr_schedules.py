"""`pusch --grants` and `--adc-bits`."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from cells import (
    LEAD,
    LENGTH,
    good_blocks,
    pusch,
    record,
    table,
    write_allocation,
    write_cell,
    write_schedule,
)
from commands import run, sigmf
from fewbit_rx import FewbitError
from fewbit_rx.recordings.nr.cell_file import CellFile, read_cell
from fewbit_rx.recordings.nr.grants.schedule_file import read_schedule_file
from fewbit_rx.sim.multipath import digitize
from wideband import grant

TDD = {
    4: [grant(17, [0], 0, first_prb=3, prbs=2)],
    9: [grant(17, [0, 1], 12, prbs=8), grant(0x4601, [2], 9, first_prb=4, harq_ack_bits=2)],
    14: [grant(17, [0], 20, harq_id=5)],
    19: [grant(0x4601, [0], 16)],
    24: [grant(17, [0], 20, harq_id=5, new_data=0, rv=2)],
}


@cache
def tdd():
    """The frame number wraps, and the block of slot 14 needs both its transmissions."""
    faint = {"power_db": -16}
    return record(TDD, frame=1023, links={14: faint, 24: faint}, last=25, cfo_hz=150)


def scheduled(rows=None, flags=""):
    write_cell()
    return pusch(f"{tdd().write()} --requantize {write_schedule(rows or tdd().rows)} {flags}")


def test_a_tdd_recording_decodes_in_one_run_with_harq_and_a_table():
    found, done = scheduled(flags="--plot a.png")
    assert found["crc_ok"].tolist() == [True, True, True, False, True, True]
    assert good_blocks(found) == tdd().blocks[:3] + tdd().blocks[4:]
    assert found["frame"].tolist() == [1023] * 5 + [0]
    assert found["slot_number"].tolist() == [4, 9, 9, 14, 19, 4]
    assert found["rnti"].tolist() == [17, 17, 0x4601, 17, 0x4601, 17]
    assert found["uci_ok"][:, 0].tolist() == [False, False, True, False, False, False]
    first, second = table(done.stdout)
    assert (first[:4], second[:4]) == (
        ["17", "3", "0.333", "0.000"],
        ["17921", "2", "0.000", "0.000"],
    )
    seconds = 21 * 0.5e-3  # slots 4 to 24
    assert float(second[4]) == pytest.approx(
        found["tb_size"][[2, 4]].sum() / seconds / 1e6, abs=2e-3
    )
    assert float(second[7]) == pytest.approx(150, abs=30)
    assert Path("a.png").stat().st_size > 20000


def test_grants_outside_the_recording_are_not_failures_and_a_silent_user_is():
    before = [{"frame": 1022, "slot_number": 4} | grant(17, [0])]
    silent = [{"frame": 1023, "slot_number": 6} | grant(5, [0])]
    after = [{"frame": 0, "slot_number": 9} | grant(17, [0])]
    found, done = scheduled(before + silent + tdd().rows + after, "--first-frame 1023")
    assert found["crc_ok"].sum() == 5
    assert len(found["crc_ok"]) == 7
    assert [row[:3] + row[-2:] for row in table(done.stdout)[:2]] == [
        ["5", "1", "1.000", "1", "0"],
        ["17", "3", "0.333", "0", "2"],
    ]
    assert "2 grants are not in the recording" in done.stdout
    with pytest.raises(FewbitError, match="give --first-frame"):
        scheduled([{"frame": 1000, "slot_number": 1} | grant(17, [0]), *tdd().rows])


def test_a_retransmission_is_not_combined_with_the_block_before_a_lost_one():
    again = grant(1, [0], 9, new_data=0, rv=3)
    sent = record({4: [grant(1, [0], 27)], 6: [grant(1, [0], 9)], 8: [again]}, snr_db=3)
    sent.analog[:, LEAD + 3 * LENGTH + 900] = np.nan
    write_cell()
    found, done = pusch(f"{sent.write()} --requantize {write_schedule(sent.rows)}")
    assert good_blocks(found) == sent.blocks[2:]
    assert table(done.stdout)[0][-1] == "1"


def test_json_lines_a_mat_file_and_a_service_give_the_same_blocks(server):
    found, _ = scheduled(flags=f"--url {server.url}")
    line = "pusch a.sigmf-meta --cell cell.toml --requantize --grants grants.csv --out"
    lines = [json.loads(text) for text in run(f"{line} -").stdout.splitlines()]
    assert [
        bytes.fromhex(each["transport_block"]) for each in lines if each["crc_ok"]
    ] == good_blocks(found)
    assert (lines[3]["transport_block"], lines[3]["slot_number"]) == (None, 14)
    run(f"{line} out.mat")
    assert np.array_equal(loadmat("out.mat")["transport_blocks"], found["transport_blocks"])


def test_depths_are_compared_beside_the_conventional_receiver():
    users = [grant(1, [0], 16), grant(2, [2], 16)]
    sent = record(dict.fromkeys(range(3, 7), users), snr_db=18)
    write_allocation(users, adc_bits=None)
    found, done = pusch(f"{sent.write()} --adc-bits full,1,3 --plot a.png")
    rows = table(done.stdout)
    assert [row[:3] for row in rows] == [
        [r, bits, "4"] for r in "12" for bits in ("1", "3", "full")
    ]
    bler, sinr, their_bler, their_sinr = np.array([row[3:] for row in rows[:3]], float).T
    assert their_bler[0] > bler[0] >= bler[1] == 0
    assert np.all(np.diff(their_sinr) > 2)
    assert sinr[0] > their_sinr[0]
    ours = (found["adc_bits"] == 1) & ~found["conventional"] & (found["rnti"] == 1)
    assert 1 - found["crc_ok"][ours].mean() == bler[0]
    assert Path("a.png").stat().st_size > 20000
    codes = sigmf("b", digitize(sent.analog, 2).swapaxes(0, 1))
    for flags, words in (
        ("--adc-bits 1,2", "not on 2-bit"),
        ("", "state adc_bits"),
        ("--adc-bits 5", "some of"),
    ):
        with pytest.raises(FewbitError, match=words):
            pusch(f"{codes} {flags}")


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
        (PLAIN.replace(",9,0 1", ",29,0 1"), "line 2, mcs is 29"),
        (PLAIN.partition("\n")[2], "no line names the columns"),
        (PLAIN.partition("\n")[0], "lists no grant"),
        ('{"rnti": 1, "slot_number": 1}\n{"rnti": ', "Expecting value: line 2"),
    ],
)
def test_a_wrong_schedule_names_its_line(text, words):
    with pytest.raises(FewbitError, match=words):
        read(text)


def test_a_logs_other_columns_are_ignored_with_one_warning(capsys):
    logged = PLAIN.replace("\n", ",x\n").replace("csi1,x", "csi1,Remarks")
    assert read(logged) == read(PLAIN)
    assert capsys.readouterr().out == "in grants, the column 'Remarks' was ignored\n"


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
