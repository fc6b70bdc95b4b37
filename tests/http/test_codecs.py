"""The fast paths of the codecs, against zipfile, NumPy and json."""

import io
import json
import zipfile

import numpy as np
import pytest

from fewbit_rx.errors import UnreadableError
from fewbit_rx.formats import json_arrays, npz_format, stored_zip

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
