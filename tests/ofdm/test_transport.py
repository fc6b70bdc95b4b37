"""Transport blocks and their coding, against Sionna's transmitter, py3gpp and the standard."""

import warnings

import numpy as np
import pytest
import torch
from sionna.phy import nr

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.coding.code_blocks import CodeBlocks, base_graph
from fewbit_rx.nr.coding.transport import Coding, TransportCode, _scheme, block_size
from fewbit_rx.nr.rules import read_pusch
from fewbit_training.wideband.sionna_receiver import sionna_configs
from wideband import CELL

with warnings.catch_warnings(action="ignore"):
    import py3gpp
    from py3gpp.nrDLSCHInfo import getZarray
    from py3gpp.nrLDPCEncode import _encode_thangaraj, _load_basegraph

GRID = {**CELL, "cell_id": 321}
MODULATIONS = {2: "QPSK", 4: "16QAM", 6: "64QAM", 8: "256QAM"}


def one_user(prbs, **changes):
    return read_pusch(
        **GRID | {"carrier_prbs": prbs, "fft_size": 4096, "dmrs_ports": [0]} | changes
    )


def py3gpp_coded(block, rate, order, length):
    """Its nrLDPCEncode takes the wrong set of lifting sizes for short blocks, so we choose it."""
    info = py3gpp.nrDLSCHInfo(len(block), rate)
    graph, lifting = info["BGN"], info["Zc"]
    parts = py3gpp.nrCodeBlockSegmentLDPC(py3gpp.nrCRCEncode(block, info["CRC"])[:, 0], graph)
    (index,) = (index for index, sizes in enumerate(getZarray()) if lifting in sizes)
    shifts = _load_basegraph(index, graph)
    words = np.array([_encode_thangaraj(shifts, lifting, part.clip(0)) for part in parts.T]).T
    words[: len(parts)][parts < 0] = -1
    return py3gpp.nrRateMatchLDPC(words[2 * lifting :], length, 0, MODULATIONS[order], 1)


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
    code, (order, rate) = TransportCode(cell, coding), _scheme(cell, coding, 0)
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
    sent = CodeBlocks(len(block), 0.2, 6000, 2).encode(block)
    assert np.array_equal(sent, py3gpp_coded(block, 0.2, 2, 12000))


def test_the_decoder_is_sionnas_where_that_has_the_standards_code():
    """At the threshold, and on a short block, where the filler bits count."""
    ours, rng = CodeBlocks(208, 0.5, 220, 2), np.random.default_rng(0)
    theirs = nr.TBDecoder(
        nr.TBEncoder(208, 440, 0.5, 2, use_scrambler=False, device="cpu"), device="cpu"
    )
    sent = ours.encode(rng.integers(2, size=208))
    llr = (2.8 * (1.0 - 2 * sent) + 5.6**0.5 * rng.standard_normal((100, 440))).astype(np.float32)
    passed, wanted = ours.decode(llr)[1], theirs(torch.from_numpy(-llr))[1].numpy().ravel()
    assert 0.3 < wanted.mean() < 0.9
    assert np.mean(passed != wanted) < 0.03


def test_the_base_graph_is_py3gpps_on_both_sides_of_each_limit():
    for size in (288, 304, 3824, 3840):
        for rate in (251 / 1024, 308 / 1024, 682.5 / 1024, 711 / 1024):
            assert base_graph(size, rate) == py3gpp.nrDLSCHInfo(size, rate)["BGN"]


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
    cell, coding = one_user(12, transform_precoding=precoded), Coding((mcs,), (1,), (table,), (0,))
    assert _scheme(cell, coding, 0) == (order, rate / 1024)


def test_a_fraction_over_3824_bits_takes_the_rule_for_long_blocks():
    sizes = [block_size(one_user(32), 16, 2, wanted / 8192) for wanted in (3824, 3824.25)]
    assert sizes == [3824, 3840]


def test_an_overhead_that_leaves_no_elements_is_refused():
    short = {"mapping_type": "B", "symbol_count": 2, "dmrs_additional_position": 0}
    with pytest.raises(InvalidInputError, match="is 12, but a PRB has only 12") as refusal:
        TransportCode(one_user(12, **short), Coding((5,), (1,), (1,), (0,), 12))
    assert refusal.value.field == "x_overhead"


def test_an_mcs_for_retransmissions_is_refused():
    with pytest.raises(InvalidInputError, match="28 for user 0, which table 2 keeps") as refusal:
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
