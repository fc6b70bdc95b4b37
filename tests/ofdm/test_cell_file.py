"""The cell's file, and what a recording's slots ask of the receiver and the decoder."""

from types import SimpleNamespace

import numpy as np
import pytest
from fewbit_rx.recordings.nr.batches import receive_slots
from fewbit_rx.recordings.nr.slots import Slot

from fewbit_rx.errors import InvalidInputError, UnreadableError
from fewbit_rx.nr.coding.transport import Coding
from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.recordings.nr.cell_file import read_cell
from fewbit_rx.recordings.nr.sources import Row
from wideband import CELL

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
    with pytest.raises(InvalidInputError, match="adc_bits is 5"):
        cell("", HEAD.replace("= 3", "= 5"))


class Echo:
    """A receiver whose every output is the number of the call."""

    def __init__(self):
        self.calls = []

    def pusch(self, y, **fields):
        self.calls.append({**fields, "y": y})
        count = len(self.calls)
        reply = {name: np.full((len(y), 3), count) for name in fields["outputs"]}
        reply |= {"version": "v", "warnings": [f"pilot: {count}", f"kind {count}: x"]}
        return SimpleNamespace(fields=lambda: reply)


@pytest.mark.parametrize(("stated", "sign"), [({}, 1), ({"llr_positive": 1}, -1)])
def test_batches_share_a_version_and_give_only_what_was_asked(stated, sign):
    row, echo, kept, steps = Row(np.ones((2, 9000, 2)), 100), Echo(), [], []
    slots = [Slot(row, 0, 4), Slot(row, 3840, 5), Slot(row, 5000, 9)]
    code = SimpleNamespace(decode=lambda llr: (llr, llr > 0))
    options = {"outputs": "bits", **stated}
    summary = receive_slots(
        slots, read_pusch(**CELL), echo, options, lambda y: 3 * y, code, kept, steps.append
    )
    first, second = echo.calls
    assert (first["slot_number"], second["slot_number"], steps) == (4, 9, [2, 1])
    assert (first.get("version"), second["version"]) == (None, "v")
    assert second["outputs"] == {"bits", "llr", "sinr_db"} == first["outputs"] - {"equalized", "h"}
    assert (second["y"] == 3).all()
    own = {"positions", "slot_numbers", "transport_blocks", "crc_ok"}
    assert kept[0].keys() == kept[1].keys() == {"bits", "version", *own}
    assert (kept[0]["positions"].tolist(), kept[1]["slot_numbers"].tolist()) == ([100, 3940], [9])
    assert kept[1]["transport_blocks"].tolist() == [[2 * sign] * 3]
    assert np.concatenate(summary.crc_ok).tolist() == [[sign > 0] * 3] * 3
    assert np.concatenate(summary.sinr_db)[:, 0].tolist() == [1, 1, 2]
    assert summary.first["h"].tolist() == [1] * 3
    assert summary.warnings == [
        "pilot: 1 (in the slots from sample 100 on)",
        "kind 1: x (in the slots from sample 100 on)",
        "kind 2: x (in the slots from sample 5100 on)",
    ]
