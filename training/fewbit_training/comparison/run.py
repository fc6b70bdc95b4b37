"""The call behind `fewbit-rx compare`."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from fewbit_rx.cli.common import progress_bar
from fewbit_rx.errors import InvalidInputError, quoted
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.runtime.inputs.checks import choice, one_of, refuse
from fewbit_rx.runtime.inputs.samples import MAX_ANTENNAS
from fewbit_rx.runtime.manifest import checksum
from fewbit_rx.sim.troubles import Troubles
from fewbit_training import user_code
from fewbit_training.comparison import scenario
from fewbit_training.comparison.own import OwnMethod
from fewbit_training.comparison.summary import Comparison
from fewbit_training.evaluation import plots
from fewbit_training.evaluation.coding import Ldpc
from fewbit_training.evaluation.curves import PROBED_BLOCKS, PROGRESS_FOLDER, measure_curves
from fewbit_training.evaluation.figures import SLOT_SYMBOLS, Metric, Panel, Study
from fewbit_training.evaluation.methods import Method, offered
from fewbit_training.evaluation.points import TARGET_BLER, Point, first_trial
from fewbit_training.evaluation.tables import write_csv
from fewbit_training.evaluation.trials import Trial
from fewbit_training.problem import read_pilot

Named = str | Callable[..., Any]
Methods = str | Sequence[Named] | Mapping[str, Named]
Location = str | os.PathLike[str]
USUAL_DETECTORS = "p-detnet,bmmse"
TARGET_BER, TARGET_NMSE_DB = 1e-3, -10.0
MOST_BLOCKS, MOST_SYMBOLS = 10**9, 1 << 14


def compare(
    *,
    detectors: Methods = (),
    estimators: Methods = (),
    snr_db: str | float | Sequence[float] = "-10:20:5",
    model: Location | None = None,
    models: Location | None = None,
    users: int | None = None,
    adc_bits: int | None = None,
    antennas: int = 32,
    modulation: str = "qpsk",
    pilot: Location | None = None,
    channel: Location = "rayleigh",
    troubles: str | Mapping[str, Any] | Troubles | None = None,
    known_channel: bool = False,
    code_rate: float | None = None,
    data_symbols: int | None = None,
    target: float | None = None,
    target_nmse_db: float = TARGET_NMSE_DB,
    errors: int = 100,
    most_blocks: int = 2000,
    seed: int = 0,
    out: Location | None = None,
) -> Comparison:
    """Measure each method at each SNR. docs/research.md describes the arguments.

    A method is a name of ours, a text FILE.py:FUNCTION, or a function. A mapping gives them your
    own names. With `out`, the tables and plots are written there, and a run resumes.
    """
    folder = None if models is None else Path(models)
    if pilot and Path(pilot).suffix:
        users = users or len(read_pilot(Path(pilot)))
    name, receiver = scenario.choose_model(
        os.fspath(model) if model else None, folder, users, adc_bits
    )
    symbols = data_symbols or (Panel.data_symbols if code_rate is None else SLOT_SYMBOLS)
    link = Panel(
        "ber" if code_rate is None else "bler",
        name,
        (),
        one_of("antennas", antennas, range(1, MAX_ANTENNAS + 1)),
        choice("modulation", modulation, CONSTELLATIONS),
        data_symbols=one_of("data_symbols", symbols, range(1, MOST_SYMBOLS + 1)),
        troubles=scenario.read_troubles(troubles),
        full_snrs_db=scenario.read_snrs(snr_db),
        users=users,
        adc_bits=adc_bits,
        code_rate=Panel.code_rate if code_rate is None else code_rate,
        knows_channel=known_channel,
        enough_errors=one_of("errors", errors, range(1, MOST_BLOCKS)),
        most_blocks=one_of("most_blocks", most_blocks, range(2, MOST_BLOCKS)),
    )
    link, channels = scenario.with_link(
        link, receiver, os.fspath(pilot) if pilot else None, os.fspath(channel)
    )
    if code_rate is not None:
        Ldpc(link.data_symbols, CONSTELLATIONS[link.modulation].bits_per_symbol, code_rate)
    if target is not None and not 0 < target < 1:
        raise refuse("target", f"is {target:g}; expected an error rate, such as 1e-3")
    study = Study(seed, models=folder, channels=channels)
    asked: dict[Metric, Methods] = {"nmse": estimators, link.metric: detectors}
    if not (estimators or detectors):
        asked[link.metric] = USUAL_DETECTORS
    panels = {}
    for metric, given in asked.items():
        if methods := _read_methods(given, offered(study, metric == "nmse", receiver)):
            panel = replace(link, metric=metric, methods=tuple(methods))
            _try_out(first_trial(study, panel, panel.full_snrs_db[0], PROBED_BLOCKS), methods)
            panels[panel] = methods
    curves = _measure(study, panels, None if out is None else Path(out))
    targets = {"nmse": target_nmse_db, "ber": target or TARGET_BER, "bler": target or TARGET_BLER}
    found = Comparison.of(curves, targets)
    if out is not None:
        _write(Path(out), found, curves)
    return found


def _read_methods(given: Methods, ours: Mapping[str, Method]) -> dict[str, Method]:
    listed: Any = (
        [each.strip() for each in given.split(",") if each.strip()]
        if isinstance(given, str)
        else given
    )
    if isinstance(listed, Mapping):
        pairs = list(listed.items())
    else:
        pairs = [
            (e if isinstance(e, str) else getattr(e, "__name__", type(e).__name__), e)
            for e in listed
        ]
    found: dict[str, Method] = {}
    for name, each in pairs:
        if name in found:
            raise InvalidInputError(f"two methods are named {quoted(name)}")
        if not isinstance(each, str):
            found[name] = OwnMethod(name, each)
        elif ":" in each or each.endswith(".py"):
            found[name] = OwnMethod(each, user_code.load(each))
        else:
            found[name] = ours[choice("a method", each, ours)]
    return found


def _try_out(trial: Trial, methods: Mapping[str, Method]) -> None:
    """So that a method that cannot run says so at once, and by its name."""
    for name, method in methods.items():
        try:
            method(trial)
        except InvalidInputError as error:
            if isinstance(method, OwnMethod):
                raise
            raise InvalidInputError(f"{name} cannot run here: {error}") from None


def _measure(
    study: Study, panels: Mapping[Panel, Mapping[str, Method]], out: Path | None
) -> dict[Panel, list[Point]]:
    def fingerprint(trial: Trial) -> object:
        """A name says nothing of a method's code or weights. Its answers and its file do."""
        methods = panels[trial.panel].values()
        files = [user_code.file_of(m.name) for m in methods if isinstance(m, OwnMethod)]
        parts = [m(trial).tobytes() for m in methods] + [
            f.read_bytes() for f in files if f.is_file()
        ]
        return checksum(b"".join(parts))

    curves: dict[Panel, list[Point]] = {}
    with ExitStack() as stack:
        store = (out or Path(stack.enter_context(TemporaryDirectory()))) / PROGRESS_FOLDER
        store.mkdir(parents=True, exist_ok=True)
        progress = stack.enter_context(progress_bar(is_logged=True))
        for panel, methods in panels.items():
            curves |= measure_curves(study, [panel], store, progress, None, methods, fingerprint)
    return curves


def _write(out: Path, found: Comparison, curves: Mapping[Panel, Sequence[Point]]) -> None:
    write_csv(out / "summary.csv", found.summary)
    for panel, points in curves.items():
        write_csv(out / f"{panel.metric}.csv", found.tables[panel.metric])
        figure = plots.plot_for_a_paper(panel, points)
        for suffix in ("png", "pdf"):
            plots.save(figure, out / f"{panel.metric}.{suffix}", plots.PAPER_DPI)
