"""TS 38.211's grids, sequences and waveforms, against Sionna, py3gpp and worked values."""

import itertools
import warnings

import numpy as np
import pytest
from sionna.phy import nr
from sionna.phy.mapping import qam
from sionna.phy.nr.utils import generate_prng_seq

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr import numerology, sequences
from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS
from fewbit_training.wideband.sionna_receiver import sionna_configs

with warnings.catch_warnings(action="ignore"):
    import py3gpp

BASE = {"carrier_prbs": 3, "fft_size": 128, "dmrs_ports": [0]}


def sionna_grid(pusch):
    configs = sionna_configs(pusch, 10)
    allocated = np.s_[..., pusch.first_symbol : pusch.first_symbol + pusch.symbol_count]
    pilot = np.stack([config.dmrs_grid[0] for config in configs])[allocated].swapaxes(1, 2)
    return pilot, ~configs[0].dmrs_mask[allocated].T


@pytest.mark.parametrize(("kind", "length"), [(1, 1), (1, 2), (2, 1), (2, 2)])
def test_every_port_has_sionnas_dmrs(kind, length):
    for groups in range(1, kind + 2):
        ports = [p for p in range((2 + 2 * kind) * length) if p // 2 % (kind + 1) < groups]
        dmrs = {"dmrs_type": kind, "dmrs_length": length, "cdm_groups_without_data": groups}
        scrambling = {"slot_number": 7 + groups, "dmrs_scrambling_id": 60000, "n_scid": groups % 2}
        pusch = read_pusch(**BASE | dmrs | scrambling | {"dmrs_ports": ports})
        pilot, data_mask = sionna_grid(pusch)
        assert np.allclose(pusch.frame().pilot, pilot, atol=1e-6)
        assert np.array_equal(pusch.frame().data_mask, data_mask)


@pytest.mark.parametrize(("mapping", "length"), [("A", 1), ("A", 2), ("B", 1), ("B", 2)])
def test_every_duration_has_sionnas_dmrs_positions(mapping, length):
    compared = 0
    for count, more, position in itertools.product(range(1, 15), range(4), (2, 3)):
        fields = {"mapping_type": mapping, "dmrs_length": length, "symbol_count": count}
        fields |= {"dmrs_additional_position": more, "dmrs_type_a_position": position}
        fields |= {"first_symbol": (14 - count) // 2 * (mapping == "B"), "cell_id": 500}
        if mapping == "B" and position == 3:  # it plays no part there
            continue
        try:
            pusch = read_pusch(**BASE, **fields, cdm_groups_without_data=1)
        except InvalidInputError:
            continue
        assert np.allclose(pusch.frame().pilot, sionna_grid(pusch)[0], atol=1e-6), fields
        compared += 1
    assert compared == {"A1": 77, "A2": 42, "B1": 56, "B2": 20}[f"{mapping}{length}"]


def test_a_partial_allocation_is_a_cut_of_the_carriers_grid():
    whole = read_pusch(carrier_prbs=9, fft_size=128, dmrs_ports=[1, 2]).frame()
    part = read_pusch(carrier_prbs=9, fft_size=128, dmrs_ports=[1, 2], first_prb=5, prbs=3).frame()
    assert np.array_equal(part.pilot, whole.pilot[..., 60:96])
    assert part.subcarriers.tolist() == list(range(6, 42))


def test_data_are_mapped_as_sionna_maps_them():
    pusch = read_pusch(**BASE, cdm_groups_without_data=1, dmrs_additional_position=2)
    (config,) = sionna_configs(pusch, 24, 2)
    transmitter = nr.PUSCHTransmitter(config, device="cpu")
    grid, payload = transmitter(1)
    bits = transmitter._tb_encoder(payload).numpy().reshape(1, -1, 8).astype(np.uint8)
    ours = pusch.frame().grid(OFDM_CONSTELLATIONS["256qam"].modulate(bits))
    assert np.allclose(ours, grid.numpy()[0, 0], atol=1e-5)
    labels = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
    assert np.allclose(OFDM_CONSTELLATIONS["256qam"].modulate(labels), qam(8), atol=1e-6)


def test_gold_sequences_are_sionnas():
    seeds = np.array([0, 1, 12345, 2**31 - 1])
    wanted = [generate_prng_seq(3300, int(seed)) for seed in seeds]
    assert np.array_equal(sequences.gold_sequence(seeds, 3300), wanted)


@pytest.mark.parametrize(("spacing", "size"), [(15, 512), (30, 256)])
def test_the_waveform_is_py3gpps(spacing, size):
    fields = {"subcarrier_spacing_khz": spacing, "carrier_hz": 3_489_420_000, "fft_size": size}
    frame = read_pusch(carrier_prbs=11, dmrs_ports=[0], **fields).frame()
    grid = complex_normal(np.random.default_rng(0), 1, 14, 132)
    carrier = py3gpp.nrCarrierConfig(NSizeGrid=11, SubcarrierSpacing=spacing)
    rate = 1000 * spacing * size
    wanted, _ = py3gpp.nrOFDMModulate(
        carrier, grid[0].T, SampleRate=rate, CarrierFrequency=fields["carrier_hz"]
    )
    assert np.allclose(frame.modulate(grid)[0], wanted * size**0.5, atol=1e-4)


@pytest.mark.parametrize(
    ("spacing", "long_symbols", "long"),
    [(15, [0, 7], 160), (30, [0, 14], 176), (60, [0, 28], 208), (120, [0, 56], 272)],
)
def test_a_subframe_of_prefixes_lasts_a_millisecond(spacing, long_symbols, long):
    slots = range(spacing // 15)
    prefixes = np.concatenate([numerology.cyclic_prefixes(spacing, 2048, slot) for slot in slots])
    assert np.flatnonzero(prefixes != 144).tolist() == long_symbols
    assert prefixes.max() == long
    assert np.sum(prefixes + 2048) == spacing * 2048


def test_transform_precoding_is_py3gpps():
    frame = read_pusch(**BASE, transform_precoding=True).frame()
    symbols = complex_normal(np.random.default_rng(0), 1, 13 * 36)
    wanted = py3gpp.nrTransformPrecode(symbols[0], 3)
    assert np.allclose(frame.grid(symbols)[0, frame.data_mask], wanted, atol=1e-5)


def test_low_papr_sequences_have_their_worked_values():
    # Length 36: N_ZC = 31, and group 4 has q = ⌊31·5/31 + 1/2⌋ = 5. It repeats from 31 on.
    found = sequences.low_papr_sequence(4, 36)
    assert np.allclose(found[[0, 1, 2, 32]], np.exp(-1j * np.pi * np.array([0, 10, 30, 10]) / 31))
    # Length 72: N_ZC = 71, and group 29 has q = ⌊71·30/31 + 1/2⌋ = 69.
    assert np.isclose(sequences.low_papr_sequence(29, 72)[3], np.exp(-1j * np.pi * 69 * 12 / 71))
    assert np.isclose(sequences.low_papr_sequence(2, 30)[4], np.exp(-1j * np.pi * 90 / 31))
    for length, first in {6: [-3, -1, 3, 3, -1, -3], 12: [-3, 1, -3, -3, -3, 3]}.items():
        wanted = np.exp(1j * np.pi * np.array(first) / 4)
        assert np.allclose(sequences.low_papr_sequence(0, length)[:6], wanted)
    pusch = read_pusch(
        carrier_prbs=9,
        fft_size=128,
        first_prb=3,
        dmrs_ports=[3],
        cell_id=34,
        transform_precoding=True,
    )
    cover = np.resize([1, -1], 36)
    assert np.allclose(pusch.frame().pilot[0, 2, 1::2], 2**0.5 * cover * found)


@pytest.mark.parametrize(("length", "highest_db"), [(6, 4.7), (12, 3.0), (18, 3.1), (24, 3.1)])
def test_every_tabled_sequence_has_a_low_peak(length, highest_db):
    """A wrong digit raises it: random QPSK words have a median of 5 to 6 dB."""
    table = np.stack([sequences.low_papr_sequence(group, length) for group in range(30)])
    peaks = abs(np.fft.fft(table, 1024)).max(axis=1) ** 2 / length
    assert 10 * np.log10(peaks.max()) < highest_db
    assert (abs(table @ table.conj().T) - length * np.eye(30)).max() < 0.95 * length


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"dmrs_ports": [0, 1, 0]}, "dmrs_ports"),
        ({"dmrs_ports": [4]}, "dmrs_ports"),
        ({"dmrs_ports": [6], "dmrs_type": 2}, "dmrs_ports"),
        ({"dmrs_ports": [1000]}, "dmrs_ports"),
        ({"dmrs_ports": [2], "cdm_groups_without_data": 1}, "cdm_groups_without_data"),
        ({"cdm_groups_without_data": 3}, "cdm_groups_without_data"),
        ({"dmrs_length": 2, "dmrs_additional_position": 2}, "dmrs_additional_position"),
        ({"dmrs_type_a_position": 3, "dmrs_additional_position": 3}, "dmrs_additional_position"),
        ({"first_symbol": 1}, "first_symbol"),
        ({"symbol_count": 3}, "symbol_count"),
        ({"mapping_type": "B", "first_symbol": 4, "symbol_count": 11}, "symbol_count"),
        ({"mapping_type": "B", "symbol_count": 1}, "symbol_count"),
        ({"transform_precoding": True, "dmrs_type": 2}, "dmrs_type"),
        ({"transform_precoding": True, "carrier_prbs": 7}, "prbs"),
        ({"transform_precoding": "perhaps"}, "transform_precoding"),
        ({"first_prb": 2, "prbs": 2}, "prbs"),
        ({"carrier_prbs": 11}, "fft_size"),
        ({"fft_size": 100}, "fft_size"),
        ({"slot_number": 20}, "slot_number"),
        ({"subcarrier_spacing_khz": 30000}, "subcarrier_spacing_khz"),
        ({"carrier_hz": 3.5}, "carrier_hz"),
        ({"cell_id": 1008}, "cell_id"),
        ({"carrier_prbs": 0}, "carrier_prbs"),
        ({"carrier_prbs": 276, "fft_size": 4096}, "carrier_prbs"),
        ({"prbs": 0}, "prbs"),
        ({"symbol_count": 0, "mapping_type": "B"}, "symbol_count"),
        ({"symbol_count": 4, "dmrs_length": 2, "dmrs_type_a_position": 3}, "symbol_count"),
        ({"cdm_groups_without_data": 0}, "cdm_groups_without_data"),
        ({"dmrs_additional_position": 4}, "dmrs_additional_position"),
        ({"n_scid": 2}, "n_scid"),
        ({"dmrs_scrambling_id": 65536}, "dmrs_scrambling_id"),
        ({"dmrs_scrambling_id": 1008, "transform_precoding": True}, "dmrs_scrambling_id"),
        ({"dmrs_ports": [0.5]}, "dmrs_ports"),
        ({"dmrs_ports": [True]}, "dmrs_ports"),
        ({"cell_id": [1, 2]}, "cell_id"),
    ],
)
def test_what_the_standard_forbids_is_refused_by_name(change, field):
    with pytest.raises(InvalidInputError, match=f"^{field} ") as caught:
        read_pusch(**BASE | change)
    assert caught.value.field == field


