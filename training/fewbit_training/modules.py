"""The ADC and the trained networks as torch modules on complex tensors, for links of your own.

Samples `y` are offset codes [..., N, T, 2], or a pair of bin bounds (q_up, q_low). A bound is real
[..., N, T, 2] or complex [..., N, T]. The leading axes are free, and broadcast. snr_db, step and
h_error_var are numbers, or tensors over those axes. By default the step is that of gain control.

>>> h = torch.randn(5, 32, 4, dtype=torch.complex64)
>>> estimator = Estimator("k4-b2")
>>> estimator(Quantizer(2, users=4)(h @ estimator.pilot, snr_db=30), snr_db=30).shape
torch.Size([5, 32, 4])
"""

import math

import torch
from torch import Tensor, nn
from torch.func import functional_call

from fewbit_rx import Receiver
from fewbit_rx.phy.adc import UNIT_STEP
from fewbit_rx.phy.calibration import llr_factors
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.runtime.inputs.checks import choice, one_of, refuse
from fewbit_rx.runtime.inputs.conditions import LOWEST_SNR_DB
from fewbit_rx.runtime.manifest import METHODS, PILOT_KINDS, SNR_GRID_DB
from fewbit_rx.runtime.outputs import SOFT_METHOD
from fewbit_training.loading import Folder, load_networks
from fewbit_training.networks.bussgang import b_detnet_weights
from fewbit_training.networks.fbm_cenet import FbmCeNet
from fewbit_training.networks.soft_quantizer import staircase
from fewbit_training.stages.batches import channel_matrix

Samples = Tensor | tuple[Tensor, Tensor]
Number = float | Tensor
RAMP_STEPS = 0.5  # half-width; the ramps then meet, and no input within the range lacks a gradient


class Quantizer(nn.Module):
    """The uniform ADC: exact forwards, and with the paper's soft staircase as its gradient."""

    def __init__(self, adc_bits: int, users: int = 1, ramp: float = RAMP_STEPS) -> None:
        """Gain control expects so many `users` of power 1. `ramp` is the paper's c1, in steps."""
        super().__init__()
        self.bits, self.users, self.ramp = one_of("adc_bits", adc_bits, UNIT_STEP), users, ramp

    def forward(
        self, analog: Tensor, snr_db: Number | None = None, step: Number | None = None
    ) -> Tensor:
        """Complex [..., N, T] to whole codes [..., N, T, 2], as floats. It adds no noise."""
        if not analog.is_complex():
            raise refuse("analog", "is real; expected complex [..., N, T]")
        pairs = _pairs(analog)
        steps = pairs / _step(self.bits, self.users, snr_db, step, pairs)[..., None, None, None]
        hard: Tensor = (steps.detach().ceil() + (2 ** (self.bits - 1) - 1)).clamp(
            0, 2**self.bits - 1
        )
        soft = staircase(steps, self.bits, 1.0, steps.new_tensor(self.ramp))
        return hard + (soft - soft.detach())


class Estimator(nn.Module):
    """A model's FBM-CENet. `model` and `models` are as for `Receiver.load`."""

    def __init__(self, model: Folder, pilot: str = "learned", models: Folder | None = None) -> None:
        super().__init__()
        network = load_networks(model, models)[f"fbm-cenet-{choice('pilot', pilot, PILOT_KINDS)}"]
        assert isinstance(network, FbmCeNet)
        self.network, self.bits = network, Receiver.load(model, models).bits

    @property
    def pilot(self) -> Tensor:
        """Complex [K, T]: the one that it was trained for."""
        return torch.complex(self.network.raw_pilot[0::2], self.network.raw_pilot[1::2])

    def forward(
        self, y: Samples, snr_db: Number, pilot: Tensor | None = None, step: Number | None = None
    ) -> Tensor:
        """To h, complex [..., N, K]. It suits any `pilot` of the same shape and power."""
        pilot = self.pilot if pilot is None else pilot
        like = self.network.raw_pilot
        q_up, q_low = _bounds(y, self.bits, _step(self.bits, len(pilot), snr_db, step, like))
        if q_up.shape[-2] != pilot.shape[-1]:
            raise refuse("y", f"has {q_up.shape[-2]} symbol times, and the pilot {pilot.shape[-1]}")
        batch = _Batch(like, q_up.shape[:-3], snr_db)
        stacked = (batch.flat(bound, 3).mT.flatten(2) for bound in (q_up, q_low))
        weights = {"raw_pilot": _rows(_pairs(pilot).to(like))}
        h = functional_call(self.network, weights, (*stacked, batch.flat(snr_db)))
        return batch.shaped(torch.complex(h[..., 0::2], h[..., 1::2]))


