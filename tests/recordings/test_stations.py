"""`fewbit-rx pusch` on a gNB's dump and log, and on array files of grids."""

import json
import re
import subprocess
import sys
import tracemalloc
from functools import cache
from pathlib import Path
from threading import Timer

import numpy as np
import pytest
from scipy.io import savemat
from scipy.stats import binomtest

import cells
from cells import good_blocks
from commands import run
from fewbit_rx.phy import block_float
from fewbit_rx.recordings.nr.sink.tally import Verdicts
from fewbit_rx.recordings.nr.stations.gnb_log import GnbLog
from fewbit_rx.sim.gnb_files import GnbRecorder
from stations import CARRIER, DMRS, FILES, pusch, refusal, rows, slot
from support import system_tool

USERS = [
    DMRS | {"rnti": 1, "mcs": 12, "prbs": 4, "dmrs_ports": [0, 1]},
    {"rnti": 2, "mcs": 9, "first_prb": 4, "prbs": 3, "dmrs_ports": [0], "harq_ack_bits": 2}
    | {"transform_precoding": True, "dmrs_additional_position": 1},
    DMRS
    | {"rnti": 3, "mcs": 16, "first_prb": 7, "dmrs_ports": [0], "csi1_bits": 7, "csi2_bits": 4},
]
INDICES = range(1023 * 20 + 9, 1024 * 20 + 15, 5)  # across the wrap of the frame number
PATIENCE_SECONDS = 60  # after which a command that hangs is ended


@cache
def usual(debug=True, seed=0, cell_id=77):
    """The log, the dump and the blocks. The base station loses user 3's first."""
    recorder, blocks = GnbRecorder(debug), []
    for count, index in enumerate(INDICES):
        grants = [each | {"harq_id": count} for each in USERS]
        sent = slot(index, grants, seed, CARRIER | {"cell_id": cell_id})
        recorder.add(index // 20 % 1024, sent, grants, [True, True, count > 0])
        blocks += [each.block for each in sent.grants]
    return recorder.log, recorder.dump, blocks


def write(log, dump):
    Path("gnb.log").write_bytes(log if isinstance(log, bytes) else log.encode())
    Path("rx.bin").write_bytes(dump)


def entries(log):
    return re.split(r"(?m)^(?=2026)", log)[1:]


def as_srsran(log, way=1):
    def mask(found):
        symbols = found[1].split(", ")
        return "dmrs_mask=" + "".join("01"[str(n) in symbols] for n in range(14))[::way]

    log = re.sub(r"dmrs_mask=\{(.*?)\}", mask, re.sub(r"harq_id=\d+ ", "", log))
    log = re.sub(r"part2=entries=\[(?:.*map=\[(\d+)\])?\]", lambda m: f"ocsi2={m[1] or 0}", log)
    return log.replace("[PHY     ]", "[UL-PHY0]").replace("  cp=", "  lbrm=3168bytes\n  cp=")


def with_other_lines(log):
    other = "2026-01-01T00:00:00 [SCHED] [D] [ 5.1] Slot:\n- UE PUSCH: ue=0 c-rnti=0x1 \udcff\n"
    return other.join(entries(log)).replace("\n", "\r\n").encode(errors="surrogateescape")


def late_by_slots(log):
    parts = entries(log)
    return "".join(sorted(parts, key=lambda e: parts.index(e) + 9 * ("PUSCH" in e)))


@pytest.mark.parametrize(
    "saved",
    [
        str,
        as_srsran,
        lambda log: as_srsran(log, -1),
        with_other_lines,
        late_by_slots,
        lambda log: "\ufeff" + log + entries(log)[0][:90],
        lambda log: "".join(entry * (1 + ("PUSCH" in entry)) for entry in entries(log)),
    ],
)
def test_a_debug_log_needs_no_cell_file(saved):
    log, dump, blocks = usual()
    write(saved(log), dump)
    found, done = pusch()
    assert good_blocks(found) == blocks
    assert found["frame"][[0, -1]].tolist() == [1023, 1024]
    assert np.flatnonzero(~found["gnb_crc_ok"]).tolist() == [2]
    assert found["uci_ok"].sum(axis=0).tolist() == [6, 6, 6]
    third = rows(done.stdout)[2]
    assert [third[name] for name in ("gNB BLER", "BLER", "rescued")] == ["0.167", "0.000", "1"]


@pytest.mark.parametrize("cell", ["carrier_prbs = 11", "carrier_prbs = 11\ncell_id = 77"])
def test_an_info_log_needs_only_the_carrier(cell):
    log, dump, blocks = usual(debug=False)
    write(log, dump)
    assert "state carrier_prbs in a --cell file" in refusal()
    Path("cell.toml").write_text(cell)
    assert good_blocks(pusch(f"{FILES} --cell cell.toml")[0]) == blocks


@pytest.mark.parametrize(("debug", "saved"), [(True, str), (False, str), (True, as_srsran)])
def test_retransmissions_are_combined_and_a_block_counts_once(debug, saved):
    """The first block needs both transmissions. The second is repeated in vain, and is no loss."""
    recorder, grant = GnbRecorder(debug), USERS[0] | {"dmrs_ports": [0], "prbs": 11, "mcs": 16}
    blocks = [slot(0, [grant], seed).grants[0].block for seed in range(3)]
    plan = [(0, 1, False), (1, 15, False), (0, 3, True), (1, -30, False), (2, 15, True)]
    for count, (block, snr_db, passed) in enumerate(plan):
        own = grant | {
            "harq_id": block % 2,
            "new_data": count not in (2, 3),
            "rv": 2 * (count == 2),
        }
        recorder.add(
            1, slot(4 * count, [own], snr_db=snr_db, blocks=[blocks[block]]), [own], [passed]
        )
    write(saved(recorder.log), recorder.dump)
    Path("cell.toml").write_text("carrier_prbs = 11\ncell_id = 77")
    found, done = pusch(f"{FILES} --cell cell.toml --outputs combined")
    assert good_blocks(found) == [blocks[1], blocks[0], blocks[2]]
    assert found["combined"].tolist() == [False, False, True, True, False]
    (row,) = rows(done.stdout)
    wanted = {"blocks": "3", "gNB BLER": "0.667", "BLER": "0.333", "after HARQ": "0.000"}
    assert row | wanted | {"rescued": "1"} == row
    assert "warning: harq" not in done.stderr


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("prb=[0, 4)", "prb={[0, 2), [3, 5)}", "1 grants have PRBs that are not contiguous"),
        ("cp=normal", "cp=extended", "1 grants use the extended cyclic prefix"),
        ("n_id=77", "n_id=7x", "1 grants are damaged"),
        ("prb=[0, 4)", "prb=[0, 400)", "1 grants are damaged"),
        ("{2, 7, 11}", "{2, 6}", "1 grants are damaged"),
        ("nof_layers=2", "nof_layers=99999999999", "1 grants are damaged"),
        ("symb=[0, 14)", "symb=[14, 0)", "1 grants are damaged"),
        ("rnti=0x0001", "rnti=\x1b[2J", "1 entries of the log are damaged"),
        ("1023.9]", "1023.99]", "1 entries of the log are damaged"),
    ],
)
def test_a_grant_that_cannot_be_received_is_named_and_costs_only_itself(old, new, words):
    log, dump, blocks = usual()
    write(log.replace(old, new, 1), dump)
    found, done = pusch()
    assert good_blocks(found) == blocks[1:]
    assert found["crc_ok"].all()
    assert words in done.output
    assert rows(done.stdout)[0]["BLER"] == "0.000"


