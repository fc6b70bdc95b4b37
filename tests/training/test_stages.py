"""What the stages draw and minimise, the loop that fits them, and the figures that they record."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from rich.progress import Progress

from fewbit_rx.errors import ModelError
from fewbit_rx.runtime.manifest import GRAPHS, SNR_GRID_DB
from fewbit_training import recipe
from fewbit_training.kept import Kept
from fewbit_training.networks.snr_table import SnrTable
from fewbit_training.problem import Problem
from fewbit_training.recipe import Settings
from fewbit_training.stages.batches import mean_log, stratified_snr, tensor
from fewbit_training.stages.fit import Fitter, Schedule
from fewbit_training.validation import validate
from support import RELEASED, ROOT, SHIPPED, receiver_of


def test_every_row_of_the_snr_tables_gets_its_share_and_the_gaps_are_covered():
    rng = np.random.default_rng(0)
    drawn = np.array([stratified_snr(rng, 2) for _ in range(2000)])
    assert np.array_equal(drawn[:, ::2], drawn[:, 1::2])
    assert (drawn.min(), drawn.max()) == (SNR_GRID_DB[0], SNR_GRID_DB[-1])
    jitter = (drawn[:, ::2] - SNR_GRID_DB)[:, 1:-1]
    assert abs(np.corrcoef(jitter.T)[0, 1]) < 0.1
    assert (jitter.min(), jitter.mean(), jitter.max()) == pytest.approx((-3.5, 0, 3.5), abs=0.15)


def test_the_loss_counts_a_db_alike_at_every_snr():
    errors = tensor([[1, -1], [1, 1], [0.1, 0.1], [0.1, -0.1]])
    assert mean_log(errors, 2).item() == pytest.approx(np.log(0.1))
    assert mean_log(errors, 2, 0.03).item() == pytest.approx(np.log(1.03 * 0.04) / 2)


class Level(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.value = torch.nn.Parameter(torch.zeros(1))
        self.fixed = torch.nn.Parameter(torch.zeros(1), requires_grad=False)


def fit(folder, loss, steps=20, seed=0, name="stage"):
    level, fitter = Level(), Fitter(seed, folder, Progress(disable=True))
    fitter.fit(name, level, lambda rng: loss(level.value.sum(), rng), Schedule(steps, 0.1))
    return level, fitter


def test_adam_follows_the_schedule_and_the_network_ends_frozen(tmp_path):
    level, fitter = fit(tmp_path, lambda value, _: -value)
    climbed = np.cumsum([0] + [Schedule(20, 0.1).rate(step) for step in range(20)])
    assert [*fitter.losses["stage"], -level.value.item()] == pytest.approx(-climbed, abs=1e-5)
    assert not level.value.requires_grad
    assert fitter.progress.tasks[0].completed == fitter.progress.tasks[0].total == 20
    assert fit(tmp_path, None)[0].value == level.value


def test_each_step_stage_and_seed_has_its_own_draws(tmp_path):
    curves = [
        fit(tmp_path / str(seed), lambda v, rng: 0 * v + rng.random(), 3, seed, name)[1].losses[
            name
        ]
        for seed, name in ((0, "a"), (0, "b"), (1, "a"))
    ]
    assert len(np.unique(curves)) == 9


@pytest.mark.parametrize(("factor", "steps_lost"), [(1e6, 0), (np.inf, 1)])
def test_one_wild_gradient_is_clipped_or_skipped(tmp_path, factor, steps_lost):
    factors = iter([1, 1, factor, *[1] * 17])
    level, _ = fit(tmp_path, lambda value, _: -value * next(factors))
    rates = [Schedule(20, 0.1).rate(step) for step in range(20)]
    assert level.value.item() == pytest.approx(sum(rates) - steps_lost * rates[2], abs=1e-4)


def test_a_stage_that_ends_in_nan_is_refused(tmp_path):
    factors = iter([1, 1, np.nan])
    with pytest.raises(ModelError, match="training of stage diverged"):
        fit(tmp_path, lambda value, _: value * next(factors), 3)


@pytest.mark.parametrize("model", SHIPPED)
def test_a_shipped_model_has_the_settings_that_its_command_would_give(model):
    manifest = receiver_of(model).model.manifest
    recorded = {"snr_db": None, **manifest.training, "layers": manifest.layers}
    wanted = Settings(manifest.users, manifest.bits, recorded["seed"]).describe()
    if shared := recorded.get("detectors"):
        source = Settings(shared["training"]["users"], manifest.bits).describe()
        wanted["p-detnet"], wanted["layers"]["p-detnet"] = (
            source["p-detnet"],
            source["layers"]["p-detnet"],
        )
    assert {name: recorded[name] for name in wanted} == wanted


def test_the_papers_preset_changes_only_the_papers_networks():
    fast, paper = Settings(4, 1), Settings(4, 1, preset="paper")
    for family in ("p-detnet", "refiner"):
        assert (paper.budget(family), paper.preset_of(family)) == (fast.budget(family), "fast")
    budget = paper.budget("fbm-detnet")
    assert (budget.steps, budget.batch * len(SNR_GRID_DB)) == (8000, 999)


@pytest.mark.parametrize(("users", "layers"), [(4, 8), (5, 16), (8, 16), (9, 24)])
def test_the_papers_depth_goes_by_the_users(users, layers):
    assert Settings(users, 1).layers["paper"] == layers


def rehearse(monkeypatch, settings, kept=None):
    """The networks, and each stage's schedule and the call of its loss. Nothing is trained."""
    stages = {}

    def fit(name, network, loss, schedule):
        stages[name] = (schedule, *loss("rng"))
        assert stages[name][2][1] is network

    for loss in ("trained_pilot", "fixed_pilot", "detection", "p_detnet", "refiner"):
        monkeypatch.setattr(recipe, f"{loss}_loss", lambda *a, loss=loss, **k: (loss, a, k))
    monkeypatch.setattr(recipe, "FrontEnd", lambda *arguments: arguments)
    return recipe.train_networks(settings, SimpleNamespace(fit=fit), kept), stages


