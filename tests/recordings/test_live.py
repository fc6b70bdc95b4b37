"""Pipes, signals and a service that goes away, with `pusch` as a real process."""

import json
import os
import signal
import subprocess
import sys
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path

import httpx
import numpy as np
import pytest
from scipy.io import loadmat

from cells import LEAD, LENGTH, good_blocks, pusch, record, write_allocation
from commands import as_stream, receive, run, sigmf
from fewbit_rx import FewbitError
from fewbit_rx.client import connection
from fewbit_rx.errors import UnreachableError
from fewbit_rx.recordings import large_mat, result_file
from fewbit_rx.recordings.flat import batches
from fewbit_rx.recordings.nr.slots.feeds import PipeFeed
from fewbit_rx.recordings.result_file import ResultFile
from fewbit_rx.sim.multipath import digitize
from support import uplink
from wideband import grant

USER, RAW = [grant(1, [0], 9)], "--dtype cu8 --antennas 8"


@cache
def recorded():
    sent = record(dict.fromkeys(range(3, 23), USER))
    return sent, digitize(sent.analog, 3).swapaxes(0, 1)


def heed_signals():
    """A test run in the background, or under nohup, would pass on that they are ignored."""
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)


@contextmanager
def started(line):
    write_allocation(USER)
    words = [sys.executable, "-m", "fewbit_rx", *f"pusch {line} {RAW} --cell cell.toml".split()]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(words, preexec_fn=heed_signals, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def test_each_block_is_written_before_the_next_slot_has_come():
    (sent, codes), found = recorded(), []
    with started("- --out -") as process:
        for first, stop in ((0, 5), (5, 6), (6, 7)):
            process.stdin.write(
                codes[
                    (LEAD + first * LENGTH + 20) * bool(first) : LEAD + stop * LENGTH + 20
                ].tobytes()
            )
            process.stdin.flush()
            found += [json.loads(process.stdout.readline()) for _ in range(first, stop)]
        rest, errors = process.communicate(b"123", timeout=60)
    assert [bytes.fromhex(each["transport_block"]) for each in found] == sent.blocks[:7]
    assert (process.returncode, rest) == (0, b"")
    assert b"ends 3 bytes into a sample" in errors


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_what_is_finished_and_nothing_else(number):
    os.mkfifo("pipe")
    with started("pipe --out out.npz") as process, Path("pipe").open("wb") as pipe:
        pipe.write(recorded()[1].tobytes())  # it returns only once nearly all has been read
        pipe.flush()
        process.send_signal(number)
        errors = process.communicate(timeout=60)[1].decode()
    with np.load("out.npz") as found:
        blocks, end = good_blocks(found), found["stopped_at"]
    assert 0 < len(blocks) == round((end - LEAD) / LENGTH)
    assert blocks == recorded()[0].blocks[: len(blocks)]
    assert f"stopped by {number.name}; the results end at sample {end}" in errors
    assert process.returncode == 128 + number
    assert sorted(path.name for path in Path().iterdir()) == ["cell.toml", "out.npz", "pipe"]


@pytest.mark.parametrize("signal_slots", [20, 0])
def test_a_pipe_holds_only_a_few_slots(monkeypatch, signal_slots):
    """Both while it is locked, and while it is searched in vain."""
    held, read = [], PipeFeed.read
    monkeypatch.setattr(
        PipeFeed, "read", lambda *a: held.append(a[0].times - a[0].oldest) or read(*a)
    )
    noise = np.random.default_rng(0).integers(8, size=(60 * LENGTH, 8, 2), dtype="u1")
    slots = recorded()[1][LEAD:]
    np.concatenate([slots[: signal_slots * LENGTH], noise, slots]).tofile("a.iq")
    write_allocation(USER)
    os.mkfifo("pipe")
    with subprocess.Popen(["cp", "a.iq", "pipe"]):
        assert pusch(f"pipe {RAW}")[0]["crc_ok"].sum() == 20 + signal_slots
    assert max(held) < 45 * LENGTH


def test_a_pipe_is_not_written_as_a_mat_file():
    with started("- --out out.mat") as process:
        assert b"write .npz" in process.communicate(timeout=60)[1]


@pytest.fixture
def outage(monkeypatch):
    """Makes the service refuse so many connections, after its third POST."""

    def start(refusals):
        posts, request = [], httpx.Client.request

        def flaky(client, method, *arguments, **options):
            posts.extend([method] * (method == "POST"))
            if 3 < len(posts) <= 3 + refusals:
                raise httpx.ConnectError("refused")
            return request(client, method, *arguments, **options)

        monkeypatch.setattr(httpx.Client, "request", flaky)
        monkeypatch.setattr(connection, "LONGEST_WAIT_SECONDS", 0)

    return start


@pytest.mark.parametrize("refusals", [15, 1000])
def test_a_restart_is_waited_out_and_a_longer_outage_keeps_what_is_finished(
    server, outage, refusals
):
    write_allocation(USER)
    line = f"{sigmf('a', recorded()[1])} --url {server.url}"
    outage(refusals)
    if refusals == 15:
        assert good_blocks(pusch(line)[0]) == recorded()[0].blocks
        return
    with pytest.raises(UnreachableError, match="the results end at sample"):
        pusch(line)
    with np.load("out.npz") as found:
        assert good_blocks(found) == recorded()[0].blocks[:3]


def test_receive_keeps_what_is_finished_too(server, outage, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_VALUES", 1)
    sent = uplink("k4-b3", 20, blocks=5, symbols=30)
    outage(1000)
    flags = f"--model k4-b3 --modulation qpsk --data-symbols 30 --url {server.url}"
    with pytest.raises(FewbitError, match="the results end after 3 of 5 blocks"):
        receive(f"{sigmf('a', as_stream(sent))} {flags}")
    with np.load("out.npz") as found:
        assert np.array_equal(found["bits"], sent.bits[:3])
        assert found["stopped_at"] == 3


@pytest.mark.parametrize("dtype", ["?", "u1", "i2", "i8", "f4", "c8"])
@pytest.mark.parametrize("row", [(), (3,), (3, 5, 2)])
def test_a_large_mat_variable_is_written_in_tiles_and_reads_back(monkeypatch, dtype, row):
    monkeypatch.setattr(result_file, "HELD_BYTES", 5)
    monkeypatch.setattr(large_mat, "TILE_BYTES", 40)
    rng = np.random.default_rng(0)
    values = rng.integers(3, size=(11, *row)).astype(dtype) * np.array(
        1 + 2j if dtype == "c8" else 1, dtype
    )
    with closing(ResultFile(Path("out.mat"), 11, True)) as result:
        for part in np.array_split(values, 5):
            result.append({"first": part, "model": "m", "again": part})
        result.commit()
    found = loadmat("out.mat")
    assert found["model"] == "m"
    assert np.array_equal(found["first"].reshape(values.shape), values)
    assert np.array_equal(found["again"], found["first"])


def test_our_own_sigmf_files_state_their_rate_and_frequency():
    run("simulate --out a.sigmf-meta --blocks 1 --sample-rate 2e6")
    run("pilot --out b.sigmf-meta --frequency 2.4e9")
    metas = [json.loads(Path(f"{name}.sigmf-meta").read_text()) for name in "ab"]
    stated = [(m["global"]["core:sample_rate"], m["captures"][0]["core:frequency"]) for m in metas]
    assert stated == [(2e6, 3.5e9), (1e6, 2.4e9)]
