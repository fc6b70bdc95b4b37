"""The readers alone, where finding the axes or the blocks later on would hide a slip."""

import io
import tarfile
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from commands import sigmf
from fewbit_rx.errors import FewbitError, InvalidInputError, UnreadableError
from fewbit_rx.nr.coding.transport import Coding
from fewbit_rx.recordings.nr.cell_file import read_cell
from fewbit_rx.recordings.nr.slots.array_files import _arranged
from fewbit_rx.recordings.readers.arrays import by_antenna, load_variable
from fewbit_rx.recordings.readers.layout import Layout
from fewbit_rx.recordings.readers.pilots import parse_pilot_csv, read_pilot_file
from fewbit_rx.recordings.readers.sigmf_files import sigmf_stretches

PAIRS = np.arange(3 * 4 * 50 * 2).reshape(3, 4, 50, 2)
STREAM = PAIRS[0].swapaxes(0, 1)


def streamed(name):
    (stream,) = sigmf_stretches([Path(name)], Layout(), Path("scratch"))
    return stream.read(0, stream.times)


@pytest.mark.parametrize("y", [PAIRS, PAIRS @ [1, 1j]], ids=["pairs", "complex"])
def test_files_become_antennas_in_their_order(y):
    assert np.array_equal(by_antenna(list(y.swapaxes(0, 1)), "y"), y)
    assert np.array_equal(by_antenna(list(y[0]), "y"), y[0])
    with pytest.raises(InvalidInputError, match="one antenna each"):
        by_antenna([y[:, 0], y[:2, 1]], "y")


def test_a_struct_arrays_elements_are_blocks_and_share_what_is_alike():
    fields = [("y", object), ("step", object), ("snr_db", object)]
    blocks = np.array([(y, 0.5, 3.0 * i) for i, y in enumerate(PAIRS)], fields)
    savemat("a.mat", {"capture": blocks})
    assert np.array_equal(load_variable(Path("a.mat"), "y"), PAIRS)
    assert np.array_equal(load_variable(Path("a.mat"), "step"), 0.5)
    assert np.array_equal(load_variable(Path("a.mat"), "snr_db"), [0, 3, 6])


@pytest.mark.parametrize("datatype", ["ci16_le", "ci16_be"])
def test_sigmf_samples_in_either_byte_order_without_the_trailing_bytes(datatype):
    sigmf("a", STREAM, datatype, trailing_bytes=32)
    assert np.array_equal(streamed("a.sigmf-meta"), STREAM[:-2])
    assert np.array_equal(streamed("a.sigmf-data"), STREAM[:-2])


@pytest.mark.parametrize("channels", [0, 2.5, "4"])
def test_a_count_that_is_no_whole_number_is_named(channels):
    with pytest.raises(InvalidInputError, match="core:num_channels"):
        streamed(sigmf("a", STREAM, num_channels=channels))


def test_an_archive_cannot_write_outside_its_folder():
    with tarfile.open("a.sigmf", "w") as archive:
        archive.addfile(tarfile.TarInfo("../outside"), io.BytesIO())
    with pytest.raises(FewbitError):
        streamed("a.sigmf")
    assert not list(Path().rglob("outside"))


def test_a_pilot_is_never_unpickled():
    np.save("p.npy", np.array([{}], object))
    with pytest.raises(UnreadableError, match="file of numbers"):
        read_pilot_file(Path("p.npy"))


@pytest.mark.parametrize("text", ["1,2,\n3,4,\n", "  1   2\n  3   4\n", "1;2\n3;4,0\n"])
def test_a_pilot_without_a_header(text):
    assert parse_pilot_csv(text, Path("p")).tolist() == [[1 + 2j, 3 + 4j]]


@pytest.mark.parametrize(
    ("order", "stated"),
    [
        ((0, 1, 2, 3), {}),
        ((3, 2, 1, 0), {}),
        ((1, 2, 0, 3), {"antennas": 4}),
        ((1, 0, 2, 3), {"antennas": 4}),
        ((1, 0, 2, 3), {"axes": "NBSQ"}),
    ],
)
def test_the_axes_of_slots(order, stated):
    assert np.array_equal(_arranged(PAIRS.transpose(order), Layout(**stated)), PAIRS)


def test_slots_and_antennas_either_side_of_the_samples_are_not_guessed():
    with pytest.raises(InvalidInputError, match="its axes are not clear"):
        _arranged(PAIRS.transpose(1, 2, 0, 3), Layout())


def test_a_cells_coding_fields():
    grid = "carrier_prbs = 4\nfft_size = 128\nadc_bits = 2\ndmrs_ports = [0, 1, 2]\ncell_id = 9\n"
    path, coding = Path("cell.toml"), "rnti = [1, 2, 3]\nmcs_table = 2\nx_overhead = 12\n"
    path.write_text(f"{grid}{coding}mcs = [4, 5, 6]")
    assert read_cell(path).coding == Coding((4, 5, 6), (1, 2, 3), (2, 2, 2), (9, 9, 9), 12)
    path.write_text(f"{grid}{coding}mcs = [4, 5]")
    with pytest.raises(InvalidInputError, match="mcs has 2 values"):
        read_cell(path)
