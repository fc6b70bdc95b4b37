"""The cell's file, and what a recording's slots ask of the receiver and the decoder."""

import pytest

from fewbit_rx.errors import InvalidInputError, UnreadableError
from fewbit_rx.nr.coding.transport import Coding
from fewbit_rx.recordings.nr.cell_file import read_cell

HEAD = "carrier_prbs = 12\nfft_size = 256\ncell_id = 77\ndmrs_ports = [0, 2]\nadc_bits = 3\n"


@pytest.fixture
def cell(tmp_path):
    def read(text, head=HEAD):
        (tmp_path / "cell.toml").write_text(head + text.replace("; ", "\n"))
        return read_cell(tmp_path / "cell.toml")

    return read


def test_every_option_is_passed_on(cell):
    found = cell(
        'modulation = "qpsk"; encoding = "odd"; snr_db = 3; rounds = 0; outputs = "h"; '
        "llr_positive = 1"
    )
    assert (found.adc_bits, found.pusch.dmrs_ports, found.coding) == (3, (0, 2), None)
    assert [*found.options.values()] == ["qpsk", "odd", 3, 0, "h", 1]


def test_the_coding_has_a_value_for_each_user_and_the_standards_defaults(cell):
    found = cell("mcs = 28; rnti = [0, 65535]").coding
    assert found == Coding((28, 28), (0, 65535), (1, 1), (77, 77), 0)
    stated = "mcs = [0, 5]; rnti = [1, 2]; mcs_table = [3, 2]; data_scrambling_id = 1023"
    for overhead in (6, 12, 18):
        found = cell(f"{stated}; x_overhead = {overhead}").coding
        assert found == Coding((0, 5), (1, 2), (3, 2), (1023, 1023), overhead)


@pytest.mark.parametrize(
    ("text", "field"),
    [
        ("mcs = 29; rnti = [1, 2]", "mcs"),
        ("mcs = [1, 2, 3]; rnti = [1, 2]", "mcs"),
        ("mcs = 1; rnti = [1, 65536]", "rnti"),
        ("mcs = 1; rnti = 1", "rnti"),
        ("mcs = 1; rnti = [1, 2]; mcs_table = 0", "mcs_table"),
        ("mcs = 1; rnti = [1, 2]; mcs_table = 4", "mcs_table"),
        ("mcs = 1; rnti = [1, 2]; data_scrambling_id = 1024", "data_scrambling_id"),
        ("mcs = 1; rnti = [1, 2]; x_overhead = 5", "x_overhead"),
        ("x_overhead = 6", "mcs"),
        ("", "modulation"),
        ("colour = 1", "colour"),
    ],
)
def test_a_wrong_field_is_named_with_its_file(cell, text, field):
    with pytest.raises(InvalidInputError, match=rf"cell\.toml, '?{field}\b") as caught:
        cell(text)
    assert caught.value.field == field


def test_other_mistakes_in_the_file(cell):
    with pytest.raises(UnreadableError, match=r"cell\.toml is not valid TOML"):
        cell("mcs 5")
    with pytest.raises(InvalidInputError, match="'users' is a table"):
        cell("[users]; mcs = 5")
    with pytest.raises(InvalidInputError, match="did you mean rnti"):
        cell("RNTY = 5")
    with pytest.raises(InvalidInputError, match="mcs has 2 values, for the 3 users"):
        cell("mcs = [1, 2]; rnti = [1, 2, 3]", HEAD.replace("0, 2", "0, 1, 2"))
    with pytest.raises(InvalidInputError, match="adc_bits is 9"):
        cell("", HEAD.replace("= 3", "= 9"))
