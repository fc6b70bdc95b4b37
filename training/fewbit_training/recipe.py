"""The settings of a training run, and the stages that turn them into trained networks."""

import zlib
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, TypeVar

import torch
from torch import nn

from fewbit_rx.phy.arrays import to_rows
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.pilots import PILOT_TIMES_PER_USER, dft_pilot
from fewbit_rx.runtime.manifest import METHODS, PILOT_KINDS, SNR_GRID_DB
from fewbit_training.kept import Kept
from fewbit_training.networks.b_detnet import BDetNet
from fewbit_training.networks.ep_estimator import EpEstimator
from fewbit_training.networks.fbm_cenet import FbmCeNet
from fewbit_training.networks.fbm_detnet import FbmDetNet
from fewbit_training.networks.p_detnet import PDetNet
from fewbit_training.networks.refiner import Refiner
from fewbit_training.problem import Problem
from fewbit_training.stages.batches import tensor
from fewbit_training.stages.estimation import fixed_pilot_loss, trained_pilot_loss
from fewbit_training.stages.fit import Fitter, Preset, Schedule
from fewbit_training.stages.paper_detection import detection_loss
from fewbit_training.stages.scenes import FrontEnd
from fewbit_training.stages.soft_detection import p_detnet_loss, refiner_loss

Network = TypeVar("Network", bound=nn.Module)
PAPER_BATCH = 1000
QUICK_STEPS = 12
BUDGETED_TIMES, FEWEST_ROWS = 20, 16  # a batch has fewer rows of a longer pilot, down to so many


@dataclass(frozen=True)
class Budget:
    """A stage's steps, peak learning rate and batch size.

    A batch counts antenna rows or received vectors at each SNR for the paper's networks, and
    real samples in all for the others.
    """

    steps: int
    rate: float
    batch: int


BUDGETS = {
    "fbm-cenet": Budget(600, 0.04, 384),
    "pilot": Budget(2000, 0.03, 512),
    "fbm-detnet": Budget(800, 0.04, 112),
    "b-detnet": Budget(300, 0.04, 96),
    "p-detnet": Budget(2400, 0.035, 64_000),
    "refiner": Budget(800, 0.02, 100_000),
}


@dataclass(frozen=True)
class Unfolding:
    """A P-DetNet's layers, those that refresh the likelihood, and its preconditioners."""

    layers: int
    refreshes: list[int]
    stages: int