@pytest.mark.parametrize(
    "change",
    [
        {"carrier_prbs": 1},
        {"carrier_prbs": 275, "fft_size": 4096},
        {"symbol_count": 4, "dmrs_length": 2},
        {"symbol_count": 4, "dmrs_type_a_position": 3},
        {"symbol_count": 5, "dmrs_length": 2, "dmrs_type_a_position": 3},
        {"mapping_type": "B", "dmrs_type_a_position": 3, "dmrs_additional_position": 3},
        {"dmrs_scrambling_id": 65535},
        {"transform_precoding": np.array([True]), "carrier_prbs": 64, "fft_size": 1024},
    ],
    ids=str,
)
def test_what_the_standard_just_allows_is_taken(change):
    assert read_pusch(**BASE | change).frame().data_mask.any()


def test_a_later_slot_has_the_dmrs_of_its_own_number():
    later, own = (read_pusch(**BASE | {"slot_number": n}).frame(m) for n, m in ((17, 5), (2, 0)))
    assert np.array_equal(later.pilot, own.pilot)


def test_a_late_allocation_lies_where_its_symbols_do_in_the_whole_slot():
    whole, late = (
        read_pusch(**BASE | {"mapping_type": "B", "first_symbol": first}).frame()
        for first in (0, 5)
    )
    assert np.array_equal(late.starts, whole.starts[5:])


def test_a_later_slot_has_the_length_of_its_own_number():
    cell = read_pusch(**BASE, subcarrier_spacing_khz=120, slot_number=3)
    longer = [later for later in range(8) if cell.slot_samples(later) > cell.slot_samples()]
    assert longer == [1, 5]  # each half subframe starts with a longer prefix
