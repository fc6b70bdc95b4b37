"""TS 38.104, table 8.2.1.2-4: the SNR at which a PUSCH with HARQ reaches 70% of its throughput.

That table is for mapping type A on 10 MHz at 30 kHz. The SNR is that of all layers together, on
one antenna and one element.
"""

import json
from collections.abc import Callable
from concurrent.futures import Executor, as_completed
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from rich.progress import Progress
from threadpoolctl import threadpool_limits

from fewbit_rx import HarqBuffers, OfdmReceiver
from fewbit_rx.files import atomic_file
from fewbit_rx.nr.rules import read_carrier
from fewbit_rx.ofdm.tuning import read_tunings, tuning_file
from fewbit_rx.phy.adc import UNIT_STEP
from fewbit_rx.phy.arrays import Array, complex_normal
from fewbit_rx.sim.fading import Fading
from fewbit_rx.sim.multipath import digitize
from fewbit_rx.sim.schedule import send_grant
from fewbit_training.evaluation.figures import Study
from fewbit_training.evaluation.plots import save
from fewbit_training.evaluation.points import Z_95
from fewbit_training.evaluation.tables import Row, write_csv
from fewbit_training.wideband.cells import CARRIER, MEASURING

NAME = "nr_requirements"
THROUGHPUT, VERSIONS = 0.7, (0, 2, 3, 1)  # table 8.2.1.1-1
ROUND_TRIP_S = 5e-3  # between a block's transmissions; the channel goes on fading meanwhile
BLOCKS, QUICK_BLOCKS = 150, 4
USUAL_LEAD_DB, HIGHEST_SNR_DB = 3, 35  # where the search starts, and where an ADC has levelled off
HOPELESS, GLANCE = 0.35, 12  # the throughput of so many blocks at that SNR, that ends the search
BOOTSTRAP_DRAWS = 200
# The columns: an ADC's bits, and the most rounds.
RECEIVERS = {
    "no ADC": (None, None),
    **{f"{bits}-bit ADCs": (bits, None) for bits in sorted(UNIT_STEP, reverse=True)},
    "conventional, no ADC": (None, 0),
}


class Requirement(NamedTuple):
    reference_channel: str
    layers: int
    antennas: int
    mcs: int
    profile: str
    doppler_hz: float
    required_db: float

    @property
    def title(self) -> str:
        return f"{self.reference_channel}, {self.layers} on {self.antennas}"


QPSK, QAM_16, QAM_64 = (2, "TDLB100", 400), (16, "TDLC300", 100), (20, "TDLA30", 10)
REQUIREMENTS = (
    Requirement("G-FR1-A3-11", 1, 2, *QPSK, -2.3),
    Requirement("G-FR1-A4-11", 1, 2, *QAM_16, 10.2),
    Requirement("G-FR1-A5-11", 1, 2, *QAM_64, 12.8),
    Requirement("G-FR1-A3-11", 1, 4, *QPSK, -5.6),
    Requirement("G-FR1-A4-11", 1, 4, *QAM_16, 6.4),
    Requirement("G-FR1-A5-11", 1, 4, *QAM_64, 8.6),
    Requirement("G-FR1-A3-25", 2, 2, *QPSK, 1.3),
    Requirement("G-FR1-A4-25", 2, 2, *QAM_16, 18.4),
    Requirement("G-FR1-A3-25", 2, 4, *QPSK, -2.2),
    Requirement("G-FR1-A4-25", 2, 4, *QAM_16, 11.2),
    Requirement("G-FR1-A3-41", 4, 4, *QPSK, 1.6),
    Requirement("G-FR1-A7-3", 4, 4, 12, "TDLC300", 100, 14.9),
)


class Sent(NamedTuple):
    grant: dict[str, Any]
    block: bytes
    signal: Array  # [N, S]
    noise: Array  # of power 1


# From a block's soft buffers, its grant and the antennas' signal [N, S].
Decoder = Callable[[HarqBuffers, dict[str, Any], Array], bytes | None]


def transmission(row: Requirement, seed: int, block: int, attempt: int) -> Sent:
    rng, carrier = np.random.default_rng([seed, block, MEASURING]), read_carrier(**CARRIER)
    grant = {"rnti": 1, "mcs": row.mcs, "dmrs_ports": [*range(row.layers)]}
    grant |= {"dmrs_additional_position": 1, "rv": VERSIONS[attempt]}
    sent = send_grant(rng, carrier, grant)
    fading = Fading.draw(rng, row.profile, row.doppler_hz, row.antennas, row.layers)
    signal = fading.propagate(sent.wave, carrier.sample_rate, attempt * ROUND_TRIP_S)
    noise = complex_normal(np.random.default_rng([seed, block, attempt]), *signal.shape)
    return Sent(grant, sent.block, signal, noise)


