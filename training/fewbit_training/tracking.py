"""`fewbit-rx train --tracking`: the arbiter between the tracking loop and the trained networks.

Simulated blocks go through all three routes. Each that is doubted runs twice, once with either
result taken, and its true bits and channel say what each result would have cost.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from rich.progress import Progress
from torch import Tensor
from torch.nn.functional import softplus

from fewbit_rx import Receiver
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.files import atomic_file
from fewbit_rx.flat.tracking.arbiter import (
    ARBITER_FILE,
    Arbiter,
    StoredArbiter,
    Verdict,
    forward,
    layer_shapes,
)
from fewbit_rx.phy.arrays import TINY, Array
from fewbit_training.tracking_scenes import Scene, draw_scene

WIDTH, BATCH, LEARNING_RATE, WEIGHT_DECAY = 48, 256, 1e-2, 0.03
SAMPLED_BITS = 96  # of a user's, evenly spaced in the order of their margins
UNLIMITED = 700.0  # an LLR's limit that changes nothing, and whose exponential is finite
SLIGHT_LOSS = 0.02  # of information; a block that loses less counts no more for it
CHANNEL_WEIGHT = 0.2  # of the log of the channel's error, beside that of the information lost
TIE_BREAK = 0.05  # between equal costs, a still block goes to the networks and another to the loop
# Where the bits leave it open, the limit stays high, so that no user seems lost.
LIMIT_PRIOR, FIRST_LOG_LIMIT = 4e-3, 2.5
LEAD_WEIGHT = 0.3  # the slope of `_cost` by the log of a usual loss
FALSEHOOD = 4.0  # the further price of LLRs that are worse than none
HELD_OUT_SHARE = 0.1


@dataclass(frozen=True)
class Settings:
    seed: int = 0
    scenes: int = 20_000
    steps: int = 12_000

    @classmethod
    def quick(cls, seed: int) -> "Settings":
        return cls(seed, scenes=60, steps=10)


class Examples(NamedTuple):
    """One row for each doubted block. All have the same number of users K."""

    inputs: Any  # [B, K, FEATURES]
    margins: Any  # [B, K, SAMPLED_BITS]: the loop's LLRs, with the sign of being right
    shares: Any  # [B, K, SAMPLED_BITS]: of the user's bits, that each stands for
    least_loss: Any  # [B, K]: a silent user's bits are lost whatever the receiver does
    rival_loss: Any  # [B]: the bits of information that the networks' LLRs lack
    lead: Any  # [B]: by which the loop's channel and the tie-break favour it
    is_free: Any  # [B]: whether the networks ran, so that there is a choice


class _Recorder(Arbiter):
    """It takes the side that it is told, leaves the LLRs alone, and keeps what it was shown."""

    def __init__(self, takes_loop: bool) -> None:
        self.takes_loop, self.seen = takes_loop, list[Array]()

    def judge(self, inputs: Array) -> Verdict:
        self.seen.append(inputs)
        limits = np.full(inputs.shape[:2], UNLIMITED, "f4")
        return Verdict(np.full(len(inputs), np.inf if self.takes_loop else -np.inf), limits)


@cache
def _receiver(model: str) -> Receiver:
    return Receiver.load(model)


def _channel_cost(h: Array, wanted: Array) -> float:
    """The log of the relative error, in whichever units fit best."""
    shared = np.vdot(h, wanted).real.clip(0) ** 2
    fit = shared / (np.vdot(h, h).real * np.vdot(wanted, wanted).real + TINY)
    return float(np.log(max(1 - fit, TINY)))


def _sample(margins: Array) -> tuple[Array, Array]:
    """Of [K, bits]. The worst margins decide the loss, so the samples are densest among them."""
    count = margins.shape[1]
    edges = np.rint(count * np.linspace(0, 1, SAMPLED_BITS + 1) ** 2.5).astype(int)
    middles = np.minimum((edges[:-1] + edges[1:]) // 2, count - 1)
    shares = np.broadcast_to(np.diff(edges) / count, (len(margins), SAMPLED_BITS))
    return np.sort(margins, axis=1)[:, middles], shares


def _example(scene: Scene, call: Callable[[], Any], h: Array | None) -> tuple[Any, list[Examples]]:
    """The networks' result of one route, and its example if the block was doubted."""
    tracker, users = _receiver(scene.model).tracker, scene.sent.h.shape[2]
    tracker.arbiter = recorder = _Recorder(takes_loop=True)
    of_loop = call()
    if not recorder.seen:
        return of_loop, []
    tracker.arbiter = _Recorder(takes_loop=False)
    of_networks, lead = call(), TIE_BREAK * (-1 if scene.is_still else 1)
    margins, shares = np.zeros((2, users, SAMPLED_BITS))
    rival_loss, is_silent = 0.0, np.arange(users) >= users - scene.silent_users
    if hasattr(of_loop, "llr"):
        signs = 1.0 - 2 * scene.sent.bits[0]
        margins, shares = _sample((of_loop.llr[0] * signs).reshape(users, -1))
        losses = np.logaddexp(0, -of_networks.llr[0] * signs).mean(axis=(1, 2)) / np.log(2)
        rival_loss = np.maximum(losses - is_silent, 0).mean()
    if h is not None:
        weight = CHANNEL_WEIGHT if shares.any() else 1
        lead += weight * (_channel_cost(of_networks.h, h) - _channel_cost(of_loop.h, h))
    row = (recorder.seen[0][0], margins, shares, is_silent, rival_loss, lead)
    return of_loop if lead > 0 else of_networks, [
        Examples(*row, "carrier_offset" not in scene.told)
    ]


