"""Each kernel of channel coding, in every instruction set, against its NumPy twin, bit for bit."""

import numpy as np
import pytest

from fewbit_rx import kernels
from fewbit_rx.nr.coding import crc, ldpc
from fewbit_rx.nr.coding.native import KernelCodingSteps
from fewbit_rx.nr.coding.steps import Attempts, Code, CodingSteps, Matching
from fewbit_rx.nr.coding.ulsch import Segmentation, Transmission

LIFTINGS = [2, 7, 15, 16, 18, 32, 36, 104, 384]


@pytest.fixture
def both(instruction_set):
    return KernelCodingSteps(kernels.load(instruction_set)), CodingSteps()


def encoded(steps, graph, columns, count):
    words = np.random.default_rng(0).integers(2, size=(count, columns * graph.lifting), dtype="i2")
    steps.encode(graph, words)
    return words


@pytest.mark.parametrize("lifting", LIFTINGS)
@pytest.mark.parametrize(("base_graph", "columns"), [(1, 26), (1, 68), (2, 23), (2, 52)])
def test_encode_and_decode(both, base_graph, columns, lifting):
    graph, rng = ldpc.lifted_graph(base_graph, lifting, columns), np.random.default_rng(1)
    ours, words = (encoded(steps, graph, columns, 5) for steps in both)
    assert np.array_equal(ours, words)
    means = np.array([0, 0.3, 2.5, 9, 100])[:, None]
    llr = means * (1 - 2 * words) + np.sqrt(2 * means) * rng.standard_normal(words.shape)
    llr = (ldpc.LLR_STEPS * llr).clip(-ldpc.LARGEST_LLR, ldpc.LARGEST_LLR).astype(np.int16)
    llr[:, : 2 * lifting] = 0
    llr[2, (graph.information_columns + 5) * lifting :][: 2 * lifting] = 0
    posteriors = llr.copy(), llr.copy()
    converged = [steps.decode(graph, own, 8) for steps, own in zip(both, posteriors, strict=True)]
    assert np.array_equal(*posteriors)
    assert np.array_equal(*converged)
    assert converged[0][[0, 4]].tolist() == [False, True]
    assert np.array_equal(posteriors[0][4] < 0, words[4])


@pytest.mark.parametrize("order", [1, 2, 4, 6, 8])
@pytest.mark.parametrize(("stop", "start"), [(300, 20), (300, 95), (300, 210), (90, 40), (70, 60)])
def test_rate_matching_and_its_inverse(both, order, stop, start):
    rng, matching = np.random.default_rng(0), Matching(20, stop, 80, 100, start, order)
    bounds = order * np.array([[0, 3], [3, 3], [10, 47], [47, 700]])
    llr = (8 * rng.standard_normal(700 * order)).astype(np.float32)
    earlier = rng.integers(-900, 900, (4, 300), dtype=np.int16)
    words, sent = [earlier.copy(), earlier.copy()], np.zeros((2, len(llr)), np.int16)
    for steps, own, selected in zip(both, words, sent, strict=True):
        steps.recover(matching, bounds, llr, own)
        steps.select(matching, bounds, earlier, selected)
    assert np.array_equal(*words)
    assert np.array_equal(*sent)
    assert np.array_equal(words[0][:, 80:100], earlier[:, 80:100])
    assert not np.array_equal(words[0], earlier)


@pytest.mark.parametrize("has_history", [False, True])
@pytest.mark.parametrize("order", [2, 6])
def test_code_blocks_and_their_extrinsic_llrs(both, order, has_history):
    """Of four blocks, one is clean, one noisy, one has a wrong CRC, and one has passed before."""
    parts, rng = Segmentation(13992, 2), np.random.default_rng(0)
    sent = Transmission(parts, 30000 // order + 1, 1, order)
    blocks = parts.split(both[1], rng.integers(2, size=parts.size, dtype="u1"))
    blocks[2, 5] ^= 1
    words, bits = parts.encode(both[1], blocks, sent.columns), np.empty(sent.coded_bits, "i2")
    both[1].select(sent.matching, sent.bounds, words, bits)
    means = np.repeat([40, 0.5, 9, 9], np.diff(sent.bounds)[:, 0])
    llr = (means * (1 - 2 * bits) + np.sqrt(2 * means) * rng.standard_normal(len(bits))).astype(
        "f4"
    )
    history = rng.integers(-9, 9, (4, 5 * parts.lifting), dtype="i2") if has_history else None
    code, results = Code(parts.graph(sent.columns), sent.matching, sent.bounds), []
    for steps in both:
        out = Attempts(1 - 2 * words, np.arange(4) == 3, np.zeros((4, blocks.shape[1] // 8), "u1"))
        steps.decode_blocks(code, llr, history, 5, crc.CRC24B.polynomial, out)
        results.append((*out, steps.extrinsic(code, llr, 0.7, out)))
    assert all(map(np.array_equal, results[0][:3], results[1][:3]))
    assert np.allclose(results[0][3], results[1][3], atol=1e-5)
    assert results[0][1].tolist() == [True, False, False, True]
    assert np.array_equal(results[0][2][[0, 2]], np.packbits(blocks[[0, 2]], axis=1))
    assert np.array_equal(results[0][3][means == 40], 1e9 * (1 - 2 * bits[means == 40]))


@pytest.mark.parametrize("length", [1, 15, 16, 17, 1001])
def test_the_shift_registers(both, length):
    data = np.random.default_rng(0).integers(256, size=length, dtype=np.uint8)
    for each in (crc.CRC24A, crc.CRC24B, crc.CRC16, crc.CRC11, crc.CRC6):
        assert len({steps.remainder(data, each.polynomial) for steps in both}) == 1
    for seed in (0, 12345, 2**31 - 1):
        assert np.array_equal(*(steps.gold_sequence(seed, length) for steps in both))


def test_a_graph_or_a_buffer_that_leaves_the_word_is_refused(both):
    graph, words = ldpc.lifted_graph(2, 8, 20), np.zeros((1, 19 * 8), np.int16)
    with pytest.raises(ValueError, match="within the word"):
        both[0].decode(graph, words, 1)
    with pytest.raises(ValueError, match="within the word"):
        both[0].recover(
            Matching(16, 160, 70, 80, 16, 2), np.array([[0, 4]]), np.zeros(4, "f4"), words
        )
    with pytest.raises(ValueError, match="among those sent"):
        both[0].recover(
            Matching(16, 152, 70, 80, 16, 2), np.array([[0, 6]]), np.zeros(4, "f4"), words
        )
