"""Finding the right variable or recording among others, and refusing one that is damaged."""

import hashlib
import json
import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from commands import sigmf
from fewbit_rx.errors import FewbitError, InvalidInputError, UnreadableError
from fewbit_rx.recordings.flat.array_files import as_recording, read_arrays
from fewbit_rx.recordings.flat.options import settle
from fewbit_rx.recordings.readers.arrays import load_named, load_variable
from fewbit_rx.recordings.readers.layout import Layout
from fewbit_rx.recordings.readers.opening import is_array_file, open_stretches
from fewbit_rx.recordings.readers.pilots import read_pilot_file

Y = np.arange(24).reshape(2, 3, 4) * (1 + 2j)
STREAM = np.arange(120, dtype="u1").reshape(20, 3, 2)
NESTED = {
    "snr_db": 1.0,
    "model": "k4-b1  ",
    "run": {"snr_db": 2.0, "pilot": "", "a": {"y": Y}, "b": {"y": -Y, "snr_db": 3.0}},
}


def save_hdf5(path, tree):
    def fill(group, tree):
        group["#refs#/y"], group["link"] = 0, h5py.ExternalLink("other.h5", "/")
        for name, value in tree.items():
            if isinstance(value, dict):
                fill(group.create_group(name), value)
            else:
                group[name] = value

    with h5py.File("other.h5", "w") as other, h5py.File(path, "w") as root:
        other["y"] = 0
        fill(root, tree)


@pytest.mark.parametrize(("name", "save"), [("a.mat", savemat), ("A.H5", save_hdf5)])
def test_a_nested_struct_takes_what_it_lacks_from_around_it(name, save):
    save(path := Path(name), NESTED)
    assert is_array_file(path)
    for group, y, snr_db in (("run.a", Y, 2), ("/run/b", -Y, 3)):
        fields, _ = load_named(path, ("y", "snr_db", "model", "pilot"), group)
        assert np.array_equal(fields.pop("y"), y)
        assert fields == {"snr_db": snr_db, "model": "k4-b1"}
    with pytest.raises(InvalidInputError, match=r"has y in 'run.a', 'run.b'; choose"):
        load_variable(path, "y")
    save(path, NESTED | {"y": 2 * Y})
    assert np.array_equal(load_variable(path, "y"), 2 * Y)


def test_an_hdf5_group_that_holds_itself_and_complex_records_in_either_order():
    with h5py.File("a.h5", "w") as root:
        root["y"] = np.rec.fromarrays([Y.imag, Y.real], names="Q,I")
        root["again"] = root
    assert np.array_equal(load_variable(Path("a.h5"), "y"), Y)


def test_an_archive_of_objects_is_never_unpickled():
    np.savez("a.npz", y=np.array([{}, {}]))
    with pytest.raises(UnreadableError, match="nothing is unpickled"):
        load_variable(Path("a.npz"), "y")


def test_a_data_field_of_one_symbol_gets_back_the_axis_that_matlab_drops():
    both = {"y_pilot": Y, "y_data": Y[..., 0], "step": np.array([[2], [3]])}
    savemat("a.mat", {"mine": both, "other": both | {"y_pilot": -Y}})
    recording = as_recording(read_arrays([Path("a.mat")], Layout(struct="mine")), Layout(), None)
    y_pilot, y_data = recording.read(slice(1, 2))
    assert np.array_equal(y_pilot @ [1, 1j], Y[1:])
    assert np.array_equal(y_data @ [1, 1j], Y[1:, :, :1])
    assert (recording.blocks, recording.block_values) == (2, 30)
    assert recording.stated["step"].tolist() == [2, 3]
    for layout in (Layout(offset=1), Layout(dtype="cu8")):
        with pytest.raises(InvalidInputError, match="are for streams"):
            read_arrays([Path("a.mat")], layout)


def streamed(name, users=1, **layout):
    with open_stretches([Path(name)], Layout(**layout), users) as (stretch,):
        return stretch.read(0, stretch.times)


def digest(name):
    return hashlib.sha512(Path(name).read_bytes()).hexdigest().upper()