def test_every_stage_gets_its_network_loss_and_budget(monkeypatch):
    settings = Settings(3, 2, 7, "paper")
    trained, stages = rehearse(monkeypatch, settings)
    networks, front = trained.networks, trained.front_ends["learned"]
    assert networks.keys() == set(GRAPHS)
    assert front == (networks["fbm-cenet-learned"], 2, 7, None, None)
    detectors = [networks[f"p-detnet-{name}"] for name in ("qpsk", "16qam", "64qam")]
    losses = {
        "pilot": ("trained_pilot", {"bits": 2, "site": None, "held_db": None}),
        "fbm-cenet": ("fixed_pilot", {"bits": 2, "site": None, "held_db": None}),
        "fbm-detnet": ("detection", {"front": front, "held_db": None}),
        "b-detnet": ("detection", {"front": front, "held_db": None}),
        "p-detnet": ("p_detnet", {"front": front}),
        "refiner": ("refiner", {"front": front, "detectors": detectors}),
    }
    assert len(stages) == 11
    for name, (schedule, loss, (rng, network, batch), more) in stages.items():
        budget = settings.budget(family := next(filter(name.startswith, losses)))
        assert schedule == Schedule(budget.steps, budget.rate, settings.preset_of(family))
        assert (rng, batch, (loss, more)) == ("rng", budget.batch, losses[family])
        assert network is networks.get(name, network)
        if family.endswith("detnet"):
            assert name.endswith(network.constellation.name)
    assert stages["pilot"][2][1].pilot().requires_grad


@pytest.mark.parametrize("bits", [1, 3])
def test_the_networks_are_built_as_the_manifest_says(monkeypatch, bits):
    settings = Settings(4, bits)
    networks, said = rehearse(monkeypatch, settings)[0].networks, settings.describe()["p-detnet"]
    for modulation, unfolding in said.items():
        network = networks[f"p-detnet-{modulation}"]
        built = {"layers": network.layers, "refreshes": network.fresh_layers[1:]}
        assert {**built, "stages": network.stages} == unfolding
        assert network.one_bit == networks["refiner"].one_bit == (bits == 1)
    assert (networks["ep-estimator"].learn_noise, networks["snr-estimator"].learn_noise) == (0, 1)


def test_a_kept_model_leaves_only_p_detnet_and_the_refiner_to_train(monkeypatch):
    kept = Kept.read(RELEASED)
    trained, stages = rehearse(monkeypatch, Settings(4, 1), kept)
    assert [*stages] == ["p-detnet-qpsk", "p-detnet-16qam", "p-detnet-64qam", "refiner"]
    assert {k: front[3] for k, front in trained.front_ends.items()} == kept.manifest.h_error_var
    later, other = (Kept.read(ROOT / "models" / name) for name in ("k4-b1", "k4-b2"))
    assert later.provenance()["version"] == kept.provenance()["version"] == kept.manifest.version
    served = [*later.manifest.replaces, later.manifest.version]
    assert kept.manifest.version in served
    assert later.versions_served_by(kept.manifest.checksums) == served
    assert later.versions_served_by(other.manifest.checksums) == []


def test_the_seed_settles_the_first_weights(monkeypatch):
    refiners = [rehearse(monkeypatch, Settings(1, 1, s))[0].networks["refiner"] for s in (0, 0, 1)]
    first, again, other = (torch.nn.utils.parameters_to_vector(r.parameters()) for r in refiners)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_a_manifests_figures_are_what_its_seed_gives_today():
    receiver = receiver_of("k4-b1")
    found, recorded = validate(receiver, 0, 400), receiver.model.manifest.validation
    for kind, curve in recorded.nmse_db.items():
        assert found.nmse_db[kind] == pytest.approx(curve, abs=0.01)
    for own, wanted in zip(found.ber, recorded.ber, strict=True):
        figures = {"ber", "standard_error"}
        assert own.model_dump(exclude=figures) == wanted.model_dump(exclude=figures)
        near = pytest.approx(wanted.model_dump(include=figures), rel=0.05, abs=2e-5)
        assert own.model_dump(include=figures) == near


def test_a_held_snr_is_the_only_one_that_the_papers_networks_meet(monkeypatch, tmp_path):
    met, forward = set(), SnrTable.forward

    def noting(table, snr_db):
        if table.shared.requires_grad:
            met.update(snr_db.ravel().tolist())
        return forward(table, snr_db)

    monkeypatch.setattr(SnrTable, "forward", noting)
    monkeypatch.setattr(recipe, "QUICK_STEPS", 1)
    settings = recipe.Settings(2, 1, quick=True, depth=2, snr_db=7)
    problem = Problem.read(None, None, ROOT / "models/k4-b1")
    fitter = Fitter(0, tmp_path, Progress(disable=True))
    recipe.train_networks(settings, fitter, None, problem)
    assert (met, len(fitter.losses)) == ({7}, 7)
