"""Finding the blocks in a stream, and accounting for everything else."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest

from commands import as_stream, receive, sigmf
from fewbit_rx.errors import FewbitError
from fewbit_rx.recordings.flat import finding
from fewbit_rx.sim.flat import digitize
from support import impaired, receiver_of, troubled, uplink

LENGTH = 80
SENT = uplink("k4-b2", 10, blocks=12, antennas=16, symbols=60)
STREAM, STARTS = as_stream(SENT), LENGTH * np.arange(12)
FLAGS = "--model k4-b2 --modulation qpsk --data-symbols 60"


def idle(times, antennas=16, bits=2, snr_db=10):
    return digitize(np.random.default_rng(times), np.zeros((times, antennas, 1)), 4, bits, snr_db)[
        :, :, 0
    ]


def assert_blocks(found, blocks, positions, sent=SENT):
    assert found["positions"].tolist() == list(positions)
    assert np.mean(found["bits"] != sent.bits[blocks]) < 1e-3


@pytest.mark.parametrize(("model", "snr_db"), [("k4-b1", -8), ("k4-b1", 25), ("k16-b3", 0)])
@pytest.mark.parametrize("kind", ["learned", "dft"])
@pytest.mark.parametrize("window", [1 << 12, 1 << 18])
def test_noise_cut_blocks_and_drops(monkeypatch, model, snr_db, kind, window):
    monkeypatch.setattr(finding, "WINDOW_VALUES", window)
    rx = receiver_of(model)
    sent = uplink(model, snr_db, blocks=30, antennas=48, symbols=90, pilot=rx.pilot(kind).pilot)
    stream, length = as_stream(sent), 5 * rx.users + 90
    noise, cut = idle(777, 48, rx.bits, snr_db), 20 * length - 40
    values = np.concatenate([noise, stream[length - 77 : cut], stream[cut + 2 :], noise])
    flags = f"--model {model} --modulation qpsk --data-symbols 90 --pilot {kind}"
    found, messages = receive(f"{sigmf('in', values)} {flags}")
    blocks, first = np.r_[1:19, 20:30], 777 + 77 - length
    assert found["positions"].tolist() == list(first + length * blocks - 2 * (blocks > 19))
    assert np.array_equal(
        found["bits"], rx.receive(sent.y_pilot, sent.y_data, pilot=kind).bits[blocks]
    )
    damaged = first + 19 * length
    ends = [len(values) - 777, len(values)]
    assert found["lost"].tolist() == [[0, first + length], [damaged, damaged + length - 2], ends]
    assert f"gap: symbol times {damaged} to {damaged + length - 2} hold no whole block" in messages


@pytest.mark.parametrize(
    ("at", "count", "lost"), [(290, 70, [3, 4]), (330, 30, [4]), (930, 9, [11])]
)
def test_a_drop_that_takes_a_pilot_or_ends_the_stream(at, count, lost):
    values = np.concatenate([STREAM[:at], STREAM[at + count :], idle(count + 20)])
    blocks = np.delete(np.arange(12), lost)
    positions = STARTS[blocks] - count * (STARTS[blocks] > at)
    found, messages = receive(f"{sigmf('in', values)} {FLAGS}")
    if lost == [11]:  # nine times of another channel are too few to tell, or else they are told
        assert "left out" in messages
        found = {name: found[name][:11] for name in ("positions", "bits")}
    assert_blocks(found, blocks, positions)


def test_recorded_pauses_and_a_wrong_block_length():
    values = np.concatenate([part for s in STARTS for part in (STREAM[s : s + LENGTH], idle(45))])
    found, messages = receive(f"{sigmf('in', values)} {FLAGS}")
    assert_blocks(found, slice(None), 125 * np.arange(12))
    assert "--data-symbols should be 105" in messages
    with pytest.raises(FewbitError, match="--data-symbols should be at most 60"):
        receive(f"{sigmf('in', STREAM)} {FLAGS.replace('60', '70')}")


def test_behind_a_strong_interferer():
    sent = impaired("k8-b4", 10, "qpsk", blocks=1, symbols=60, interference_db=28)
    values = np.tile(as_stream(sent), (6, 1, 1))[13:]
    found, _ = receive(f"{sigmf('in', values)} {FLAGS.replace('k4-b2', 'k8-b4')}")
    assert found["positions"].tolist() == list(range(87, 500, 100))


def test_without_the_pilot_the_cause_is_named():
    assert "iq-swap" in receive(f"{sigmf('in', STREAM[7:, :, ::-1])} {FLAGS}")[1]
    assert "does not show" in receive(f"{sigmf('in', idle(900, snr_db=0))} {FLAGS}")[1]


@pytest.mark.parametrize(
    "captures",
    [
        [{"sample_start": 0}, {"sample_start": 500, "global_index": 660}],
        [{"sample_start": 0, "global_index": 9000}, {"sample_start": 500}],
        [
            {"sample_start": 0, "datetime": "2026-01-01T00:00:00.000000Z"},
            {"sample_start": 500, "datetime": "2026-01-01T00:00:00.000660Z"},
        ],
    ],
)
def test_a_marked_gap_of_whole_blocks(captures):
    """The pilots come on time, so only the captures show it."""
    values = np.concatenate([STREAM[:500], STREAM[660:]])
    found, messages = receive(f"{sigmf('in', values, captures=captures, sample_rate=1e6)} {FLAGS}")
    if "datetime" in captures[0]:
        assert "timestamps show a gap at symbol time 500" in messages
    else:
        assert_blocks(found, np.r_[:6, 9:12], np.r_[STARTS[:6], STARTS[9:] - 160])
        assert "480 to 560" in messages


def test_headers_between_captures_and_absolute_indices():
    captures = [{"sample_start": 7000 + s, "header_bytes": 5} for s in (0, 400)]
    meta = sigmf("in", STREAM, captures=captures, offset=7000)
    data = b"".join(b"HEAD!" + part.tobytes() for part in (STREAM[:400], STREAM[400:]))
    Path("in.sigmf-data").write_bytes(data)
    found, messages = receive(f"{meta} {FLAGS}")
    assert_blocks(found, slice(None), STARTS)
    assert messages == ""


def collection(starts, folder="."):
    Path(folder).mkdir(exist_ok=True)
    for antenna, start in enumerate(starts):
        captures = [{"sample_start": 0, "global_index": 100 + start}]
        sigmf(
            f"{folder}/a{antenna}", STREAM[start % 1000 :, antenna : antenna + 1], captures=captures
        )
    streams = [{"name": f"a{antenna}"} for antenna in range(16)]
    Path("all.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    return f"all.sigmf-collection {FLAGS}"


def test_members_that_start_at_different_times_are_aligned():
    found, messages = receive(collection([3 * antenna for antenna in range(16)]))
    assert_blocks(found, slice(1, None), STARTS[1:])
    assert "aligned by core:global_index" in messages
    with pytest.raises(FewbitError, match="share no samples"):
        receive(collection([0] * 15 + [5000]))


def test_an_archive_with_its_recordings_in_a_subfolder():
    collection([0] * 16, "deep")
    with tarfile.open("all.sigmf", "w") as archive:
        archive.add("all.sigmf-collection", "run/all.sigmf-collection")
        archive.add("deep", "run/recordings/monday")
    assert_blocks(receive(f"all.sigmf {FLAGS}")[0], slice(None), STARTS)


def test_extensions_and_the_count_of_channels():
    def line(name, optional, **info):
        extensions = [{"name": name, "version": "1.0.0", "optional": optional}]
        return f"{sigmf('in', STREAM, extensions=extensions, **info)} {FLAGS}"

    with pytest.raises(FewbitError, match="needs the SigMF extension 'scrambled'"):
        receive(line("scrambled", False))
    with pytest.raises(FewbitError, match=r"no core:num_channels.*--antennas"):
        receive(line("antenna", False, num_channels=None))
    found, _ = receive(line("scrambled", True, num_channels=None) + " --antennas 16")
    assert_blocks(found, slice(None), STARTS)


def test_a_file_for_each_antenna():
    for antenna in range(16):
        STREAM[: 960 - (antenna == 3), antenna].tofile(f"{antenna}.bin")
        sigmf(f"s{antenna}", STREAM[:, antenna : antenna + 1])
        np.savez(f"{antenna}.npz", y_pilot=SENT.y_pilot[:, antenna], y_data=SENT.y_data[:, antenna])
    wanted = receiver_of("k4-b2").receive(SENT.y_pilot, SENT.y_data).h
    for name in ("s{}.sigmf-meta", "{}.npz"):
        assert np.array_equal(
            receive(f"{' '.join(map(name.format, range(16)))} {FLAGS}")[0]["h"], wanted
        )
    found, messages = receive(f"{' '.join(f'{n}.bin' for n in range(16))} {FLAGS} --dtype cu8")
    assert np.array_equal(found["h"], wanted[:11])
    assert "3.bin ends 1 symbol times before 0.bin" in messages
    with pytest.raises(FewbitError, match="given twice"):
        receive(f"0.bin 1.bin 0.bin {FLAGS} --dtype cu8")


def test_blocks_are_kept_where_antennas_are_too_few_to_judge_their_ends():
    sent = uplink("k4-b2", 20, blocks=12, antennas=7, symbols=60)
    found, _ = receive(f"{sigmf('in', as_stream(sent))} {FLAGS}")
    assert found["positions"].tolist() == STARTS.tolist()


@pytest.mark.parametrize(
    ("model", "troubles", "flag"),
    [
        ("k16-b3", {"cfo": -0.02}, ""),
        ("k4-b1", {"cfo": 0.017, "phase_noise": 1}, ""),
        ("k4-b2", {"doppler": 0.0015}, ""),
        ("k8-b2", {"cfo": 0.3}, "--carrier-offset 0.29"),
    ],
    ids=str,
)
def test_blocks_that_do_not_hold_still_are_found_and_followed(model, troubles, flag):
    rx, sent = receiver_of(model), troubled(model, 8, "qpsk", 48, 200, 5, **troubles)
    noise = idle(333, 48, rx.bits)
    flags = f"--model {model} --modulation qpsk --data-symbols 200 {flag}"
    found, _ = receive(f"{sigmf('in', np.concatenate([noise, as_stream(sent), noise]))} {flags}")
    assert_blocks(found, np.s_[:], 333 + (5 * rx.users + 200) * np.arange(5), sent)