def _examples(scene: Scene) -> Iterator[Examples]:
    receiver, sent, told = _receiver(scene.model), scene.sent, scene.told
    data: dict[str, Any] = {"modulation": scene.modulation, "outputs": "llr", **told}
    receive = partial(receiver.receive, sent.y_pilot, sent.y_data, pilot=scene.pilot, **data)
    yield from _example(scene, receive, sent.h)[1]
    estimate = partial(receiver.estimate, sent.y_pilot, pilot=scene.pilot, **told)
    found, examples = _example(scene, estimate, sent.h_after_pilot)
    yield from examples
    with suppress(InvalidInputError):  # a pilot that cannot be followed may leave next to no h
        yield from _example(scene, partial(receiver.detect, sent.y_data, found.h, **data), None)[1]


def _losses(layers: list[Tensor], batch: Examples) -> tuple[Tensor, Tensor, Tensor]:
    """For each block: the objective, the loop's tempered loss, and the log odds of taking it."""
    odds, log_limit = forward(layers, batch.inputs)
    limit = log_limit.exp()[..., None]
    margins = limit * torch.tanh(batch.margins / limit)
    by_user = (softplus(-margins) * batch.shares).sum(dim=2) / np.log(2)
    loss = (by_user - batch.least_loss).clamp(min=0).mean(dim=1)
    prior = LIMIT_PRIOR * softplus(FIRST_LOG_LIMIT - log_limit)
    advantage = LEAD_WEIGHT * batch.lead + _cost(batch.rival_loss) - _cost(loss.detach())
    regret = advantage.abs() * softplus(-advantage.sign() * odds) * batch.is_free
    return _cost(loss) + prior.mean(dim=1) + regret, loss, odds


def _cost(loss: Tensor) -> Tensor:
    """The root keeps the hopeless blocks from making all other LLRs timid."""
    return 2 * torch.sqrt(loss + SLIGHT_LOSS) + FALSEHOOD * (loss - 1).clamp(min=0)


def _fit(sets: list[Examples], settings: Settings, progress: Progress) -> list[Tensor]:
    generator = torch.Generator().manual_seed(settings.seed)
    inputs = torch.cat([each.inputs.flatten(0, 1) for each in sets])
    matrices = [
        torch.randn(shape, generator=generator) * shape[0] ** -0.5
        for shape in layer_shapes(WIDTH)[1:]
    ]
    matrices[-1].zero_()[-1, 1] = FIRST_LOG_LIMIT
    layers = [torch.stack([inputs.mean(dim=0), inputs.std(dim=0) + TINY]), *matrices]
    optimizer = torch.optim.AdamW(
        [matrix.requires_grad_() for matrix in matrices], weight_decay=WEIGHT_DECAY
    )
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, LEARNING_RATE, settings.steps)
    total = sum(len(each.inputs) for each in sets)
    for _ in progress.track(range(settings.steps), description="steps"):
        optimizer.zero_grad()
        for each in sets:
            size = -(-BATCH * len(each.inputs) // total)
            rows = torch.randint(len(each.inputs), (size,), generator=generator)
            objective = _losses(layers, Examples(*(part[rows] for part in each)))[0]
            torch.autograd.backward(objective.sum() / BATCH)
        optimizer.step()
        schedule.step()
    return [layer.detach() for layer in layers]


def _validate(layers: list[Tensor], sets: list[Examples]) -> dict[str, float]:
    rows = []
    for each in sets:
        _, loss, odds = _losses(layers, each)
        rival, has_data = each.rival_loss, each.shares.sum(dim=(1, 2)) * each.is_free > 0
        columns = (rival, loss, torch.where(odds > 0, loss, rival), torch.minimum(loss, rival))
        rows.append(torch.stack(columns, dim=1)[has_data])
    names = ("networks", "loop", "arbiter", "better_of_both")
    means = 1 - torch.cat(rows).mean(dim=0)
    return {name: round(mean, 4) for name, mean in zip(names, means.tolist(), strict=True)}


def _gather(rng: np.random.Generator, scenes: int, progress: Progress) -> list[Examples]:
    by_users = defaultdict(list)
    for _ in progress.track(range(scenes), description="scenes"):
        for example in _examples(draw_scene(rng, _receiver)):
            by_users[len(example.inputs)].append(example)
    return [
        Examples(*(torch.from_numpy(np.array(part, "f4")) for part in zip(*rows, strict=True)))
        for rows in by_users.values()
    ]


def train_tracking(settings: Settings, out: Path, progress: Progress) -> Path:
    """Write tracking.json into the folder of models `out`."""
    rng = np.random.default_rng(settings.seed)
    torch.set_num_threads(1)
    layers = _fit(_gather(rng, settings.scenes, progress), settings, progress)
    unseen = _gather(rng, round(HELD_OUT_SHARE * settings.scenes), progress)
    stored = StoredArbiter(
        settings=asdict(settings),
        validation=_validate(layers, unseen),
        layers=[layer.double().round(decimals=4).tolist() for layer in layers],
    )
    out.mkdir(parents=True, exist_ok=True)
    with atomic_file(out / ARBITER_FILE) as temporary:
        temporary.write_text(stored.model_dump_json() + "\n")
    return out / ARBITER_FILE
