"""`uplink` on resource grids, on mantissas, behind finer ADCs, and in a base station's terms."""

import numpy as np
import pytest

from fewbit_rx import Client, HarqBuffers, OfdmReceiver
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.grant import ORDERS
from fewbit_rx.nr.rules import read_carrier, read_grant
from fewbit_rx.phy import block_float, bussgang
from fewbit_rx.phy.adc import WIDEBAND_STEP, levels, quantize
from fewbit_rx.phy.arrays import complex_normal, to_pairs
from fewbit_rx.phy.packing import pack_codes
from fewbit_rx.sim.multipath import digitize
from fewbit_rx.sim.schedule import simulate_slot
from wideband import blocks_of

RX = OfdmReceiver.load()
WIDTH = {"carrier_prbs": 12}
CARRIER = WIDTH | {"fft_size": 256}
DMRS = {"dmrs_additional_position": 1}
GRANTS = [
    DMRS | {"rnti": 1, "mcs": 16, "dmrs_ports": [0, 1], "prbs": 5},
    DMRS | {"rnti": 2, "mcs": 9, "dmrs_ports": [2], "first_prb": 3, "prbs": 4, "harq_ack_bits": 4},
    DMRS | {"rnti": 3, "mcs": 20, "dmrs_ports": [0], "first_prb": 9},
]


def send(grants=GRANTS, seed=0, carrier=CARRIER, **link):
    link = {"antennas": 8, "adc_bits": None, "snr_db": 15} | link
    return simulate_slot(np.random.default_rng(seed), carrier, grants, **link)


def true_blocks(sent):
    return [each.block for each in sent.grants]


def users(count, mcs):
    return [DMRS | {"rnti": 1 + n, "mcs": mcs, "dmrs_ports": [n]} for n in range(count)]


def compressed(grid, bits):
    mantissas, exponents = block_float.compress(grid, bits)
    return {"grid": mantissas, "exponents": exponents, "mantissa_bits": bits}


def decompressed(grid, bits):
    return {"grid": block_float.midpoints(*block_float.compress(grid, bits))}


@pytest.mark.parametrize("scale", [1, 1e-20, 1e20])
def test_a_grid_in_any_scale_gives_what_its_samples_do(scale):
    sent = send(cfo_hz=[100, -200, 0], late_us=[0, 0.5, -0.2], power_db=[0, -3, 0])
    assert blocks_of(RX.uplink(grid=sent.grid * scale, grants=GRANTS, **WIDTH)) == true_blocks(sent)
    # With h, no grant of either call ends with the first attempt.
    wanted = RX.uplink(sent.y, encoding="linear", grants=GRANTS, outputs="h", **CARRIER)
    found = RX.uplink(grid=sent.grid * scale, grants=GRANTS, outputs="h", **WIDTH)
    assert blocks_of(found) == true_blocks(sent)
    assert not found.warnings
    for name, most in {"sinr_db": 0.2, "power_db": 0.3, "timing_us": 0.02, "cfo_hz": 10}.items():
        assert abs(getattr(found, name) - getattr(wanted, name)).max() < most, name


@pytest.mark.parametrize("stated", [{"carrier_hz": 3.5e9}, {}])
def test_a_grid_whose_phase_compensation_was_not_undone(stated):
    sent = send(carrier=CARRIER | {"carrier_hz": 3.5e9})
    grid = read_carrier(**CARRIER).whole_grid().spectra(sent.analog)
    assert blocks_of(RX.uplink(grid=grid, grants=GRANTS, **WIDTH, **stated)) == true_blocks(sent)


