"""Transport blocks and their coding, against Sionna's transmitter, py3gpp and the standard."""

import warnings
from itertools import product

import numpy as np
import pytest
import torch
from sionna.phy import nr
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.nr.utils import calculate_tb_size, decode_mcs_index

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr import mcs as tables
from fewbit_rx.nr.coding import crc, ldpc
from fewbit_rx.nr.coding.block_decoder import BlockDecoder
from fewbit_rx.nr.coding.native import coding_steps
from fewbit_rx.nr.coding.transport import Coding, TransportCode
from fewbit_rx.nr.coding.ulsch import Segmentation, Transmission
from fewbit_rx.nr.rules import read_pusch
from fewbit_training.wideband.sionna_receiver import sionna_configs
from wideband import CELL

with warnings.catch_warnings(action="ignore"):
    import py3gpp
    from py3gpp.nrDLSCHInfo import getZarray
    from py3gpp.nrLDPCEncode import _encode_thangaraj, _load_basegraph

GRID = {**CELL, "cell_id": 321}
MODULATIONS = {2: "QPSK", 4: "16QAM", 6: "64QAM", 8: "256QAM"}
STEPS = coding_steps()


def one_user(prbs, **changes):
    return read_pusch(
        **GRID | {"carrier_prbs": prbs, "fft_size": 4096, "dmrs_ports": [0]} | changes
    )


def py3gpp_coded(block, rate, order, length, rv=0):
    """Its nrLDPCEncode takes the wrong set of lifting sizes for short blocks, so we choose it."""
    info = py3gpp.nrDLSCHInfo(len(block), rate)
    graph, lifting = info["BGN"], info["Zc"]
    parts = py3gpp.nrCodeBlockSegmentLDPC(py3gpp.nrCRCEncode(block, info["CRC"])[:, 0], graph)
    (index,) = (index for index, sizes in enumerate(getZarray()) if lifting in sizes)
    shifts = _load_basegraph(index, graph)
    words = np.array([_encode_thangaraj(shifts, lifting, part.clip(0)) for part in parts.T]).T
    words[: len(parts)][parts < 0] = -1
    return py3gpp.nrRateMatchLDPC(words[2 * lifting :], length, rv, MODULATIONS[order], 1)


@pytest.mark.parametrize(
    ("table", "mcs", "prbs"),
    [
        pytest.param(3, 0, 1, id="the smallest block"),
        pytest.param(3, 0, 40, id="seven times round the buffer"),
        pytest.param(1, 0, 5, id="a rate under 1/5"),
        pytest.param(1, 4, 45, id="graph 1 at a rate under 1/3"),
        pytest.param(1, 6, 30, id="the longest block of graph 2"),
        pytest.param(1, 9, 5, id="an effective rate over 0.67 on graph 2"),
        pytest.param(1, 22, 1, id="64-QAM likewise"),
        pytest.param(1, 28, 1, id="an effective rate over 0.95"),
        pytest.param(1, 3, 60, id="two blocks of graph 2"),
        pytest.param(2, 27, 34, id="five blocks of unequal shares"),
    ],
)
def test_the_bits_sent_are_py3gpps_and_decode_through_noise(table, mcs, prbs):
    cell, coding, rng = (
        one_user(prbs),
        Coding((mcs,), (77,), (table,), (5,)),
        np.random.default_rng(0),
    )
    code, (order, rate) = TransportCode(cell, coding), tables.scheme(table, mcs, False)
    rate = float(rate)
    block = rng.integers(2, size=code.sizes[0])
    sent = code.encode(block[None])
    wanted = py3gpp_coded(block, rate, order, sent.size)
    assert np.array_equal(sent.ravel(), wanted != py3gpp.nrPRBS(77 * 2**15 + 5, sent.size))
    # A few dB over what the rate needs: the low ones must add up their repeated bits.
    mean = 10 * (len(block) + 16) / sent.size * (1 + rate)
    llr = mean * (1.0 - 2 * sent) + np.sqrt(2 * mean) * rng.standard_normal(sent.shape)
    found, passed = code.decode(np.stack([llr, rng.permuted(llr, axis=1)]).astype(np.float32))
    assert np.array_equal(found[0, 0], block)
    assert passed.tolist() == [[True], [False]]