def test_a_recording_by_each_of_its_names_and_with_its_hash():
    sigmf("a", STREAM)
    sigmf("a", STREAM, captures=(), sha512=digest("a.sigmf-data"))
    with zipfile.ZipFile("b.sigmf.ZIP", "w") as archive:
        archive.write("a.sigmf-meta")
        archive.write("a.sigmf-data")
    for name in ("a", "a.sigmf-meta", "a.sigmf-data", "b.sigmf.ZIP"):
        assert np.array_equal(streamed(name, dtype="uint8"), STREAM)
    with pytest.raises(InvalidInputError, match="states another type"):
        streamed("a", dtype="ci8")
    STREAM[::-1].tofile("a.sigmf-data")
    with pytest.raises(UnreadableError, match="does not match its hash"):
        streamed("a")


def test_channels_that_a_recording_leaves_out_come_from_the_flag():
    sigmf("a", STREAM, num_channels=None)
    assert np.array_equal(streamed("a", 2, antennas=3), STREAM)
    assert streamed("a").shape == (60, 1, 2)
    with pytest.raises(InvalidInputError, match="no core:num_channels"):
        streamed("a", 2)


@pytest.mark.parametrize("entry", [lambda n, h: [n, h], lambda n, h: {"name": n, "hash": h}])
def test_a_collection_in_its_own_order_with_its_hashes(entry):
    Path("below").mkdir()
    for antenna, name in enumerate(("c", "below/a", "b")):
        sigmf(name, STREAM[:, antenna, None], num_channels=None)
    streams = [entry(n[-1], digest(f"{n}.sigmf-meta")) for n in ("c", "below/a", "b")]
    path = Path("all.sigmf-collection")
    path.write_text(json.dumps({"collection": {"core:streams": streams}}))
    assert np.array_equal(streamed(path, 4, antennas=3), STREAM)
    assert np.array_equal(read_pilot_file(path), (STREAM @ [1, 1j]).T)
    sigmf("b", STREAM[:, 2, None], description="edited")
    with pytest.raises(UnreadableError, match="does not match its hash"):
        streamed(path)


@pytest.mark.parametrize(
    ("extensions", "needed"),
    [
        ({"x": "optional"}, False),
        ({"x": "1.0.0"}, True),
        ([{"name": "x"}], False),
        ([{"name": "x", "optional": False}], True),
    ],
)
def test_only_an_extension_that_is_needed_is_refused(extensions, needed):
    sigmf("a", STREAM, extensions=extensions)
    if needed:
        with pytest.raises(FewbitError, match="needs the SigMF extension 'x'"):
            streamed("a")
    else:
        assert np.array_equal(streamed("a"), STREAM)


@pytest.mark.parametrize("cut", [0, 3, 5])
def test_a_captures_header_takes_no_time(cut):
    """The file may end in the last header, or before it."""
    captures = [{"sample_start": start, "header_bytes": 5} for start in (0, 7, 20)]
    meta = Path(sigmf("a", STREAM, captures=captures))
    data = b"HEAD!".join([b"", STREAM[:7].tobytes(), STREAM[7:].tobytes(), b""])
    Path("a.sigmf-data").write_bytes(data[: len(data) - cut])
    with open_stretches([meta], Layout()) as (stretch,):
        assert stretch.times == len(STREAM)
        assert np.array_equal(stretch.read(3, 17), STREAM[3:])


def matlab_string(name):
    """A string, as MATLAB saves every object of its newer classes: opaque, and without a shape."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    ids = element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    reference = matrix(13, element(5, struct.pack("<ii", 6, 1)), element(1, b""), ids)
    return matrix(17, *(element(1, text) for text in (name, b"MCOS", b"string")), reference)


@pytest.mark.parametrize("is_compressed", [False, True])
def test_a_matlab_string_costs_only_itself(is_compressed):
    savemat(path := Path("a.mat"), {"y": Y}, do_compression=is_compressed)
    head, rest = path.read_bytes()[:128], path.read_bytes()[128:]
    path.write_bytes(head + matlab_string(b"note") + rest + matlab_string(b"model"))
    assert np.array_equal(load_variable(path, "y"), Y)
    stated = load_named(path, ("y", "model"))[0]
    with pytest.raises(InvalidInputError, match=r"model is a MATLAB string.*--model"):
        settle(stated, {"modulation": "qpsk"}, again=False)
    assert settle(stated, {"modulation": "qpsk", "model": "k4-b1"}, again=False)["model"] == "k4-b1"
    with pytest.raises(InvalidInputError, match="note is a MATLAB object"):
        load_variable(path, "note")