@dataclass(frozen=True)
class Settings:
    users: int
    bits: int
    seed: int = 0
    preset: Preset = "fast"
    quick: bool = False
    pilot_length: int | None = None  # by default 5K
    depth: int | None = None  # the layers of every network; by default as in `layers`
    snr_db: float | None = None  # at which the paper's networks and the pilot train; by default all

    @property
    def name(self) -> str:
        return f"k{self.users}-b{self.bits}"

    @property
    def pilot_times(self) -> int:
        return self.pilot_length or PILOT_TIMES_PER_USER * self.users

    @property
    def layers(self) -> dict[str, int]:
        """The paper's 8, 16 and 24 layers for up to 4, up to 8, and more users."""
        if self.depth:
            return {"paper": self.depth, "p-detnet": self.depth}
        size = (self.users > 4) + (self.users > 8)
        return {"paper": (8, 16, 24)[size], "p-detnet": (8, 12, 16)[size]}

    def unfolding(self, modulation: str) -> Unfolding:
        """A refresh costs more than all else in a layer, so each detector gets what it needs."""
        layers = self.layers["p-detnet"]
        if self.depth:
            stride = 1 if modulation != "qpsk" and self.bits == 1 else 2
            return Unfolding(layers, [*range(stride, layers, stride)], min(3, layers))
        if modulation == "qpsk" and self.users <= 4 and self.bits == 1:
            return Unfolding(6, [2, 4], 2)
        if modulation != "qpsk" and self.bits == 1:  # only the likelihood tells amplitudes apart
            return Unfolding(layers + 2, list(range(1, layers + 2)), 3)
        return Unfolding(layers, [*range(2, layers, 2)] if self.users <= 8 else [3, 6, 10, 13], 3)

    def budget(self, family: str) -> Budget:
        budget = BUDGETS[family]
        steps, batch = budget.steps, budget.batch
        if family in ("pilot", "fbm-cenet"):
            batch = max(FEWEST_ROWS, min(batch, BUDGETED_TIMES * batch // self.pilot_times))
        if self.preset_of(family) == "paper":
            steps, batch = 10 * steps, PAPER_BATCH // len(SNR_GRID_DB)
        if self.quick:
            steps, batch = QUICK_STEPS, batch // 4
        return Budget(steps, budget.rate, batch)

    def preset_of(self, family: str) -> Preset:
        """The paper's schedule applies to the paper's networks only."""
        return "fast" if family in ("p-detnet", "refiner") else self.preset

    def describe(self) -> dict[str, Any]:
        """Everything that decides the weights, as JSON."""
        budgets = {family: asdict(self.budget(family)) for family in BUDGETS}
        unfoldings = {name: asdict(self.unfolding(name)) for name in METHODS["p-detnet"]}
        return {**asdict(self), "layers": self.layers, "p-detnet": unfoldings, "budgets": budgets}


@dataclass(frozen=True)
class Trained:
    networks: dict[str, nn.Module]  # by graph name
    front_ends: dict[str, FrontEnd]  # by pilot kind


def train_networks(
    settings: Settings, fitter: Fitter, kept: Kept | None = None, problem: Problem | None = None
) -> Trained:
    """Run every stage. Detectors train on the estimates of the learned pilot, so it comes first.

    With `kept`, its pilots and the paper's networks are restored instead.
    """
    problem = problem or Problem()
    on_site: dict[str, Any] = {
        "bits": settings.bits,
        "site": problem.site,
        "held_db": settings.snr_db,
    }
    users, bits, layers = settings.users, settings.bits, settings.layers["paper"]
    networks: dict[str, nn.Module] = {}

    def stage(
        name: str, family: str, build: Callable[[], Network], loss: Callable[..., torch.Tensor]
    ) -> Network:
        torch.manual_seed(zlib.crc32(f"{settings.seed} {name}".encode()))
        network, budget = build(), settings.budget(family)
        if kept and isinstance(network, FbmCeNet | FbmDetNet | BDetNet):
            kept.restore(name, network)
        else:
            schedule = Schedule(budget.steps, budget.rate, settings.preset_of(family))
            fitter.fit(name, network, lambda rng: loss(rng, network, budget.batch), schedule)
        networks[name] = network
        return network

    if kept:
        pilots = {kind: tensor(to_rows(kept.pilot(kind))) for kind in PILOT_KINDS}
    else:
        dft = tensor(to_rows(dft_pilot(users, settings.pilot_times)))
        if problem.pilot is None:
            build_joint = partial(FbmCeNet, dft, bits, layers, train_pilot=True)
            joint = stage("pilot", "pilot", build_joint, partial(trained_pilot_loss, **on_site))
            del networks["pilot"]
        own = joint.pilot() if problem.pilot is None else tensor(to_rows(problem.pilot))
        pilots = {"learned": own, "dft": dft}
    front_ends = {}
    for kind, pilot in pilots.items():
        build = partial(FbmCeNet, pilot, bits, layers)
        loss = partial(fixed_pilot_loss, **on_site)
        estimator = stage(f"fbm-cenet-{kind}", "fbm-cenet", build, loss)
        error_var = kept.manifest.h_error_var[kind] if kept else None
        front_ends[kind] = FrontEnd(estimator, bits, settings.seed, error_var, problem.site)

    front = front_ends["learned"]
    builders: dict[str, Callable[..., nn.Module]] = {
        "fbm-detnet": partial(FbmDetNet, users, bits, layers),
        "b-detnet": partial(BDetNet, layers),
        "p-detnet": lambda constellation: PDetNet(
            bits, constellation=constellation, **asdict(settings.unfolding(constellation.name))
        ),
    }
    paper_loss = partial(detection_loss, held_db=settings.snr_db)
    if problem.detectors:
        del builders["p-detnet"]
        networks |= problem.detectors.networks
    for method, builder in builders.items():
        loss = partial(p_detnet_loss if method == "p-detnet" else paper_loss, front=front)
        for name in METHODS[method]:
            stage(f"{method}-{name}", method, partial(builder, CONSTELLATIONS[name]), loss)

    if not problem.detectors:
        detectors = [network for network in networks.values() if isinstance(network, PDetNet)]
        loss = partial(refiner_loss, detectors=detectors, front=front)
        stage("refiner", "refiner", partial(Refiner, bits), loss)
    networks["ep-estimator"] = EpEstimator()
    networks["snr-estimator"] = EpEstimator(learn_noise=True)
    return Trained(networks, front_ends)