@pytest.mark.parametrize("bits", [None, 4])
def test_symbols_and_antennas_that_a_radio_left_empty(bits):
    grants = [
        each | {"mapping_type": "B", "first_symbol": 9, "harq_ack_bits": 0} for each in GRANTS
    ]
    sent = send(grants, snr_db=18)
    grid = sent.grid
    grid[:, :9] = grid[3] = 0
    given = compressed(grid, bits) if bits else {"grid": grid}
    found = RX.uplink(**given, grants=grants, **WIDTH, outputs="antenna_db")
    assert blocks_of(found) == true_blocks(sent)
    assert found.antenna_db[:, 3].max() < -40 < np.delete(found.antenna_db, 3, 1).min()
    assert not RX.uplink(grid=0 * grid, grants=grants, **WIDTH).present.any()


def test_a_stated_dc_subcarrier_is_not_taken_for_the_channel():
    grants, gains = [GRANTS[0] | {"prbs": 3, "dmrs_ports": [0], "mcs": 14}], []
    for seed in range(4):
        sent = send(grants, seed, antennas=1, snr_db=28)
        grid = sent.grid
        grid[..., 14] += 6 * np.exp(2.1j * np.arange(14))
        found, plain = (
            RX.uplink(grid=grid, grants=grants, **WIDTH, dc_subcarrier=at, rounds=0)
            for at in (14, None)
        )
        assert blocks_of(found) == true_blocks(sent)
        gains.append(found.sinr_db - plain.sinr_db)
    assert np.mean(gains) > 3


def test_samples_that_are_centred_on_another_subcarrier():
    carrier = CARRIER | {"dc_subcarrier": 40}
    sent = send(carrier=carrier)
    spectrum = abs(np.fft.fft(sent.analog[:, 22:278])).sum(axis=0)
    assert spectrum[-40:].min() > 2 * spectrum[-80:-42].max()
    found = RX.uplink(sent.y, encoding="linear", grants=GRANTS, **carrier)
    assert blocks_of(found) == true_blocks(sent)


@pytest.mark.parametrize("late_us", [-4, 6])
def test_a_user_outside_the_prefix_is_timed_on_a_grid(late_us):
    sent = send(users(1, 24), late_us=late_us, antennas=2, snr_db=20)
    found = RX.uplink(grid=sent.grid, grants=users(1, 24), **WIDTH)
    assert found.present[0]
    assert abs(found.timing_us[0] - late_us) < 0.5
    assert found.warnings[-1].startswith("timing")


@pytest.mark.parametrize("bits", block_float.MANTISSA_BITS)
def test_each_value_lies_in_its_bin_and_no_exponent_is_too_large(bits):
    grid = complex_normal(np.random.default_rng(0), 50, 48) * np.geomspace(1e-5, 1, 50)[:, None]
    mantissas, exponents = block_float.compress(grid, bits)
    words = to_pairs(grid.astype("c8")).astype(float)
    words *= 32767 / abs(words).max()
    widths = 2.0 ** exponents.repeat(12, axis=1)[..., None]
    assert np.array_equal(mantissas, np.floor(words / widths))
    assert -(2 ** (bits - 1)) <= mantissas.min() <= mantissas.max() < 2 ** (bits - 1)
    finer = np.floor(2 * words / widths).reshape(50, 4, 24)
    overflows = (finer.max(axis=2) >= 2 ** (bits - 1)) | (finer.min(axis=2) < -(2 ** (bits - 1)))
    assert (overflows | (exponents == 0)).all()


@pytest.mark.parametrize(("bits", "mcs", "snr_db"), [(1, 19, 15), (2, 24, 12)])
def test_the_bins_decode_what_their_midpoints_do_not(bits, mcs, snr_db):
    sent = send(grants := users(4, mcs), antennas=32, snr_db=snr_db)
    plain, found = (
        RX.uplink(**form(sent.grid, bits), grants=grants, **WIDTH, explain=False)
        for form in (decompressed, compressed)
    )
    assert not plain.crc_ok.any()
    assert blocks_of(found) == true_blocks(sent)