def needed_snr(
    outcomes: Callable[[float, int], Array], start_db: float, blocks: int
) -> tuple[float, float] | None:
    """Where the throughput passes 70%, and its 95% error; None if it never does.

    `outcomes` gives, at an SNR and for so many blocks, [blocks, 2]: decoded, and slots used.
    """

    def throughput(counts: Array) -> Array:
        return np.asarray(counts[..., 0].sum(axis=-1) / counts[..., 1].sum(axis=-1))

    if throughput(outcomes(HIGHEST_SNR_DB, min(GLANCE, blocks))) < HOPELESS:
        return None
    at = cache(lambda snr_db: outcomes(snr_db, blocks))
    low = high = float(np.floor(start_db))
    step = 1.0
    while throughput(at(low)) >= THROUGHPUT:
        low, high = low - 1, low
    while throughput(at(high)) < THROUGHPUT:
        if high >= HIGHEST_SNR_DB:
            return None
        low, high, step = high, min(high + step, HIGHEST_SNR_DB), 2 * step
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if throughput(at(middle)) < THROUGHPUT else (low, middle)
    below, above = throughput(at(low)), throughput(at(high))
    draws = np.random.default_rng(0).integers(blocks, size=(BOOTSTRAP_DRAWS, blocks))
    scatter = np.std(throughput(at(low)[draws]) + throughput(at(high)[draws])) / 2
    return float(low + (THROUGHPUT - below) / (above - below)), float(
        Z_95 * scatter / (above - below)
    )


def outcomes(
    sent: Callable[[int, int], Sent], decode: Decoder, snr_db: float, blocks: int
) -> Array:
    """[blocks, 2]: whether each was decoded, and in how many slots."""

    def outcome(block: int) -> tuple[int, int]:
        harq = HarqBuffers()
        for attempt in range(len(VERSIONS)):
            grant, wanted, signal, noise = sent(block, attempt)
            if decode(harq, grant, signal + np.float32(10 ** (-snr_db / 20)) * noise) == wanted:
                return 1, attempt + 1
        return 0, len(VERSIONS)

    return np.array([outcome(block) for block in range(blocks)])


def measure(row: Requirement, study: Study) -> list[Row]:
    receiver, sent = OfdmReceiver.load(study.models), cache(partial(transmission, row, study.seed))

    def decode(
        bits: int | None,
        rounds: int | None,
        harq: HarqBuffers,
        grant: dict[str, Any],
        analog: Array,
    ) -> bytes | None:
        fields = CARRIER | {"rounds": rounds, "explain": False}
        fields |= {"adc_bits": bits} if bits else {"encoding": "linear"}
        y = digitize(analog, bits) if bits else analog
        return harq.uplink(receiver, y, grants=[grant], **fields).transport_block(0)

    rows: list[Row] = []
    start_db = first_db = row.required_db - USUAL_LEAD_DB
    with threadpool_limits(1):
        for name, (bits, rounds) in RECEIVERS.items():
            own = partial(outcomes, sent, partial(decode, bits, rounds))
            blocks = QUICK_BLOCKS if study.quick else BLOCKS
            found = needed_snr(own, start_db if bits else first_db, blocks)
            start_db, error_db = found or (HIGHEST_SNR_DB, None)
            figures = {"snr_db": start_db if found else None, "error_db": error_db}
            rows.append(row._asdict() | {"receiver": name} | figures)
    return rows


def evaluate_requirements(
    study: Study, out: Path, store: Path, pool: Executor, progress: Progress
) -> None:
    """Each row's result is kept in `store`, for a run that resumes."""
    chosen = REQUIREMENTS[:1] if study.quick else REQUIREMENTS
    name = f"{NAME}-{read_tunings(tuning_file(study.models)).version}-{study.seed}-{study.quick:d}"
    files = {row: store / f"{name}-{number}.json" for number, row in enumerate(chosen)}
    running = {
        pool.submit(measure, r, study): path for r, path in files.items() if not path.exists()
    }
    for done in progress.track(as_completed(running), len(running), description=NAME):
        with atomic_file(running[done]) as temporary:
            temporary.write_text(json.dumps(done.result()))
    found = {row: json.loads(path.read_text()) for row, path in files.items()}
    write_csv(out / f"{NAME}.csv", [each for rows in found.values() for each in rows])
    save(_plot(found), out / f"{NAME}.png")


def _plot(found: dict[Requirement, list[Row]]) -> Figure:
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    axes = figure.subplots()
    axes.set(
        title="TS 38.104, table 8.2.1.2-4",
        xlabel="SNR for 70% throughput, less the required one (dB)",
    )
    axes.axvline(0, color="black", linewidth=1)
    axes.set_yticks(range(len(found)), [row.title for row in found])
    axes.set_ylabel("reference channel, layers on antennas")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    for number, (name, marker) in enumerate(zip(RECEIVERS, "Dosv^x", strict=True)):
        needed = np.array([rows[number]["snr_db"] for rows in found.values()], float)
        margins = needed - [row.required_db for row in found]
        axes.plot(margins, range(len(found)), marker, label=name, fillstyle="none")
    figure.legend(loc="outside right center")
    return figure
