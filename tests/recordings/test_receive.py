"""`fewbit-rx receive`, on files that numpy, scipy, hdf5storage and sigmf wrote."""

import json
import tarfile
import tracemalloc

import hdf5storage
import numpy as np
import pytest
import scipy.io
from sigmf import SigMFCollection, SigMFFile

from commands import receive, run
from fewbit_rx.errors import FewbitError
from fewbit_rx.phy.arrays import complex_normal, from_pairs, to_pairs
from support import ber, receiver_of, uplink

SENT = uplink("k4-b2", 5, blocks=4, antennas=8, symbols=30)
RX = receiver_of("k4-b2")
EXPECTED = RX.receive(SENT.y_pilot, SENT.y_data, outputs="bits,llr")
ARRAYS = {"y_pilot": SENT.y_pilot, "y_data": SENT.y_data}
COMPLEX = {name: from_pairs(codes) for name, codes in ARRAYS.items()}
STREAM = np.concatenate([SENT.y_pilot, SENT.y_data], axis=2).swapaxes(1, 2).reshape(-1, 8, 2)
SIGNED = STREAM.astype(int) - 2
MODEL = "--model k4-b2 --modulation qpsk"
STREAMED = f"{MODEL} --data-symbols 30 --encoding twos_complement"
TYPES = {"ci8": "i1", "ci16_le": "<i2", "ci16_be": ">i2", "cf32_le": "<f4"}


def assert_received(line):
    found, messages = receive(line)
    assert np.allclose(found["llr"], EXPECTED.llr, rtol=1e-3, atol=1e-3)
    assert np.array_equal(found["bits"], EXPECTED.bits)
    assert (found["model"], found["version"]) == ("k4-b2", RX.version)
    assert "warning" not in messages


def write_sigmf(name, values, datatype="ci8", captures=({},)):
    values.astype(TYPES[datatype]).tofile(f"{name}.sigmf-data")
    info = {"core:datatype": datatype, "core:num_channels": values.shape[1]}
    recording = SigMFFile(data_file=f"{name}.sigmf-data", global_info=info)
    for index, capture in enumerate(captures):
        recording.add_capture(50 * index, dict(capture))
    recording.tofile(f"{name}.sigmf-meta")
    return recording


def write_collection(lengths=(None,) * 8):
    names = [f"antenna{8 - n}" for n in range(8)]  # listed in an order that sorting would break
    for antenna, (name, length) in enumerate(zip(names, lengths, strict=True)):
        write_sigmf(name, SIGNED[:length, antenna : antenna + 1])
    SigMFCollection([f"{name}.sigmf-meta" for name in names]).tofile("array")


def save_v73(path, fields):
    hdf5storage.savemat(path, fields, format="7.3", store_python_metadata=False)


@pytest.mark.parametrize("fields", [ARRAYS, COMPLEX], ids=["real", "complex"])
@pytest.mark.parametrize(
    ("name", "save"),
    [("in.npz", lambda p, f: np.savez(p, **f)), ("in.mat", scipy.io.savemat), ("in.mat", save_v73)],
    ids=["npz", "v5", "v7.3"],
)
def test_array_files(name, save, fields):
    save(name, {**fields, "modulation": "qpsk", "snr_db": EXPECTED.snr_db})
    assert_received(f"{name} --model k4-b2")


def test_one_block_and_matlab_output():
    scipy.io.savemat("in.mat", {name: array[1] for name, array in COMPLEX.items()})
    run(f"receive in.mat {MODEL} --out out.mat --plot out.png")
    found = scipy.io.loadmat("out.mat")
    assert np.array_equal(found["bits"], EXPECTED.bits[1])
    assert np.allclose(found["h"], EXPECTED.h[1], atol=1e-3)
    assert found["model"].item() == "k4-b2"
    assert np.fromfile("out.png", "S4", 1) == b"\x89PNG"


@pytest.mark.parametrize("datatype", TYPES)
def test_sigmf_and_raw_streams(datatype):
    recording = write_sigmf("in", SIGNED, datatype)
    recording.archive("packed.sigmf")
    for name in ("in.sigmf-meta", "in.sigmf-data", "in", "packed.sigmf"):
        assert_received(f"{name} {STREAMED}")
    SIGNED.astype(TYPES[datatype]).tofile("in.iq")
    assert_received(f"in.iq {STREAMED} --dtype {datatype} --antennas 8")


def test_collection_and_its_archive(tmp_path):
    write_collection()
    assert_received(f"array.sigmf-collection {STREAMED}")
    files = list(tmp_path.glob("*.sigmf-*"))
    for name, kept in (("all.sigmf.gz", files), ("bare.sigmf.gz", tmp_path.glob("antenna*"))):
        with tarfile.open(name, "w:gz") as archive:
            for path in kept:
                archive.add(path, f"array/{path.name}")
    assert_received(f"all.sigmf.gz {STREAMED}")
    with pytest.raises(FewbitError, match="holds 8 recordings"):
        receive(f"bare.sigmf.gz {STREAMED}")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_metadata_saved_by_windows_tools(tmp_path, encoding):
    write_sigmf("in", SIGNED)
    meta = tmp_path / "in.sigmf-meta"
    meta.write_text(json.dumps(json.loads(meta.read_text())), encoding)
    assert_received(f"in.sigmf-meta {STREAMED}")