def test_mantissas_never_lose_a_block_that_decompressing_keeps_and_their_llrs_are_honest():
    kept, wrong, claimed = 0, 0, 0
    for seed in range(24):
        sent = send(grants := users(1, 21), seed, antennas=1, snr_db=30)
        plain, found = (
            RX.uplink(**form(sent.grid, 3), grants=grants, **WIDTH, explain=False, outputs="llr")
            for form in (decompressed, compressed)
        )
        assert found.crc_ok >= plain.crc_ok
        kept += plain.crc_ok[0]
        if not found.crc_ok[0]:
            codeword = Codeword(read_grant(grants[0], sent.carrier))
            bits = (sent.grants[0].bits ^ codeword.scrambling(RX._coding)).ravel()
            wrong += np.sum((found.llr[0] < 0) != bits)
            claimed += np.sum(0.5 - np.tanh(abs(found.llr[0]) / 2) / 2)
    assert 2 < kept < 22
    assert wrong < 1.4 * claimed


def test_a_weak_user_beside_a_strong_one_keeps_its_own_noise():
    grants = [GRANTS[0], GRANTS[2] | {"mcs": 18}]
    sent = send(grants, snr_db=45, power_db=[0, -30])
    found = RX.uplink(**compressed(sent.grid, 3), grants=grants, **WIDTH)
    assert blocks_of(found) == true_blocks(sent)
    assert found.sinr_db[1] > 18
    assert abs(found.power_db[0] - found.power_db[1] - 33) < 3


@pytest.mark.parametrize("bits", [5, 6, 7, 8])
def test_finer_adcs(bits):
    values = np.random.default_rng(0).standard_normal(1 << 21)
    errors = [
        np.mean((levels(quantize(values, bits, step), bits, step) - values) ** 2)
        for step in WIDEBAND_STEP[bits] * np.array([0.9, 1, 1.1])
    ]
    assert np.argmin(errors) == 1
    unit = bussgang.distortion_power(np.ones(()), bits, WIDEBAND_STEP[bits])
    sent = send(grants := users(1, 20), antennas=4, snr_db=70)
    codes = digitize(sent.analog, bits)
    plain = RX.uplink(codes, adc_bits=bits, grants=grants, **CARRIER, rounds=0)
    packed = {"adc_bits": bits, "encoding": "packed", "grants": grants, "rounds": 0}
    assert RX.uplink(pack_codes(codes, bits), **packed, **CARRIER).sinr_db == plain.sinr_db
    assert blocks_of(plain) == true_blocks(sent)
    assert -6 < plain.sinr_db[0] - 10 * np.log10(4 / unit) < 0  # fading and the channel's error
    with pytest.raises(InvalidInputError, match=f"look like {bits - 1}-bit codes"):
        RX.uplink(codes >> 1, adc_bits=bits, grants=grants, **CARRIER)


def in_station_terms(grant, with_rate=True):
    checked = read_grant(grant, read_carrier(**CARRIER))
    order, rate = checked.scheme
    gone = ("mcs", "mcs_table", "mapping_type", "dmrs_length", "dmrs_additional_position")
    return {name: value for name, value in grant.items() if name not in gone} | {
        "dmrs_symbols": list(checked.dmrs_symbol_numbers),
        "modulation": next(name for name in ORDERS if ORDERS[name] == order).upper(),
        "code_rate": round(float(rate), 4) if with_rate else None,
        "tb_size": Codeword(checked).tb_size,
    }


@pytest.mark.parametrize("with_rate", [True, False])
def test_a_base_stations_terms_give_the_code_of_each_mcs(with_rate):
    carrier = read_carrier(**CARRIER)
    for table, mcs, prbs in np.ndindex(3, 28, 12):
        grant = DMRS | {"rnti": 1, "dmrs_ports": [0], "prbs": 1 + prbs}
        grant |= {"mcs": mcs, "mcs_table": 1 + table}
        own, theirs = (read_grant(g, carrier) for g in (grant, in_station_terms(grant, with_rate)))
        assert Codeword(own).segmentation == Codeword(theirs).segmentation
        assert theirs.scheme.rate == (own.scheme.rate if with_rate else None)


