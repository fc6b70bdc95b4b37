"""The torch modules on complex tensors: against the service, and inside a Sionna link."""

import numpy as np
import pytest
import torch

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.adc import bin_bounds, default_step, quantize
from fewbit_rx.phy.arrays import complex_normal, to_pairs
from fewbit_training.modules import Detector, Estimator, Quantizer
from support import distance, receiver_of, uplink

METHODS = ["p-detnet", "fbm-detnet", "b-detnet"]


@pytest.mark.parametrize("bits", [1, 3])
def test_the_quantizer_is_exact_forwards_and_passes_a_gradient_within_its_range(bits):
    values = 2 * complex_normal(np.random.default_rng(0), 2, 3, 50)
    analog, step = torch.tensor(values, requires_grad=True), default_step(bits, 4, 10)
    codes = Quantizer(bits, users=4)(analog, snr_db=10)
    assert np.array_equal(codes.detach(), quantize(to_pairs(values), bits, step))
    codes.sum().backward()
    inside = abs(to_pairs(values)) < (2**bits - 1) * step / 2
    assert to_pairs(analog.grad.numpy()) == pytest.approx(inside / step, rel=1e-4)


@pytest.mark.parametrize("model", ["k4-b1", "k8-b3"])
@pytest.mark.parametrize("method", METHODS)
def test_they_give_what_the_service_does_from_codes_and_from_bounds(model, method):
    rx, sent = receiver_of(model, backend="onnx"), uplink(model, 3, "16qam", blocks=6, symbols=40)
    options = {"snr_db": 3, "impairments": "none"}
    estimate = rx.estimate(sent.y_pilot, **options).h
    options |= {"modulation": "16qam", "method": method, "outputs": "symbols,llr"}
    wanted = rx.detect(sent.y_data, estimate, llr_positive=1, **options)
    step, detector = default_step(rx.bits, rx.users, 3), Detector(model, method, "16qam")
    for form in (torch.tensor, lambda y: tuple(map(torch.tensor, bin_bounds(y, rx.bits, step)))):
        y_pilot, y_data = (form(y.reshape(2, 3, *y.shape[1:])) for y in (sent.y_pilot, sent.y_data))
        with torch.no_grad():
            h = Estimator(model)(y_pilot, 3)
            symbols, llr = detector.detect(y_data, h, 3)
        assert (h.shape, llr.shape) == ((2, 3, 32, rx.users), (2, 3, rx.users, 160))
        assert distance(h.flatten(0, 1).numpy(), estimate) < 1e-3
        assert distance(symbols.flatten(0, 1).numpy(), wanted.symbols) < 1e-2
        assert distance(llr.reshape(wanted.llr.shape).numpy(), wanted.llr) < 2e-2


def test_one_block_needs_no_batch_axis_and_each_block_may_have_its_snr():
    sent, detector = uplink("k4-b2"), Detector("k4-b2")
    y, h, snr_db = torch.tensor(sent.y_data), torch.tensor(sent.h), torch.tensor([0.0, 5, 10])
    alone = torch.stack([detector(y[n], h[n], 5.0 * n) for n in range(3)])
    assert torch.allclose(detector(y, h, snr_db), alone, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", ["k4-b1", "k4-b2"])
def test_every_tensor_follows_to_another_device(model, method):
    """The meta device stands in for a GPU: it too refuses to mix with the CPU's tensors."""
    estimator, detector = Estimator(model).to("meta"), Detector(model, method, "16qam").to("meta")
    h = torch.empty(2, 32, 4, dtype=torch.complex64, device="meta")
    y = Quantizer(estimator.bits, 4).to("meta")(h @ estimator.pilot, 10)
    assert detector(y, estimator(y, 10), 10).device.type == "meta"


@pytest.mark.parametrize("method", METHODS)
def test_in_a_sionna_link_the_llrs_decode_and_their_gradient_reaches_the_pilot(method):
    from sionna.phy.channel import AWGN
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
    from sionna.phy.mapping import Mapper

    torch.manual_seed(0)
    encoder, estimator = LDPC5GEncoder(120, 240, 4, device="cpu"), Estimator("k4-b2")
    messages, h = torch.randint(2, (8, 4, 120)).float(), torch.randn(8, 32, 4, dtype=torch.cfloat)
    pilot, coded = estimator.pilot.clone().requires_grad_(), encoder(messages)
    y_pilot, y_data = (
        Quantizer(2, users=4)(AWGN(device="cpu")(h @ x, 1.0), snr_db=0)
        for x in (pilot, Mapper("qam", 4, device="cpu")(coded))
    )
    llr = Detector("k4-b2", method, "16qam")(y_data, estimator(y_pilot, 0, pilot), 0)
    assert ((llr > 0) != coded).float().mean() > 0.01
    assert torch.equal(LDPC5GDecoder(encoder, device="cpu")(llr.detach()), messages)
    torch.nn.functional.binary_cross_entropy_with_logits(llr, coded).backward()
    assert pilot.grad.isfinite().all()
    assert pilot.grad.abs().min() > 0


@pytest.mark.parametrize("bits", [1, 2])
def test_a_poor_pilot_learns_through_the_quantizer(bits):
    torch.manual_seed(0)
    estimator, adc = Estimator(f"k4-b{bits}").requires_grad_(False), Quantizer(bits, users=4)
    raw = (
        torch.randn(1, 20, dtype=torch.cfloat) + torch.randn(4, 20, dtype=torch.cfloat)
    ).requires_grad_()
    optimizer, errors = torch.optim.Adam([raw], 0.05), []
    for _ in range(60):
        pilot = raw / raw.abs().square().mean(1, keepdim=True).sqrt()
        h = torch.randn(512, 4, dtype=torch.cfloat)
        y = adc(h @ pilot + 0.3 * torch.randn(512, 20, dtype=torch.cfloat), 10)
        errors.append((estimator(y, 10, pilot) - h).abs().square().mean())
        optimizer.zero_grad()
        errors[-1].backward()
        optimizer.step()
    assert errors[-1] < 0.7 * errors[0]


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (torch.zeros(32, 20, dtype=torch.cfloat), r"expected codes \[..., N, T, 2\]"),
        (torch.full((32, 20, 2), -0.5), "the codes 0 to 3"),
        (torch.zeros(32, 19, 2), "19 symbol times"),
    ],
)
def test_samples_in_another_form_are_refused(y, words):
    with pytest.raises(InvalidInputError, match=words):
        Estimator("k4-b2")(y, 10)