def test_the_code_blocks_own_crcs_can_call_for_another_block():
    block = np.random.default_rng(0).integers(2, size=7632)
    sent = Transmission(Segmentation(len(block), 2), 6000, 1, 2).encode(STEPS, block)
    assert np.array_equal(sent, py3gpp_coded(block, 0.2, 2, 12000))


@pytest.mark.parametrize("rv", range(4))
@pytest.mark.parametrize(
    ("size", "rate", "elements", "order"),
    [(552, 0.3, 410, 4), (9480, 0.6, 3901, 4), (4992, 0.5, 1800, 6), (24, 0.1, 700, 2)],
)
def test_every_redundancy_version_is_py3gpps(size, rate, elements, order, rv):
    block = np.random.default_rng(0).integers(2, size=size)
    sent = Transmission(Segmentation(size, tables.base_graph(size, rate)), elements, 1, order, rv)
    wanted = py3gpp_coded(block, rate, order, sent.coded_bits, rv)
    assert np.array_equal(sent.encode(STEPS, block), wanted)


def test_code_blocks_share_whole_elements_of_all_layers():
    assert Transmission(Segmentation(9480, 1), 1301, 3, 4).bounds.tolist() == [
        [0, 7800],
        [7800, 15612],
    ]


def test_a_limited_buffer_wraps_early_and_moves_the_versions():
    """N_ref = ⌊9000 / (2/3) / 2⌋ = 6750, and k0 = ⌊33 · 6750 / (66 · 208)⌋ · 208 = 3328."""
    block, parts = np.random.default_rng(0).integers(2, size=8968), Segmentation(8968, 1)
    filler = 22 * 208 - (8992 // 2 + 24)
    whole = Transmission(parts, 2 * 13000, 1, 1).encode(STEPS, block)[:13000]
    limited = Transmission(parts, 2 * 13000, 1, 1, 2, 9000).encode(STEPS, block)[:13000]
    assert np.array_equal(limited, np.resize(np.roll(whole[: 6750 - filler], -3328), 13000))


@pytest.mark.parametrize("graph", [1, 2])
def test_each_lifted_graph_is_py3gpps_and_its_words_pass_its_checks(graph):
    assert sorted(ldpc.LIFTING_SETS) == sorted(size for sizes in getZarray() for size in sizes)
    rng = np.random.default_rng(0)
    for index, sizes in enumerate(getZarray()):
        theirs = _load_basegraph(index, graph)
        for lifting in sizes:
            lifted = ldpc.lifted_graph(graph, lifting, ldpc.COLUMNS[graph])
            rows, columns, shifts = lifted.edges.T
            assert np.array_equal(np.argwhere(theirs >= 0), lifted.edges[:, :2])
            assert np.array_equal(theirs[rows, columns] % lifting, shifts)
            word = rng.integers(2, size=(1, ldpc.COLUMNS[graph] * lifting), dtype=np.int16)
            STEPS.encode(lifted, word)
            checks = np.zeros((rows.max() + 1, lifting), int)
            for row, column, shift in lifted.edges:
                checks[row] += np.roll(word.reshape(-1, lifting)[column], -shift)
            assert word.any()
            assert not (checks % 2).any()


@pytest.mark.parametrize(("graph", "bits"), [(1, 8448), (1, 1000), (2, 3840), (2, 200)])
def test_the_graphs_are_sionnas(graph, bits):
    theirs = LDPC5GEncoder(bits, 3 * bits, bg=f"bg{graph}", device="cpu")
    edges, lifting, _ = ldpc.lifted_graph(graph, theirs.z, ldpc.COLUMNS[graph])
    assert lifting == ldpc.lifting_size(graph, bits, bits)
    firsts = theirs.pcm[::lifting].nonzero()
    assert sorted(zip(*firsts, strict=True)) == [(r, c * lifting + s) for r, c, s in edges]


@pytest.mark.parametrize("name", ["24A", "24B", "16", "11", "6"])
def test_the_crcs_are_py3gpps(name):
    bits, ours = np.random.default_rng(0).integers(2, size=77), getattr(crc, f"CRC{name}")
    checked = ours.attach(STEPS, bits)
    assert np.array_equal(checked, py3gpp.nrCRCEncode(bits, name)[:, 0])
    assert ours.holds_for_bits(STEPS, checked)
    assert not ours.holds_for_bits(STEPS, checked ^ (np.arange(len(checked)) == 5))


@pytest.mark.parametrize(
    ("size", "elements", "snr_db", "blocks"),
    [
        (208, 220, 1.4, 300),
        pytest.param(984, 2300, -3.5, 300, marks=pytest.mark.slow),
        pytest.param(3840, 2200, 5.9, 150, marks=pytest.mark.slow),
    ],
)
def test_the_decoder_is_within_015_db_of_sionnas_belief_propagation(size, elements, snr_db, blocks):
    """On QPSK, at the threshold. In the shortest block the filler bits count."""
    rate, rng = size / (2 * elements), np.random.default_rng(0)
    ours = Transmission(Segmentation(size, tables.base_graph(size, rate)), elements, 1, 2)
    encoder = nr.TBEncoder(size, 2 * elements, rate, 2, use_scrambler=False, device="cpu")
    signs = 1.0 - 2 * ours.encode(STEPS, rng.integers(2, size=size))
    noise = rng.standard_normal((blocks, len(signs)))

    def llr(db):
        mean = 2 * 10 ** (db / 10)
        return (mean * signs + np.sqrt(2 * mean) * noise).astype(np.float32)

    peer = nr.TBDecoder(encoder, num_bp_iter=20, device="cpu")
    # Small batches stay in the cache, which makes Sionna several times as fast.
    theirs = np.mean([peer(part)[1].numpy() for part in torch.from_numpy(-llr(snr_db)).split(30)])
    assert 0.3 < theirs < 0.95
    decoders = [BlockDecoder(STEPS, ours) for _ in range(blocks)]
    for decoder, own in zip(decoders, llr(snr_db + 0.15), strict=True):
        decoder.decode(own)
    assert np.mean([decoder.crc_ok for decoder in decoders]) >= theirs


def test_code_blocks_that_pass_are_kept_and_are_certain():
    block, sent = (
        np.random.default_rng(0).integers(2, size=8968),
        Transmission(Segmentation(8968, 1), 8000, 1, 2),
    )
    llr, decoder = 4 - 8 * sent.encode(STEPS, block).astype(np.float32), BlockDecoder(STEPS, sent)
    first, second = (llr * (np.arange(16000) // 8000 == half) for half in (0, 1))
    decoder.decode(first)
    extrinsic = decoder.extrinsic(first, 1)
    assert (decoder.passed_count, decoder.crc_ok) == (1, False)
    assert (extrinsic[:8000] * llr[:8000] > 1e6).all()
    assert not extrinsic[8000:].any()
    decoder.decode(second)
    assert decoder.crc_ok
    assert np.array_equal(np.unpackbits(decoder.block), block)


def test_code_blocks_of_two_transport_blocks_do_not_pass_as_one():
    rng, sent = np.random.default_rng(0), Transmission(Segmentation(8968, 1), 8000, 1, 2)
    first, second = (sent.encode(STEPS, rng.integers(2, size=8968)) for _ in range(2))
    decoder = BlockDecoder(STEPS, sent)
    decoder.decode(4 - 8 * np.r_[first[:8000], second[8000:]].astype(np.float32))
    assert not decoder.crc_ok


def test_the_base_graph_is_py3gpps_on_both_sides_of_each_limit():
    for size in (288, 304, 3824, 3840):
        for rate in (251 / 1024, 308 / 1024, 682.5 / 1024, 711 / 1024):
            assert tables.base_graph(size, rate) == py3gpp.nrDLSCHInfo(size, rate)["BGN"]


@pytest.mark.parametrize(
    ("precoded", "table", "mcs", "order", "rate"),
    [
        (False, 1, 17, 6, 438),
        (False, 2, 27, 8, 948),
        (False, 3, 16, 4, 378),
        (True, 1, 17, 6, 466),
        (True, 2, 27, 8, 948),
        (True, 3, 15, 2, 679),
    ],
)
def test_each_table_keeps_its_number_with_transform_precoding(precoded, table, mcs, order, rate):
    """Rows of TS 38.214's tables 5.1.3.1-1 to -3, and 6.1.4.1-1 and -2."""
    assert tables.scheme(table, mcs, precoded) == (order, rate / 1024)


@pytest.mark.parametrize(
    ("table", "theirs", "precoded", "pi2bpsk"),
    [
        (1, 1, 0, 0),
        (2, 2, 0, 0),
        (3, 3, 0, 0),
        (1, 1, 1, 0),
        (1, 1, 1, 1),
        (3, 2, 1, 0),
        (3, 2, 1, 1),
    ],
)
def test_the_mcs_tables_are_sionnas(table, theirs, precoded, pi2bpsk):
    rows = [tables.scheme(table, mcs, precoded, pi2bpsk) for mcs in range(32)]
    usable = [row for row in rows if row.rate]
    for mcs, row in enumerate(usable):
        found = decode_mcs_index(mcs, theirs, True, bool(precoded), pi2bpsk=bool(pi2bpsk))
        assert row == (found[0].item(), found[1].item())
    orders = [2, 4, 6, 8] if table == 2 else [2 - pi2bpsk] * precoded + [2, 4, 6]
    assert [row.order for row in rows[len(usable) :]] == orders


def test_block_sizes_are_sionnas():
    for mcs, prbs, layers in product(range(0, 28, 3), (1, 2, 5, 11, 24, 52, 106, 273), (1, 4)):
        order, rate = tables.scheme(2, mcs, False)
        wanted = 132 * prbs * layers * order * float(rate)
        theirs = calculate_tb_size(order, float(rate), wanted, 132 * prbs * layers * order, layers)
        assert tables.block_size(132, prbs, layers, order, rate) == theirs[0]
    assert len(tables.SHORT_SIZES) == 93
    for size in tables.SHORT_SIZES:
        theirs = calculate_tb_size(2, 0.5, size, 10000)[0]
        assert tables.block_size(1, size, 1, 2, 0.5) == theirs


def test_a_fraction_over_3824_bits_takes_the_rule_for_long_blocks():
    sizes = [tables.block_size(128, 32, 1, 2, n / 8192) for n in (3824, 3824.25)]
    assert sizes == [3824, 3840]


def test_an_overhead_that_leaves_no_elements_is_refused():
    short = {"mapping_type": "B", "symbol_count": 2, "dmrs_additional_position": 0}
    with pytest.raises(InvalidInputError, match="is 12, but a PRB has only 12") as refusal:
        TransportCode(one_user(12, **short), Coding((5,), (1,), (1,), (0,), 12))
    assert refusal.value.field == "x_overhead"


def test_an_mcs_for_retransmissions_is_refused():
    with pytest.raises(
        InvalidInputError, match="user 0, mcs is 28, which table 2 keeps"
    ) as refusal:
        TransportCode(one_user(12), Coding((28,), (1,), (2,), (0,)))
    assert refusal.value.field == "mcs"


def test_transport_blocks_are_those_of_sionnas_transmitter():
    cell = read_pusch(**GRID)
    transmitter = nr.PUSCHTransmitter(sionna_configs(cell, 20), device="cpu")
    payload = transmitter(1)[1]
    coded = transmitter._tb_encoder(payload).numpy().reshape(1, 3, -1, 6)
    code = TransportCode(cell, Coding((20,) * 3, (1, 2, 3), (1,) * 3, (321,) * 3))
    blocks, passed = code.decode((8 - 16 * coded) * np.float32([[[1]], [[1]], [[0]]]))
    assert np.array_equal(blocks[:, :2], payload.numpy()[:, :2])
    assert passed.tolist() == [[True, True, False]]
    assert (blocks.dtype, passed.dtype) == (np.uint8, bool)
    assert np.array_equal(code.encode(payload.numpy()[0]), coded[0])


def test_a_block_of_zeros_passes_its_crc_only_where_it_was_heard():
    """The CRC of zeros is zeros, so LLRs that say nothing must not decode to them."""
    code = TransportCode(read_pusch(**GRID | {"dmrs_ports": [0]}), Coding((5,), (1,), (1,), (0,)))
    llr = 8 - 16 * code.encode(np.zeros((1, code.sizes[0]))).astype(np.float32)
    blocks, passed = code.decode(np.stack([llr, 0 * llr]))
    assert not blocks[0].any()
    assert passed.tolist() == [[True], [False]]


@pytest.mark.parametrize(("overhead", "table", "size"), [(0, 1, 2280), (12, 1, 2088), (0, 2, 4480)])
def test_a_transport_blocks_size_is_the_standards(overhead, table, size):
    """TS 38.214, 6.1.4.2, for MCS 10 on 12 PRBs of 144 elements, less the overhead."""
    coding = Coding((10,), (1,), (table,), (0,), overhead)
    assert TransportCode(read_pusch(**GRID | {"dmrs_ports": [0]}), coding).sizes == [size]