@pytest.mark.parametrize(
    "dmrs", [{"dmrs_length": 2}, {"mapping_type": "B", "first_symbol": 3}, {"symbol_count": 9}]
)
def test_a_base_stations_terms_decode(dmrs):
    sent = send(grants := [each | dmrs for each in GRANTS])
    found = RX.uplink(grid=sent.grid, grants=[*map(in_station_terms, grants)], **WIDTH)
    assert blocks_of(found) == true_blocks(sent)


@pytest.mark.parametrize(
    ("wrong", "named"),
    [({"dmrs_symbols": [2, 7, 11]}, "dmrs_symbols=2,11"), ({"modulation": "64qam"}, "=16qam")],
)
def test_a_wrong_field_is_named_in_those_terms(wrong, named):
    sent = send(grants := users(1, 14))
    found = RX.uplink(grid=sent.grid, grants=[in_station_terms(grants[0]) | wrong], **WIDTH)
    assert found.warnings[-1].endswith(named)


GRID, EXPONENTS = np.ones((2, 14, 144, 2), "i2"), np.zeros((2, 14, 12), "u1")
STATED = {"rnti": 1, "dmrs_ports": [0]}


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"grid": None}, "y is missing; uplink needs it, or a grid"),
        ({"y": GRID}, "y is stated, but does not go with grid"),
        ({"adc_bits": 2}, "adc_bits is stated"),
        ({"grid": GRID[:, :, :132]}, r"expected complex \[B, N, 14, 144\]"),
        ({"grid": GRID * np.nan}, "NaN"),
        ({"carrier_offset_hz": 100}, "only from samples"),
        ({"dc_subcarrier": 144}, "from 0 to 143"),
        ({"mantissa_bits": 3}, "exponents is missing"),
        ({"exponents": EXPONENTS}, "mantissa_bits is missing"),
        ({"mantissa_bits": 3, "exponents": EXPONENTS[..., :6]}, r"\[1, 2, 14, 12\]"),
        ({"mantissa_bits": 3, "exponents": EXPONENTS + 16}, "from 0 to 15"),
        ({"mantissa_bits": 1, "exponents": EXPONENTS}, "from -1 to 0, the signed mantissas"),
        ({"grants": [STATED]}, "mcs is missing; state it, or modulation"),
        ({"grants": [STATED | {"mcs": 1, "modulation": "qpsk"}]}, "beside mcs"),
        ({"grants": [STATED | {"modulation": "qpsk"}]}, "code_rate is missing"),
        ({"grants": [STATED | {"modulation": "qpsk", "code_rate": 449}]}, "such as 0.438"),
        ({"grants": [STATED | {"mcs": 1, "dmrs_symbols": [2, 4]}]}, "which no DMRS has"),
    ],
)
def test_refusals(fields, words):
    with pytest.raises(InvalidInputError, match=words):
        RX.uplink(**{"grid": GRID, "grants": users(1, 3)} | WIDTH | fields)


def test_a_client_splits_a_batch_of_mantissas_and_keeps_harq(server):
    slots = [send(seed=n, carrier=CARRIER | {"slot_number": n}) for n in range(3)]
    grants = [each | {"slot": n} for n in range(3) for each in GRANTS]
    given = compressed(np.stack([each.grid for each in slots]), 5)
    with Client(f"http://127.0.0.1:{server.port}", max_request_bytes=80_000) as client:
        found = client.uplink(**given, grants=grants, **WIDTH)
        again = HarqBuffers().uplink(client, grid=slots[0].grid, grants=GRANTS, **WIDTH)
    assert blocks_of(found) == [block for each in slots for block in true_blocks(each)]
    assert blocks_of(again) == true_blocks(slots[0])