class Detector(nn.Module):
    """A model's p-detnet, fbm-detnet or b-detnet.

    The paper's two get their LLRs as in the service, by `phy.calibration`.
    """

    log_error_var: Tensor

    def __init__(
        self,
        model: Folder,
        method: str = SOFT_METHOD,
        modulation: str = "qpsk",
        models: Folder | None = None,
    ) -> None:
        super().__init__()
        self.method = choice("method", method, METHODS)
        modulation = choice("modulation", modulation, METHODS[self.method])
        networks, manifest = (
            load_networks(model, models),
            Receiver.load(model, models).model.manifest,
        )
        if (soft := f"{SOFT_METHOD}-{modulation}") not in networks:
            raise refuse(
                "model", "is of format 1, which lacks P-DetNet's weights; train it with --from"
            )
        self.bits, self.constellation = manifest.bits, CONSTELLATIONS[modulation]
        self.network = networks[f"{self.method}-{modulation}"]
        self.judge = None if self.method == SOFT_METHOD else networks[soft].requires_grad_(False)
        self.register_buffer("log_error_var", torch.tensor(manifest.h_error_var["learned"]).log())

    def forward(
        self,
        y: Samples,
        h: Tensor,
        snr_db: Number,
        h_error_var: Number | None = None,
        step: Number | None = None,
    ) -> Tensor:
        """On h [..., N, K], to LLRs [..., K, T·Q] in Sionna's order and sign: ln P(1)/P(0).

        The channel's error power is by default that of the model's `Estimator`.
        """
        return self.detect(y, h, snr_db, h_error_var, step)[1]

    def detect(
        self,
        y: Samples,
        h: Tensor,
        snr_db: Number,
        h_error_var: Number | None = None,
        step: Number | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The soft symbols, complex [..., K, T], and those LLRs."""
        like, users = self.log_error_var, h.shape[-1]
        step = _step(self.bits, users, snr_db, step, like)
        q_up, q_low = _bounds(y, self.bits, step)
        if not h.is_complex() or h.shape[-2] != q_up.shape[-3]:
            raise refuse("h", f"is {list(h.shape)}; expected complex [..., {q_up.shape[-3]}, K]")
        batch = _Batch(like, torch.broadcast_shapes(q_up.shape[:-3], h.shape[:-2]), snr_db)
        matrix = channel_matrix(batch.flat(_pairs(h), 3).flatten(2))
        bounds = [_rows(batch.flat(bound, 3)) for bound in (q_up, q_low)]
        snr_db, step = batch.flat(snr_db).clamp(LOWEST_SNR_DB, SNR_GRID_DB[-1]), batch.flat(step)
        error_var = self._error_var(snr_db) if h_error_var is None else batch.flat(h_error_var)
        noise_var = 10 ** (-snr_db / 10)
        soft_inputs = (matrix, *bounds, noise_var, step, error_var)
        if self.judge is None:
            x, _, rows = self.network(*soft_inputs)
            llr = _by_user(rows)
        else:
            if self.method == "fbm-detnet":
                x = self.network(matrix, *bounds, snr_db)
            else:
                weights = b_detnet_weights(matrix, noise_var + users * error_var, self.bits, step)
                x = self.network(*weights, _levels(bounds, step[:, None, None]), snr_db)
            margins = _by_user(self._margins(x))
            with torch.no_grad():
                signs = (_by_user(self.judge(*soft_inputs).llr) / 2).tanh()
                factors = llr_factors(margins, signs, tanh=torch.tanh)
            llr = margins * factors
        return batch.shaped(torch.complex(x[:, 0::2], x[:, 1::2])), batch.shaped(-llr)

    def _error_var(self, snr_db: Tensor) -> Tensor:
        grid = snr_db.new_tensor(SNR_GRID_DB)
        distances = (snr_db.clamp(min=SNR_GRID_DB[0])[:, None] - grid).abs() / (grid[1] - grid[0])
        return ((1 - distances).relu() @ self.log_error_var).exp()

    def _margins(self, x: Tensor) -> Tensor:
        """As `Constellation.margins`."""
        margins = [x]
        for depth in reversed(range(self.constellation.bits_per_axis - 1)):
            margins.append(self.constellation.spacing * 2**depth - margins[-1].abs())
        return torch.stack(margins, dim=1)


class _Batch:
    """A call's leading axes, which the networks take as one."""

    def __init__(self, like: Tensor, shape: torch.Size, snr_db: Number) -> None:
        self._like = like
        self._shape = torch.broadcast_shapes(shape, _as_tensor(snr_db, like).shape)

    def flat(self, values: Number, own_axes: int = 0) -> Tensor:
        tensor = _as_tensor(values, self._like)
        own = tensor.shape[tensor.dim() - own_axes :]
        return tensor.expand((*self._shape, *own)).reshape(math.prod(self._shape), *own)

    def shaped(self, values: Tensor) -> Tensor:
        return values.reshape(*self._shape, *values.shape[1:])


def _as_tensor(values: Number, like: Tensor) -> Tensor:
    return torch.as_tensor(values, dtype=like.dtype, device=like.device)


def _pairs(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


def _rows(pairs: Tensor) -> Tensor:
    """[..., M, T, 2] to [..., 2M, T]."""
    return pairs.mT.flatten(-3, -2)


def _by_user(rows: Tensor) -> Tensor:
    """[B, Q/2, 2K, T] to [B, K, T·Q]."""
    return torch.unflatten(rows, 2, (-1, 2)).permute(0, 2, 4, 1, 3).flatten(2)


def _step(
    bits: int, users: int, snr_db: Number | None, step: Number | None, like: Tensor
) -> Tensor:
    if step is not None:
        return _as_tensor(step, like)
    if snr_db is None:
        raise refuse("snr_db", "is missing; gain control needs it, or else state the step")
    return UNIT_STEP[bits] * ((users + 10 ** (-_as_tensor(snr_db, like) / 10)) / 2).sqrt()


def _bounds(y: Samples, bits: int, step: Tensor) -> tuple[Tensor, Tensor]:
    """(q_up, q_low), each [..., N, T, 2]."""
    if isinstance(y, tuple | list):
        return _as_tensor(_pairs(y[0]), step), _as_tensor(_pairs(y[1]), step)
    codes = torch.as_tensor(y, device=step.device)
    if codes.is_complex() or codes.dim() < 3 or codes.shape[-1] != 2:
        raise refuse("y", f"is {list(codes.shape)}; expected codes [..., N, T, 2], or two bounds")
    codes, step = codes.to(step), step[..., None, None, None]
    if not codes.is_meta and ((codes < 0) | (codes >= 2**bits) | (codes % 1 != 0)).any():
        raise refuse("y", f"holds other values than the codes 0 to {2**bits - 1} of {bits} bits")
    upper = (codes - (2 ** (bits - 1) - 1)) * step
    q_up = torch.where(codes < 2**bits - 1, upper, math.inf)
    return q_up, torch.where(codes > 0, upper - step, -math.inf)


def _levels(bounds: list[Tensor], step: Tensor) -> Tensor:
    """A uniform ADC's output: half a step from a bound that is finite."""
    q_up, q_low = bounds
    return torch.where(q_up.isfinite(), q_up - step / 2, q_low + step / 2)
