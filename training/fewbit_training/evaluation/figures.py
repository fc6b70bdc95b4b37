"""What an accuracy run measures: figures, their panels, and the methods in each."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Literal

from fewbit_rx.runtime.inputs.samples import MAX_ANTENNAS
from fewbit_rx.sim.troubles import Troubles
from fewbit_training.stages.paper_detection import paper_antennas

# Each panel takes the range in which its errors can still be counted.
SNRS_DB = tuple(range(-10, 31, 5))
LOW_SNRS_DB = tuple(range(-10, 7, 2))
CODED_SNRS_DB = tuple(range(-9, 8))
WATERFALL_SNRS_DB = tuple(half_db / 2 for half_db in range(-20, -11))  # equal users fail together
SPREAD_DB = 6
SLOT_SYMBOLS = 168
PAPER_MODELS = ("k4-b1", "k8-b2", "k16-b3")
PEER_METHODS = ("Sionna LMMSE", "Sionna EP")
RETRAINED = "FBM-DetNet, retrained"
CHANNELS = {
    "rayleigh": "Rayleigh",
    "unequal": f"Rayleigh, ±{SPREAD_DB} dB",
    "few-path": "few-path",
    "planar": "planar array",
    "measured": "your channels",
}
FAULTS = {
    "interference": ("one interferer, as strong as a user", Troubles(interferers_db=(0,))),
    "dc": ("DC offsets at -6 dBc", Troubles(dc_dbc=-6)),
    "cfo": ("carrier offsets within ±0.001", Troubles(own_cfo=1e-3)),
}
Metric = Literal["nmse", "ber", "bler"]


@dataclass(frozen=True)
class Study:
    seed: int = 0
    quick: bool = False
    models: Path | None = None
    channels: Path | None = None
    baselines: Path = Path(".baselines")  # keeps those that take long to train


@dataclass(frozen=True)
class Panel:
    metric: Metric
    model: str  # empty for none
    methods: tuple[str, ...]
    antennas: int = 32
    modulation: str = "qpsk"
    channel: str = "rayleigh"
    pilot: str = "learned"
    data_symbols: int = 32
    troubles: Troubles | None = None
    fault: str = ""  # its name in FAULTS, if it has one
    full_snrs_db: tuple[float, ...] = SNRS_DB
    users: int | None = None  # by default the model's, as is the next
    adc_bits: int | None = None
    code_rate: float = 0.5  # where the metric is bler
    knows_channel: bool = False  # whether the detectors get the true one
    tells_snr: bool = True  # to the receiver's calls; a baseline always gets it
    enough_errors: int = 100
    most_blocks: int | None = None  # by default as `points.block_limits` says

    @property
    def title(self) -> str:
        middle = f"{self.pilot} pilot" if self.metric == "nmse" else self.modulation
        sizes = f"K={self.users}, {self.adc_bits}-bit ADCs" if self.users else self.model
        middle += f" at rate {self.code_rate:.2g}" * (self.metric == "bler")
        setting = f"{sizes}, N={self.antennas}, {middle}, {CHANNELS[self.channel]}"
        return f"{setting}\n{FAULTS[self.fault][0]}" if self.fault else setting

    def snrs_db(self, quick: bool) -> tuple[float, ...]:
        if not quick or len(self.full_snrs_db) == 1:
            return self.full_snrs_db
        return CODED_SNRS_DB[::6] if self.metric == "bler" else (-5, 10)


def plan(peer: bool, measured_antennas: int | None) -> dict[str, list[Panel]]:
    """Panels by figure name."""
    peers = PEER_METHODS if peer else ()
    given, trained = ("BMMSE", "BWZF", "FBM-CENet", "EP"), ("DNN", "FBM-CENet, DFT pilot")
    figures = {
        "nmse_given_pilot": [
            Panel("nmse", f"k4-b{bits}", ("SVM",) * (bits == 1) + given, pilot="dft")
            for bits in (1, 2, 3)
        ],
        "nmse_trained_pilot": [
            Panel("nmse", f"k4-b{bits}", (*trained, "FBM-CENet", "EP")) for bits in (1, 2, 3)
        ],
        "nmse_own_pilot": [
            Panel("nmse", model, ("BMMSE", "/estimate", "EP"), pilot=pilot)
            for pilot in ("Zadoff-Chu", "random QPSK")
            for model in PAPER_MODELS
        ],
    }
    networks = ("B-DetNet", "FBM-DetNet", "P-DetNet", "EP")
    for modulation, antennas in (("qpsk", 32), ("16qam", 64)):
        common = ("BZF", "BMMSE", "BWZF", *peers, *networks)
        one_bit = ("SVM", *common, *("ML",) * (modulation == "qpsk"))
        first = Panel("ber", PAPER_MODELS[0], one_bit, antennas, modulation)
        snrs_db = LOW_SNRS_DB if modulation == "qpsk" else SNRS_DB
        finer = replace(first, methods=common, full_snrs_db=snrs_db)
        figures[f"ber_{modulation}"] = [first, *(replace(finer, model=m) for m in PAPER_MODELS[1:])]
    channels = {"unequal": 64, "few-path": 64}
    if measured_antennas:
        channels["measured"] = min(64, measured_antennas)
    for channel, antennas in channels.items():
        methods = ("BMMSE", *peers, "FBM-DetNet", RETRAINED, "P-DetNet", "EP")
        base = Panel("ber", "", methods, antennas, "16qam", channel)
        dense = ("BMMSE", *peers, "P-DetNet", "EP")
        figures[f"ber_{channel.replace('-', '_')}"] = [
            *(replace(base, model=model) for model in PAPER_MODELS),
            replace(base, model="k8-b4", modulation="64qam", methods=dense),
        ]
    joint = (
        "FBM-DetNet",
        RETRAINED,
        "P-DetNet",
        "/receive",
        "/receive, SNR unknown",
        "P-DetNet, true channel",
    )
    coded = ("FBM-DetNet", RETRAINED, "Sionna LMMSE", "P-DetNet", "/receive")
    slots = [
        Panel("ber", "k8-b2", joint, antennas, "16qam", channel, data_symbols=SLOT_SYMBOLS)
        for channel, antennas in {"rayleigh": 64, **channels}.items()
    ]
    figures["ber_joint"] = slots
    learned = ("/receive, impairments=none", "/receive", "/receive, without the fault")
    figures["ber_faults"] = [
        replace(slots[0], methods=learned, fault=name, troubles=by)
        for name, (_, by) in FAULTS.items()
    ]
    known = ("P-DetNet, true channel", "EP, true channel")
    figures["ber_hard"] = [
        Panel("ber", "k16-b3", ("P-DetNet", "EP"), 64, "qpsk", "planar"),
        Panel("ber", "k4-b1", known, 16, "qpsk", "unequal"),
        Panel("ber", "k8-b2", known, 32, "16qam", "unequal"),
    ]
    if peer:
        equal, *others = (
            replace(panel, metric="bler", methods=coded, full_snrs_db=CODED_SNRS_DB)
            for panel in slots
        )
        figures["bler"] = [replace(equal, full_snrs_db=WATERFALL_SNRS_DB), *others]
    return figures


def plan_for_models(
    users_by_model: Mapping[str, int], measured_antennas: int | None
) -> dict[str, list[Panel]]:
    """Figures that suit a model of any size, with a panel for each model."""
    estimators = ("BMMSE", "FBM-CENet, DFT pilot", "FBM-CENet", "EP")
    detectors = ("BMMSE", "B-DetNet", "FBM-DetNet", "P-DetNet", "EP")
    arrays = {"rayleigh": ("", MAX_ANTENNAS)}  # each with its figures' suffix and its antennas
    if measured_antennas:
        arrays["measured"] = ("_measured", measured_antennas)
    figures: dict[str, list[Panel]] = defaultdict(list)
    for (model, users), (channel, (suffix, most)) in product(
        users_by_model.items(), arrays.items()
    ):
        antennas = {name: min(paper_antennas(users, name), most) for name in ("qpsk", "16qam")}
        panel = Panel("nmse", model, estimators, antennas["16qam"], channel=channel)
        figures[f"models_nmse{suffix}"].append(panel)
        for modulation, count in antennas.items():
            panel = Panel("ber", model, detectors, count, modulation, channel)
            figures[f"models_ber_{modulation}{suffix}"].append(panel)
    return dict(figures)
