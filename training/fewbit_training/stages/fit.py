"""The optimisation loop that every stage shares: seeded, resumable, with a progress bar."""

import math
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from rich.progress import Progress
from torch import Tensor, nn

from fewbit_rx.errors import ModelError
from fewbit_rx.files import atomic_file

Preset = Literal["fast", "paper"]
Loss = Callable[[np.random.Generator], Tensor]
CHECKPOINT_STEPS = 100


@contextmanager
def flushed_denormals() -> Iterator[None]:
    """Saturated sigmoids make denormal gradients, which are thirty times as slow."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


@dataclass(frozen=True)
class Schedule:
    """Adam's learning rate over a stage."""

    steps: int
    peak_rate: float
    preset: Preset = "fast"

    def rate(self, step: int) -> float:
        if self.preset == "paper":
            return 0.002 * 0.97 ** (step // 100)
        warm_up = min(1.0, (step + 1) / 10)
        return self.peak_rate * warm_up * (1 + math.cos(math.pi * step / self.steps)) / 2


@dataclass
class Fitter:
    """Runs stages, and keeps their loss curves.

    Every step seeds its own generator, so a resumed run equals an uninterrupted one.
    """

    seed: int
    checkpoints: Path
    progress: Progress
    losses: dict[str, list[float]] = field(default_factory=dict)

    def fit(self, name: str, network: nn.Module, loss: Loss, schedule: Schedule) -> None:
        """Train the parameters of `network` that require gradients, then freeze them all."""
        parameters = [p for p in network.parameters() if p.requires_grad]
        optimizer = torch.optim.Adam(parameters, betas=(0.9, 0.99))
        path = self.checkpoints / f"{name}.pt"
        curve: list[float] = []
        if path.exists():
            saved = torch.load(path, weights_only=True)
            network.load_state_dict(saved["network"])
            optimizer.load_state_dict(saved["optimizer"])
            curve = saved["curve"]
        task = self.progress.add_task(name, total=schedule.steps, completed=len(curve))
        for step in range(len(curve), schedule.steps):
            optimizer.param_groups[0]["lr"] = schedule.rate(step)
            optimizer.zero_grad()
            value = loss(np.random.default_rng([self.seed, zlib.crc32(name.encode()), step]))
            value.backward()
            if nn.utils.clip_grad_norm_(parameters, 1.0).isfinite():
                optimizer.step()
            curve.append(value.item())
            self.progress.advance(task)
            if len(curve) % CHECKPOINT_STEPS == 0 or len(curve) == schedule.steps:
                state = {"network": network.state_dict(), "optimizer": optimizer.state_dict()}
                with atomic_file(path) as temporary:
                    torch.save({**state, "curve": curve}, temporary)
        if not np.isfinite(curve[-1]):
            raise ModelError(f"training of {name} diverged; try another --seed")
        self.losses[name] = curve
        network.requires_grad_(False)