def test_through_a_service(server):
    write_sigmf("in", SIGNED)
    assert_received(f"in.sigmf-meta {STREAMED} --url {server.url}")


def test_offset_and_a_trailing_partial_block():
    write_sigmf("in", np.concatenate([SIGNED[-27:], SIGNED, SIGNED[:9]]))
    found, messages = receive(f"in.sigmf-meta {STREAMED} --offset 27")
    assert np.array_equal(found["bits"], EXPECTED.bits)
    assert "partial block was left out: 9 symbol times" in messages
    assert "begins at symbol time 27" in receive(f"in.sigmf-meta {STREAMED} --offset 20")[1]


@pytest.mark.parametrize(("datatype", "gain"), [("ci16_le", 900), ("cf32_le", 1e-5)])
def test_full_resolution_captures_are_requantized(datatype, gain):
    sent, rng = uplink("k4-b2", 15, "16qam", antennas=64, symbols=100), np.random.default_rng(1)
    analog = np.concatenate([sent.h @ RX.pilot().pilot, sent.h @ sent.symbols], axis=2)
    analog += complex_normal(rng, *analog.shape) * 10**-0.75
    write_sigmf("in", gain * to_pairs(analog.mT).reshape(-1, 64, 2), datatype)
    line = "in.sigmf-meta --model k4-b2 --modulation 16qam --data-symbols 100"
    with pytest.raises(FewbitError, match="use --requantize"):
        receive(line)
    assert ber(receive(f"{line} --requantize")[0]["bits"], sent) == 0


def test_own_pilot_from_a_file():
    pilot = np.fft.fft(np.eye(7))[:3]
    sent = uplink("k4-b2", 15, pilot=pilot)
    np.save("pilot.npy", pilot)
    np.savez("in.npz", y_pilot=sent.y_pilot, y_data=sent.y_data)
    assert ber(receive(f"in.npz {MODEL} --pilot pilot.npy")[0]["bits"], sent) == 0


def test_a_long_stream_is_read_in_bounded_memory():
    np.tile(SIGNED.astype("<f4"), (3000, 1, 1)).tofile("in.iq")  # 38 MB
    tracemalloc.start()
    run(f"receive in.iq {STREAMED} --dtype cf32 --antennas 8 --snr-db 5 --rounds 0 --out out.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25e6
    with np.load("out.npz") as found:
        assert np.array_equal(found["bits"], np.tile(found["bits"][:4], (3000, 1, 1, 1)))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"in.sigmf-meta {MODEL} --data-symbols 30", "fit --encoding twos_complement"),
        (f"in.sigmf-meta {MODEL}", "needs --data-symbols"),
        (f"in.sigmf-meta {STREAMED} --antennas 4", "has 8"),
        (f"in.sigmf-meta {STREAMED} --offset 190", "no whole block"),
        (f"cut.sigmf-meta {STREAMED}", "does not match its hash"),
        (f"array.sigmf-collection {STREAMED}", "differ in length"),
        (f"in.iq {STREAMED}", "needs --dtype"),
        (f"in.iq {STREAMED} --dtype ri16 --antennas 8", "expected a complex one"),
        (f"missing.iq {STREAMED}", "not a file"),
        ("in.npz --model k4-b2", "--modulation is needed"),
        (f"in.npz {MODEL} --offset 3", "for streams"),
        (f"in.npz {MODEL} --data-symbols 7", "--data-symbols is 7"),
        ("in.npz --model k8-b2 --modulation qpsk", "expected 40"),
        (f"other.npz {MODEL}", r"no y_pilot and no y_data; it holds \['rx'\]"),
        (f"reversed.mat {MODEL} --axes BNT", "some order of BNTQ"),
        (f"cut.mat {MODEL}", "truncated"),
        (f"out.npz {MODEL}", "overwrite the input"),
    ],
)
def test_mismatched_files_name_the_cause_and_leave_the_output_alone(tmp_path, line, words):
    write_sigmf("in", SIGNED)
    write_sigmf("cut", SIGNED)
    write_collection([None] * 7 + [100])
    for name in ("cut.sigmf-data", "in.iq"):
        SIGNED[:100].astype("i1").tofile(name)
    np.savez("in.npz", **ARRAYS)
    np.savez("other.npz", rx=STREAM)
    scipy.io.savemat("reversed.mat", {name: array.T for name, array in ARRAYS.items()})
    (tmp_path / "cut.mat").write_bytes((tmp_path / "reversed.mat").read_bytes()[:900])
    (tmp_path / "out.npz").write_text("earlier results")
    before = set(tmp_path.iterdir())
    with pytest.raises(FewbitError, match=words):
        receive(line)
    assert (tmp_path / "out.npz").read_text() == "earlier results"
    assert set(tmp_path.iterdir()) == before