def test_damaged_and_missing_grids_cost_only_themselves():
    log, dump, blocks = usual()
    values = np.frombuffer(dump, "c8").copy()
    values[len(values) // 6 + 5] = np.nan
    write(log.replace("RX_SYMBOL: sector", "RX_SYMBOL: Failed", 1), values[:-9].tobytes())
    found, done = pusch()
    assert good_blocks(found) == blocks[6:-3]
    assert "6 grants have no grid in the file; 3 grants lie in a damaged grid" in done.stdout


def test_the_default_dump_of_one_antenna():
    log, dump, _ = usual()
    size = 14 * 132
    log = re.sub(r"offset=(\d+) size=\d+", lambda m: f"offset={int(m[1]) // 4} size={size}", log)
    write(log, np.frombuffer(dump, "c8").reshape(6, 4, size)[:, 0].tobytes())
    found, done = pusch()
    assert 1 not in found["rnti"]
    assert "6 grants have more layers than the file has antennas" in done.stdout
    assert "set phy_rx_symbols_port to all" in done.stderr


@pytest.mark.parametrize(
    ("files", "words"),
    [
        (lambda log, dump: (log, usual(cell_id=5)[1]), "do not belong together"),
        (lambda log, dump: (log, dump[:800]), "do not belong together"),
        (lambda log, dump: (dump, log.encode()), "has no RX_SYMBOL line"),
        (lambda log, dump: (log + log, dump), "one cell and one run"),
        (lambda log, dump: (log.replace("size=7392", "size=7000"), dump), "do not fit"),
    ],
)
def test_files_that_do_not_belong_together(files, words):
    write(*files(*usual()[:2]))
    assert words in refusal()


def causes(links, spoil=None, logged=None, antennas=4):
    recorder, grants = GnbRecorder(), [USERS[0] | {"dmrs_ports": [0], "mcs": 20}, USERS[2]]
    for index in range(0, 20, 4):
        sent = slot(index, grants, antennas=antennas, **links)
        if spoil:
            spoil(sent.analog)
        recorder.add(0, sent, [grants[0] | (logged or {}), grants[1]], [False, True])
    write(recorder.log, recorder.dump)
    return [row["cause"] for row in rows(run(f"pusch {FILES}").stdout)]


def unplug(analog):
    analog[0] = 0.1 * np.random.default_rng(0).standard_normal(analog.shape[1])


def test_the_table_names_the_commonest_cause():
    assert causes({"power_db": [-np.inf, 0]}) == ["no transmission", "-"]
    assert causes({"power_db": [-14, 0]}) == ["low SINR", "-"]
    assert causes({"late_us": [6, 0]}) == ["timing", "-"]
    assert causes({}, logged={"data_scrambling_id": 5}) == ["data_scrambling_id=77", "-"]
    assert causes({"power_db": [-5, 9]}, unplug, antennas=2) == ["dead antenna 0", "-"]


def test_wireshark_reads_each_block_once():
    tshark, (log, dump, blocks) = system_tool("tshark"), usual()
    write(log, dump)
    pusch(f"{FILES} --pcap mac.pcap --plot users.png")
    names = ("mac-nr.rnti", "mac-nr.direction", "mac-nr.sfn", "mac-nr.slot")
    words = [tshark, "-r", "mac.pcap", "--enable-heuristic", "mac_nr_udp", "-T", "fields"]
    words += [word for name in names for word in ("-e", name)]
    lines = subprocess.run(words, capture_output=True, text=True).stdout.splitlines()
    wanted = [[rnti, 0, index // 20 % 1024, index % 20] for index in INDICES for rnti in (1, 2, 3)]
    assert [[int(cell, 0) for cell in line.split()] for line in lines] == wanted
    assert all(Path("mac.pcap").read_bytes().count(block) == 1 for block in blocks)
    assert Path("users.png").stat().st_size
    assert "would overwrite" in refusal(f"{FILES} --pcap gnb.log")


def test_a_long_log_is_read_in_bounded_memory():
    entry = "".join(entries(usual()[0])[:3])
    with Path("gnb.log").open("w") as file:
        for index in range(2000):
            file.write(entry.replace("1023.9", f"{index // 2}.{index % 2}"))
        file.write("x" * 20_000_000)
    tracemalloc.start()
    count = sum(len(each.grants) for each in GnbLog(Path("gnb.log"), follow=False))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 6000
    assert peak < 1e6


def test_a_log_that_grows_is_followed_until_a_signal():
    log, dump, blocks = usual()
    cut = log.index("prb=[4", 2 * len(log) // 3) + 5
    write(log[:cut], dump[: 2 * len(dump) // 3])
    words = [sys.executable, "-m", "fewbit_rx", "pusch", *FILES.split(), "--follow", "--out", "-"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        (watchdog := Timer(PATIENCE_SECONDS, process.kill)).start()
        try:
            lines = [process.stdout.readline() for _ in range(3)]
            with Path("gnb.log").open("a") as text, Path("rx.bin").open("ab") as values:
                text.write(log[cut:])
                values.write(dump[2 * len(dump) // 3 :])
            lines += [process.stdout.readline() for _ in blocks[3:]]
            # A test run in the background would pass on that SIGINT is ignored.
            process.terminate()
            assert b"gNB BLER" in process.stderr.read()
        finally:
            watchdog.cancel()
            process.kill()
    assert [bytes.fromhex(json.loads(line)["transport_block"]) for line in lines] == blocks


@pytest.mark.parametrize("flag", ["fronthaul", "adc"])
def test_both_sweeps_on_grids_and_on_samples(flag):
    log, dump, blocks = usual()
    write(log, dump)
    recorded = cells.record(dict.fromkeys((3, 4), USERS), antennas=4).turned(3000)
    cells.write_cell(adc_bits=None)
    samples = f"{recorded.write()} --cell cell.toml {cells.write_schedule(recorded.rows)}"
    for files, sent, prbs in (FILES, blocks, 11), (samples, recorded.blocks, 12):
        found, done = pusch(f"{files} --{flag}-bits 1,8,full --plot bits.png")
        bits, ours = found[f"{flag}_bits"], ~found["conventional"]
        assert good_blocks(found | {"crc_ok": found["crc_ok"] & ours & (bits == 8)}) == sent
        coarse, fine, _ = rows(done.stdout)[6:]
        assert float(coarse["SINR lost"]) > 3 > 0.3 > float(fine["SINR lost"])
        assert float(coarse["SINR dB"]) > float(coarse["conv. SINR dB"])
        rate = 4 * 28e3 * prbs * (24 * 8 + 8) if flag == "fronthaul" else 4 * 7.68e6 * 16
        assert fine["Gbit/s"] == f"{rate / 1e9:.3f}"


@pytest.mark.parametrize(("errors", "blocks"), [(0, 20), (3, 17), (5, 5)])
def test_the_interval_is_wilsons(errors, blocks):
    wanted = binomtest(errors, blocks).proportion_ci(method="wilson")
    assert np.allclose(Verdicts(blocks, blocks - errors).interval, wanted, atol=1e-4)


@pytest.mark.parametrize("form", ["numbered", "plain", "mantissas", "matlab"])
def test_an_array_file_of_grids(form):
    indices = [1023 * 20 + 14, 1024 * 20 + 4, 1026 * 20 + 4]
    sent = [slot(index, USERS) for index in indices]
    frames, numbers = np.divmod(indices, 20)
    arrays = {"grid": np.stack([each.grid for each in sent])}
    times = [{"frame": f % 1024, "slot_number": n} for f, n in zip(frames, numbers, strict=True)]
    if form != "plain":
        arrays |= {"frame": frames % 1024, "slot_number": numbers}
        times.insert(0, {"frame": 1020, "slot_number": 4})
    if form == "mantissas":
        arrays["grid"], exponents = block_float.compress(arrays["grid"], 5)
        arrays |= {"exponents": exponents, "mantissa_bits": 5}
    np.savez("grids.npz", **arrays)
    savemat("grids.mat", arrays | {"grid": arrays["grid"].T})
    Path("cell.toml").write_text("carrier_prbs = 11\ncell_id = 77")
    schedule = cells.write_schedule([time | each for time in times for each in USERS])
    found, _ = pusch(f"grids.{'mat' if form == 'matlab' else 'npz'} --cell cell.toml {schedule}")
    assert good_blocks(found) == [grant.block for each in sent for grant in each.grants]


@pytest.mark.parametrize("coding", ["mcs = 12\nrnti = 1", "modulation = '16qam'"])
def test_grids_of_one_allocation_of_which_one_is_damaged(coding):
    grant = USERS[0] | {"dmrs_ports": [0]}
    grids = np.stack([slot(index, [grant]).grid for index in (19, 20, 21)])
    grids[1, 0, 0, 0] = np.inf
    np.savez("grids.npz", grid=grids, slot_number=19)
    cell = (
        "carrier_prbs = 11\ncell_id = 77\nprbs = 4\ndmrs_ports = [0]\ndmrs_additional_position = 2"
    )
    Path("cell.toml").write_text(f"{cell}\n{coding}")
    found, done = pusch("grids.npz --cell cell.toml")
    assert found["slot_numbers"].tolist() == [19, 1]
    assert found["sinr_db"].min() > 15
    assert found["lost"].tolist() == [[1, 2]]
    assert "the slot at row 1 was left out" in done.stderr


def test_crcs_find_the_frame_in_which_a_recording_starts():
    rng, by_slot = np.random.default_rng(0), {}
    for index in range(4, 20 * 40, 10):
        first = int(rng.integers(6))
        own = {"rnti": 1 + int(rng.integers(99)), "first_prb": first, "prbs": 6 - first // 2}
        by_slot[index] = [USERS[0] | own]
    schedule = [
        {"frame": index // 20, "slot_number": index % 20} | grant
        for index, (grant,) in by_slot.items()
    ]
    recorded = cells.record(by_slot, first=20 * 27 + 3, last=20 * 29)
    cells.write_cell(adc_bits=None)
    found, _ = cells.pusch(f"{recorded.write()} {cells.write_schedule(schedule)}")
    assert good_blocks(found) == recorded.blocks
    assert found["frame"].tolist() == [27, 27, 28, 28]


def test_crcs_tell_the_downlinks_slots_from_the_uplinks():
    """The downlink has the same DMRS, and other data. One uplink slot fails, and that counts."""
    grant = USERS[0] | {"dmrs_ports": [0], "prbs": 12}
    by_slot = {n: [grant | {"rnti": 1 if n % 5 > 2 and n != 8 else 7}] for n in range(3, 45)}
    recorded = cells.record(by_slot, antennas=2)
    cells.write_allocation([grant], adc_bits=None)
    found, done = cells.pusch(recorded.write())
    assert set(found["slot_numbers"] % 5) == {3, 4}
    assert np.flatnonzero(~found["crc_ok"]).tolist() == [2]
    assert "like that of a downlink slot" in done.stderr
