"""The fast paths of the codecs, against zipfile, NumPy and json."""

import io
import json
import zipfile

import numpy as np
import pytest

from fewbit_rx.errors import FewbitError, TooLargeError, UnreadableError
from fewbit_rx.formats import json_arrays, json_format, npz_format, stored_zip, tensors
from support import npz

ARRAYS = {"y": np.arange(24, dtype="u1").reshape(2, 3, 4), "h": np.asfortranarray(np.eye(2, 3, 1))}


def saved(save):
    save(body := io.BytesIO(), **ARRAYS)
    return body.getvalue()


@pytest.mark.parametrize("body", [saved(np.savez), npz_format.encode(ARRAYS)], ids=["numpy", "own"])
def test_a_stored_archive_takes_the_fast_path_and_reads_as_in_zipfile(body):
    with zipfile.ZipFile(io.BytesIO(body)) as archive:
        assert stored_zip.read(body) == {name: archive.read(name) for name in archive.namelist()}


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_members_keep_their_order_in_memory_compressed_or_not(save):
    found = npz_format.decode(saved(save), 1 << 20)
    assert {name: found[name].tolist() for name in found} == {
        name: array.tolist() for name, array in ARRAYS.items()
    }


@pytest.mark.parametrize("chunk_bytes", range(3, 12))
def test_json_arrays_read_the_same_wherever_a_chunk_ends(monkeypatch, chunk_bytes):
    monkeypatch.setattr(json_arrays, "CHUNK_BYTES", chunk_bytes)
    rows = [[1.5, -20, 3], [400, 0.25, 6]]
    assert json_arrays.parse_array("y", json.dumps(rows).encode()).tolist() == rows
    with pytest.raises(UnreadableError, match="misplaced brackets"):
        json_arrays.parse_array("y", b"[[1,2],[3,4],5[,6]]")


@pytest.mark.parametrize("text", [b"[1,2,9]", b"[10,2,3]", b"[1,-2,3]", b"[[0.1],[16777217]]"])
def test_single_digits_alone_are_read_as_bytes_and_short_arrays_exactly(text):
    found = json_arrays.parse_array("y", text)
    assert found.tolist() == json.loads(text)
    assert (found.dtype == np.uint8) == (text == b"[1,2,9]")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32-be"])
def test_long_arrays_are_lifted_out_of_json_in_any_encoding(encoding):
    fields = {"y": [[1, 2]] * 99, "model": "é]", "h": [0.5] * 99, "snr_db": [3]}
    found = json_format.decode(json.dumps(fields, ensure_ascii=False).encode(encoding), 3)
    assert found | {name: found[name].tolist() for name in "yh"} == fields


@pytest.mark.parametrize("count", [1, 99])
def test_nesting_is_refused_just_beyond_its_limit(count):
    body = json.dumps({"a": "[[[[", "b": [1], "y": [[[1, 2]]] * count}, indent=1).encode()
    assert np.shape(json_format.decode(body, 4)["y"]) == (count, 1, 2)
    with pytest.raises(UnreadableError, match="deeper"):
        json_format.decode(body, 3)


@pytest.mark.parametrize("kind", ["S6", "<U6", ">U6"])
@pytest.mark.parametrize("version", [(1, 0), (2, 0)])
def test_text_of_any_kind_in_either_header(kind, version):
    with zipfile.ZipFile(body := io.BytesIO(), "w") as archive, archive.open("a.npy", "w") as file:
        np.lib.format.write_array(file, np.array(["llr", "bits"], kind), version)
    assert npz_format.decode(body.getvalue(), 1 << 20) == {"a": "llr,bits"}


def test_text_has_a_lower_limit_than_numbers():
    assert npz_format.decode(npz(y=np.zeros(5000, "u1")), 1 << 20)["y"].shape == (5000,)
    with pytest.raises(TooLargeError):
        npz_format.decode(npz(model=np.array(b"k" * 5000)), 1 << 20)


@pytest.mark.parametrize("name", ["snr_db", "é"])
def test_numpy_reads_what_is_written(name):
    fields = {**ARRAYS, name: np.float32(3), "model": "k4"}
    with np.load(io.BytesIO(npz_format.encode(fields))) as found:
        assert found.zip.testzip() is None
        assert {k: v.tolist() for k, v in found.items()} == {
            k: np.asarray(v).tolist() for k, v in fields.items()
        }


def test_binary_tensors_follow_each_other_around_those_in_json():
    arrays = {"a": np.float32([1, 2]), "b": np.uint8([[3], [4]]), "c": np.int8([-5, 6, 7])}
    body, length = tensors.write_response({}, arrays, {"a", "c"})
    head = json.dumps({"inputs": json.loads(body[:length])["outputs"]}).encode()
    _, found = tensors.read_request(head + body[length:], str(len(head)), 8)
    assert all(np.array_equal(found[name], arrays[name]) for name in arrays)
    for wrong in (body[length:-1], body[length:] + b"\0"):
        with pytest.raises(UnreadableError, match="bytes"):
            tensors.read_request(head + wrong, str(len(head)), 8)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (b"[[1,2],[3],[4,5,6]]", "ragged"),
        (b"[[1],[]]", "empty"),
        (b"[[1,2],[3,]4]", "misplaced brackets"),
    ],
)
def test_an_array_with_the_right_count_but_not_its_shape_is_refused(text, words):
    with pytest.raises(FewbitError, match=words):
        json_arrays.parse_array("y", text)


def test_only_what_is_not_an_array_counts_against_the_outline(monkeypatch):
    monkeypatch.setattr(json_format, "MAX_OUTLINE_BYTES", 150)
    fields = {"y": [1] * 500, "h": [2] * 500, "x": [3] * 500, "model": "k"}
    assert json_format.decode(json.dumps(fields).encode(), 8)["x"].tolist() == fields["x"]
    body = json.dumps(fields | {"model": "k" * 150}).encode() + b"\n"
    for given, words in ((body, "quoted as text"), (body[:-9], "truncated")):
        with pytest.raises(FewbitError, match=words):
            json_format.decode(given, 8)


def test_a_changed_byte_fails_the_checksum():
    body = bytearray(npz_format.encode(ARRAYS))
    body[body.index(ARRAYS["y"].tobytes()) + 5] ^= 1
    with pytest.raises(UnreadableError, match="CRC"):
        npz_format.decode(bytes(body), 1 << 20)


def test_a_complex_tensor_gains_an_axis_and_none_may_come_twice():
    body, length = tensors.write_response({}, {"h": np.complex64([1 + 2j])}, set())
    (tensor,) = json.loads(body)["outputs"]
    assert (tensor["shape"], tensor["data"], length) == ([1, 2], [1, 2], None)
    with pytest.raises(FewbitError, match="given twice"):
        tensors.read_request(json.dumps({"inputs": [tensor] * 2}).encode(), None, 8)
