"""`fewbit-rx pusch`, from files to transport blocks."""

import json
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from commands import run, sigmf
from fewbit_rx import FewbitError, pack_codes
from fewbit_rx.nr.coding.transport import Coding, TransportCode
from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.recordings.nr.finding.search import SlotSearch
from fewbit_rx.sim.multipath import digitize
from support import cli
from wideband import CELL, send

GRID = {**CELL, "cell_id": 321}
CODING = {"mcs": [5, 12, 12], "rnti": [1, 2, 3]}
LENGTH = 3840


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_cell(**changes):
    fields = {**GRID, "adc_bits": 2, "modulation": "qpsk,16qam,16qam", **changes}
    lines = (f"{name} = {json.dumps(v)}\n" for name, v in fields.items() if v is not None)
    Path("cell.toml").write_text("".join(lines))


@cache
def recorded(first=18, count=4, snr_db=8, **changes):
    """Analog samples [N, S] of consecutive slots, their mapped bits, and their transport blocks."""
    pusch = read_pusch(**GRID | changes, slot_number=first)
    code = TransportCode(pusch, Coding((5, 12, 12), (1, 2, 3), (1,) * 3, (321,) * 3))
    blocks = np.random.default_rng(0).integers(2, size=(count, 3, max(code.sizes)), dtype="u1")
    blocks *= np.arange(max(code.sizes)) < np.array(code.sizes)[:, None]
    link = {"snr_db": snr_db, "modulation": code.modulations, "offsets": 0.005, "late": [0, 2, 5]}
    sent = [
        send(pusch.frame(later), seed=later, bits=code.encode(own), **link)[0]
        for later, own in enumerate(blocks)
    ]
    return np.hstack([s.analog for s in sent]), np.stack([s.bits for s in sent]), blocks


def stream(analog, bits=2):
    return digitize(analog, bits).swapaxes(0, 1)


def noise(samples):
    return complex_normal(np.random.default_rng(1), 16, samples) * 0.4


def pusch(line):
    done = run(f"pusch {line} --cell cell.toml --out out.npz")
    assert done.exit_code == 0, done.output
    with np.load("out.npz") as archive:
        return dict(archive), done


def test_a_stream_that_starts_anywhere_gives_its_transport_blocks_and_a_plot():
    analog, _, blocks = recorded()
    write_cell(modulation=None, **CODING)
    name = sigmf("a", stream(np.hstack([noise(6500), analog[:, 2500:], noise(700)])))
    found, done = pusch(f"{name} --plot a.png")
    assert found["slot_numbers"].tolist() == [19, 0, 1]
    assert np.allclose(found["positions"], 4000 + LENGTH * np.arange(1, 4), atol=2)
    edges, uses = np.unique(found["lost"], return_counts=True)  # one cause may adjoin another
    assert np.allclose(edges[uses == 1], [0, 7840, 19360, 20060], atol=2)
    assert np.array_equal(found["transport_blocks"], blocks[1:])
    assert found["crc_ok"].all()
    assert found["tb_sizes"].tolist() == [1288, 2976, 2976]
    assert "port 2: median SINR" in done.stdout
    assert "3 of 3 CRCs hold" in done.stdout
    assert Path("a.png").stat().st_size > 30000


def test_a_wrong_rnti_fails_only_its_own_crc_whatever_the_llrs_sign():
    write_cell(mcs=CODING["mcs"], rnti=[1, 9, 3], llr_positive=1)
    found, _ = pusch(sigmf("a", stream(recorded()[0][:, :LENGTH])) + " --outputs bits")
    assert not {"llr", "h", "equalized"} & found.keys()
    assert found["crc_ok"].tolist() == [[True, False, True]]


@pytest.mark.parametrize(
    ("changes", "first", "numbers"),
    [
        ({}, 18, [18, 19, 0, 1]),
        ({"subcarrier_spacing_khz": 120}, 78, [78, 79, 0, 1]),
        ({"dmrs_type": 2, "dmrs_additional_position": 0}, 3, [3, 4, 5, 6]),
        ({"dmrs_length": 2}, 3, [3, 4, 5, 6]),
        ({"transform_precoding": True}, 7, [0, 1, 2, 3]),
    ],
)
@pytest.mark.parametrize("lead", [0, 1500, 2777])
def test_slots_are_found_at_one_bit_and_low_snr(changes, first, numbers, lead):
    analog, bits, _ = recorded(first, 4, -3, **changes)
    write_cell(adc_bits=1, **changes)
    found, _ = pusch(sigmf("a", stream(np.hstack([noise(lead), analog]), 1)))
    assert found["slot_numbers"].tolist() == numbers
    assert abs(found["positions"][0] - lead) <= 3
    assert np.mean(found["bits"][:, 0] != bits[:, 0]) < 0.06


def test_it_locks_on_again_after_dropped_samples_and_idle_slots():
    analog, bits, _ = recorded(count=6)
    pieces = [analog[:, : 2 * LENGTH - 900], analog[:, 2 * LENGTH - 500 : 3 * LENGTH]]
    pieces += [noise(2 * LENGTH), analog[:, 5 * LENGTH :]]
    write_cell()
    found, done = pusch(sigmf("a", stream(np.hstack(pieces))))
    assert found["slot_numbers"].tolist() == [18, 0, 3]
    assert np.mean(found["bits"] != bits[[0, 2, 5]]) < 0.02
    assert found["lost_causes"].tolist() == [
        "samples were dropped in it",
        "nothing was heard in it",
    ]
    assert f"the slot at sample {found['lost'][0, 0]} was left out" in done.stderr
    assert "nothing was heard in 2 others" in done.stdout


