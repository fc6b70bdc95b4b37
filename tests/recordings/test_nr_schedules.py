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
from fewbit_rx.nr.coding.transport import TransportCode
from fewbit_rx.recordings import result_file
from fewbit_rx.recordings.nr.cell_file import read_cell
from fewbit_rx.sim.multipath import digitize
from support import distance, llr_scale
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
    assert [row[:3] + row[-3:] for row in table(done.stdout)[:2]] == [
        ["5", "1", "1.000", "1", "0", "no transmission"],
        ["17", "3", "0.333", "0", "2", "low SINR"],
    ]
    assert "2 grants are not in the recording" in done.stdout
    early = [{"frame": 1000, "slot_number": 1} | grant(17, [0]), *tdd().rows]
    assert scheduled(early)[0]["crc_ok"].sum() == 5
    with pytest.raises(FewbitError, match="no slot was found"):
        scheduled(early, "--first-frame 1000")


def test_a_retransmission_is_not_combined_with_the_block_before_a_lost_one():
    again = grant(1, [0], 9, new_data=0, rv=3)
    sent = record({4: [grant(1, [0], 27)], 6: [grant(1, [0], 9)], 8: [again]}, snr_db=3)
    sent.analog[:, LEAD + 3 * LENGTH + 900] = np.nan
    write_cell()
    found, done = pusch(f"{sent.write()} --requantize {write_schedule(sent.rows)}")
    assert good_blocks(found) == sent.blocks[2:]
    assert table(done.stdout)[0][-2] == "1"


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
    bler, sinr, their_bler, their_sinr = np.array([row[3:7] for row in rows[:3]], float).T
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
        ("--adc-bits 9", "some of"),
    ):
        with pytest.raises(FewbitError, match=words):
            pusch(f"{codes} {flags}")


def test_the_rate_counts_only_the_scheduled_time():
    sent = record({4: [grant(1, [0], 9)], 7: [grant(1, [0], 9)]}, last=30)
    write_cell()
    found, done = pusch(f"{sent.write()} --requantize {write_schedule(sent.rows)}")
    rate = found["tb_size"].sum() / (4 * 0.5e-3) / 1e6
    assert float(table(done.stdout)[0][4]) == pytest.approx(rate, abs=2e-3)


@pytest.mark.parametrize("flags", ["", "--grants grants.csv", "--adc-bits 2,3"])
def test_a_cell_files_options_hold_in_every_mode(flags):
    users = [grant(1, [0], 4), grant(2, [2], 4)]
    sent = record({4: users})
    write_schedule(sent.rows)

    def result(**options):
        write_allocation(users, outputs="llr", **options)
        return pusch(f"{sent.write()} --requantize {flags}")[0]

    usual = result()
    assert "equalized" not in usual
    assert np.array_equal(result(llr_positive=1)["llr"], -result(llr_positive=0)["llr"])
    assert abs(result(snr_db=3)["llr"]).mean() < abs(usual["llr"]).mean() / 2


def test_an_allocation_gives_the_same_measurements_with_its_coding_as_without():
    users = [grant(1, [0], 4), grant(2, [2], 4)]
    line = f"{record({4: users}, cfo_hz=200, late_us=[0, 1]).write()} --requantize"
    outputs = "bits,llr8,symbols,h,cfo,delay,snr_db"
    write_allocation(users, outputs=outputs)
    coded = pusch(line)[0]
    write_allocation(users, outputs=outputs, mcs=None, rnti=None, modulation="qpsk")
    plain = pusch(line)[0]
    assert np.array_equal(coded["bits"], plain["bits"])
    assert coded["llr8"].shape == plain["llr8"].shape
    for name, most in {"symbols": 0.05, "h": 0.2, "cfo": 0.2, "delay": 0.2, "snr_db": 0.1}.items():
        assert distance(coded[name], plain[name]) < most, name


def test_a_mat_files_limit_counts_every_run_of_a_comparison(monkeypatch):
    users = [grant(1, [0], 4)]
    write_allocation(users, outputs="llr")
    line = f"pusch {record({4: users, 5: users}).write()} --cell cell.toml --out a.mat --adc-bits"
    run(f"{line} 1,2")
    size = loadmat("a.mat")["llr"].nbytes
    monkeypatch.setattr(result_file, "MAT_VARIABLE_BYTES", size)
    with pytest.raises(FewbitError, match=r"\.npz"):
        run(f"{line} 1,2")


def test_an_allocations_llrs_are_true_and_no_worse_with_its_coding_than_without():
    users = [grant(1 + port, [port], 10) for port in range(4)]
    line = f"{record({4: users, 5: users}, antennas=32, snr_db=10).write()} --requantize"
    write_allocation(users, adc_bits=1)
    coded, cell = pusch(line)[0], read_cell(Path("cell.toml"))
    code = TransportCode(cell.pusch, cell.coding)
    bits = np.stack([code.encode(blocks) for blocks in coded["transport_blocks"]])
    write_allocation(users, adc_bits=1, mcs=None, rnti=None, modulation="16qam")
    assert 0 < np.mean(coded["bits"] != bits) <= np.mean(pusch(line)[0]["bits"] != bits)
    assert 0.75 < llr_scale(coded["llr"], bits) < 1.35