def test_it_follows_a_drifting_clock():
    analog = recorded(count=6)[0]
    write_cell()
    found, _ = pusch(sigmf("a", stream(np.delete(analog, np.s_[LENGTH - 1 :: 1000], axis=1))))
    assert len(found["positions"]) >= 5
    assert found["positions"][4] < 4 * LENGTH - 6


def formats():
    analog = recorded()[0][:, : 2 * LENGTH]
    codes, times = digitize(analog, 2), stream(analog)
    rows = codes.reshape(16, 2, LENGTH, 2).swapaxes(0, 1)

    def raw():
        ((times.astype("<i2") - 2) << 14).tofile("a.iq")
        return "a.iq --dtype ci16_le --antennas 16"

    def one_file_an_antenna():
        for antenna, own in enumerate(codes):
            own.tofile(f"{antenna}.iq")
        return " ".join(f"{antenna}.iq" for antenna in range(16)) + " --dtype cu8"

    def full_resolution():
        return sigmf("a", np.stack([analog.T.real, analog.T.imag], 2), "cf32_le") + " --requantize"

    def slots_in_npz():
        np.savez("a.npz", y=rows)
        return "a.npz"

    def packed():
        np.savez("a.npz", y=pack_codes(rows, 2))
        return "a.npz --encoding packed"

    def matlab_columns():
        savemat("a.mat", {"rx": {"y": (2.0 * times - 3) @ [1, 1j]}})
        return "a.mat --encoding odd"

    def slots_on_the_last_axis():
        savemat("a.mat", {"y": (rows @ [1, 1j]).T})
        return "a.mat"

    def stated_offset():
        return sigmf("a", np.concatenate([times[:77], times])) + " --offset 77"

    def with_a_gap():
        captures = [{"sample_start": 0}, {"sample_start": LENGTH + 50, "global_index": 9000}]
        return sigmf("a", np.insert(times, [LENGTH] * 50, 1, axis=0), captures=captures)

    return [v for v in locals().values() if callable(v)]


@pytest.mark.parametrize("write", formats())
def test_every_format_gives_the_bits(write):
    write_cell()
    found, _ = pusch(write())
    assert found["slot_numbers"].tolist() == [18, 19]
    assert 0 < np.mean(found["bits"] != recorded()[1][:2]) < 0.01


@pytest.mark.parametrize(
    ("changes", "flags", "words"),
    [
        ({"cell_id": 5}, "", "no whole slot has the DMRS of this cell"),
        ({"fft_size": 2048}, "", "one takes 30720 samples"),
        ({"adc_bits": 1}, "", "2-bit"),
        ({"cellid": 5}, "", "in cell.toml, 'cellid' is not a field; did you mean cell_id"),
        ({"modulation": None}, "", "modulation is missing"),
        ({"mcs": 12}, "", "rnti is missing"),
        ({"mcs": 12, "rnti": 1}, "", "rnti has 1 values"),
        ({**CODING, "mcs": 20}, "", "that of mcs, which is 64qam,64qam,64qam"),
        ({**CODING, "mcs": 28, "mcs_table": 2}, "", "for user 0, mcs is 28"),
        ({}, "--axes NT", "is a stream"),
    ],
)
def test_mistakes_are_named(changes, flags, words):
    write_cell(**changes)
    with pytest.raises(FewbitError, match=words):
        pusch(f"{sigmf('a', stream(recorded()[0]))} {flags}")
    assert not Path("out.npz").exists()


def test_swapped_i_and_q_and_another_cell_are_named():
    write_cell()
    with pytest.raises(FewbitError, match="I and Q are swapped"):
        pusch(sigmf("a", stream(recorded()[0])[..., ::-1]))
    write_cell(cell_id=5, slot_number=18)
    assert (
        "that of cell_id=321" in pusch(f"{sigmf('a', stream(recorded()[0]))} --offset 0")[1].stderr
    )


def test_decoding_needs_no_sionna(monkeypatch):
    name = sigmf("a", stream(recorded()[0]))
    monkeypatch.setitem(sys.modules, "sionna", None)
    write_cell(**CODING)
    assert pusch(name)[0]["crc_ok"].tolist() == [[True] * 3] * 4


def test_through_a_server_and_as_a_demo(server):
    write_cell()
    name = sigmf("a", stream(recorded()[0]))
    assert np.array_equal(pusch(f"{name} --url {server.url}")[0]["llr"], pusch(name)[0]["llr"])
    printed = cli(
        "demo", "--pusch", "--modulation=16qam", "--snr-db=10", "--url", server.url
    ).stdout
    rows = [line.split("│")[1:-1] for line in printed.splitlines() if line.startswith("│")]
    assert [row[3].strip() for row in rows] == ["right"] * 4 + ["not sent"]
    assert np.allclose(*np.array([row[5:] for row in rows[:4]], float).T, atol=60)


@pytest.mark.parametrize(("cut", "numbers"), [(np.s_[60:], [19, 0, 1]), (np.s_[:-60], [18, 19, 0])])
def test_a_slot_that_lacks_a_few_samples_is_left_out(cut, numbers):
    write_cell()
    found, _ = pusch(sigmf("a", stream(recorded()[0][:, cut])))
    assert found["slot_numbers"].tolist() == numbers


def test_steady_slots_are_followed_without_searching_again(monkeypatch):
    searches, search = [], SlotSearch.step
    monkeypatch.setattr(SlotSearch, "step", lambda *a: searches.append(a[1]) or search(*a))
    write_cell()
    found, _ = pusch(sigmf("a", stream(recorded()[0])))
    assert len(found["positions"]) == 4
    assert len(searches) == 1
