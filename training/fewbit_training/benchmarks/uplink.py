"""The time that `uplink` takes from ADC codes to checked transport blocks, and how it scales."""

from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache, partial
from http.client import HTTPConnection
from itertools import cycle
from json import dumps
from multiprocessing import get_context
from typing import Any

import numpy as np
from rich.progress import Progress

from fewbit_rx import OfdmReceiver, pack_codes
from fewbit_rx.formats import npz_format
from fewbit_rx.nr.coding import ldpc
from fewbit_rx.nr.coding.native import coding_steps
from fewbit_rx.sim.schedule import simulate_slot
from fewbit_training.benchmarks.instruments import Call, PeakMemory, interleave, post, resident_mb
from fewbit_training.benchmarks.workloads import Rig
from fewbit_training.evaluation.tables import Row, measured

SLOT_MS = 0.5  # at 30 kHz
FRAME_SLOTS = 20
TDD_UPLINK_SHARE = 1 / 5  # of the slots, in the usual pattern DDDSU
CHANGING_SLOTS = 200  # more than the receiver keeps plans or grants for
DECODER_COLUMNS, DECODER_ITERATIONS, DECODER_WORDS = 46, 6, 16  # 44 sent columns are rate 1/2


@dataclass(frozen=True)
class Cell:
    users: int
    antennas: int
    adc_bits: int | None
    mcs: int
    snr_db: float
    prbs: int = 24
    fft_size: int = 512
    layers: int = 1  # of each user
    rounds: int | None = None
    changing: bool = False  # each slot has new users, in pairs on PRBs of their own

    def grants(self, rng: np.random.Generator) -> list[dict[str, Any]]:
        ports = np.arange(self.users * self.layers).reshape(self.users, -1).tolist()
        dmrs = {"dmrs_additional_position": 1, "dmrs_length": 1 + (self.users > 4)}
        found = [{"rnti": 1 + own[0], "mcs": self.mcs, "dmrs_ports": own} | dmrs for own in ports]
        if self.changing:
            edge = int(rng.integers(1, self.prbs))
            places = cycle([{"prbs": edge}, {"first_prb": edge}])
            found = [own | next(places) | {"rnti": int(rng.integers(1 << 16))} for own in found]
        return found


ONE_BIT, TWO_BITS = Cell(4, 32, 1, 14, 5), Cell(8, 64, 2, 22, 10)
FOUR_LAYERS = Cell(1, 4, None, 14, 25, layers=4, rounds=0)
WIDE: dict[str, Any] = {"prbs": 273, "fft_size": 4096}
CELLS = {
    "4 users, 32 antennas, 1 bit": ONE_BIT,
    "the same at -4 dB": replace(ONE_BIT, snr_db=-4),
    "the same at 5 dB, with a new schedule in each slot": replace(ONE_BIT, changing=True),
    "8 users, 64 antennas, 2 bits": TWO_BITS,
    "the same on 273 PRBs": replace(TWO_BITS, **WIDE),
    "4 layers, 4 antennas, full resolution, rounds=0": FOUR_LAYERS,
    "those 4 layers on 273 PRBs": replace(FOUR_LAYERS, **WIDE),
}


@cache
def _slot(cell: Cell, number: int) -> dict[str, Any]:
    """The fields of one slot's request."""
    rng = np.random.default_rng(number)
    carrier = {"carrier_prbs": cell.prbs, "fft_size": cell.fft_size}
    carrier["slot_number"] = number % FRAME_SLOTS
    link: dict[str, Any] = {"antennas": cell.antennas, "adc_bits": cell.adc_bits}
    grants = cell.grants(rng)
    y = simulate_slot(rng, carrier, grants, snr_db=cell.snr_db, **link).y
    adc = {"adc_bits": cell.adc_bits} if cell.adc_bits else {"encoding": "linear"}
    rounds = {} if cell.rounds is None else {"rounds": cell.rounds}
    return {"y": y, "grants": grants, **carrier, **adc, **rounds}


def _batch(cell: Cell, count: int) -> dict[str, Any]:
    """The same for consecutive slots of packed codes. The frames are all alike."""
    assert cell.adc_bits
    slots = [_slot(cell, number % FRAME_SLOTS) for number in range(count)]
    grants = [own | {"slot": n} for n, slot in enumerate(slots) for own in slot["grants"]]
    y = np.stack([pack_codes(slot["y"], cell.adc_bits) for slot in slots])
    return slots[0] | {"y": y, "grants": grants, "encoding": "packed"}


def uplink(rig: Rig, progress: Progress) -> dict[str, list[Row]]:
    cells = {name: cell for name, cell in CELLS.items() if cell.prbs <= 24 or not rig.quick}
    rows = [_slot_time(rig, *each) for each in progress.track(cells.items(), description="uplink")]
    parts = (_decoder_rate, _two_threads, _over_http, _growth)
    scaling = [row for part in progress.track(parts, description="scaling") for row in part(rig)]
    return {"uplink": rows, "uplink_scaling": scaling}


def _receiver(rig: Rig, threads: int = 1) -> OfdmReceiver:
    return OfdmReceiver.load(rig.models, threads=threads, backend=rig.backend)


def _medians(rig: Rig, calls: dict[str, Call]) -> list[float]:
    return [float(np.median(own)) for own in interleave(calls, 0.05 if rig.quick else 3).values()]


def _slot_time(rig: Rig, name: str, cell: Cell) -> Row:
    """One call for each slot, through a frame, so that no slot follows itself."""
    count = CHANGING_SLOTS if cell.changing else FRAME_SLOTS if cell.prbs <= 24 else 3
    receiver, slots = _receiver(rig), [_slot(cell, n) for n in range(2 if rig.quick else count)]

    def decode_all() -> float:
        return float(np.mean([receiver.uplink(**slot).crc_ok for slot in slots]))

    decoded, (seconds,) = decode_all(), _medians(rig, {"": decode_all})
    cores = (ms := 1e3 * seconds / len(slots)) / SLOT_MS
    needs = {"cores_for_real_time": cores, "with_1_slot_in_5": cores * TDD_UPLINK_SHARE}
    return {"cell": name, "ms": ms, "share_decoded": decoded, **needs}


def _decoder_rate(rig: Rig) -> list[Row]:
    """On noise, which runs every iteration."""
    graph = ldpc.lifted_graph(1, ldpc.LARGEST_LIFTING, DECODER_COLUMNS)
    shape, steps = (DECODER_WORDS, DECODER_COLUMNS * graph.lifting), coding_steps(rig.backend)
    noise = np.random.default_rng(0).integers(-100, 100, shape, dtype=np.int16)
    (seconds,) = _medians(rig, {"": lambda: steps.decode(graph, noise.copy(), DECODER_ITERATIONS)})
    rate = DECODER_WORDS * graph.information_columns * graph.lifting / seconds / 1e6
    return [measured("LDPC decoder, Mbit/s at rate 1/2, Z = 384, 6 iterations", rate)]


def _two_threads(rig: Rig) -> list[Row]:
    requests = {"20 slots": _batch(ONE_BIT, 2 if rig.quick else FRAME_SLOTS)}
    if not rig.quick:
        requests["one 100 MHz slot"] = _slot(replace(TWO_BITS, **WIDE), 0)
    rows = []
    for name, fields in requests.items():
        calls: dict[str, Call] = {
            str(n): partial(_receiver(rig, n).uplink, **fields) for n in (1, 2)
        }
        one, two = _medians(rig, calls)
        rows.append(measured(f"two threads over one, on {name}", one / two))
    return rows


def _over_http(rig: Rig) -> list[Row]:
    fields = _batch(ONE_BIT, 2 if rig.quick else FRAME_SLOTS)
    body = npz_format.encode(fields | {"grants": dumps(fields["grants"])})
    with rig.server() as server, closing(HTTPConnection("127.0.0.1", server.port)) as connection:
        calls: dict[str, Call] = {
            "in_process": partial(_receiver(rig).uplink, **fields),
            "http": lambda: npz_format.decode(post(connection, "/uplink", body), 2**31),
        }
        in_process, over_http = _medians(rig, calls)
    return [measured("HTTP, share of in-process, on 20 packed slots", in_process / over_http)]


def _growth(rig: Rig) -> list[Row]:
    few, receiver = 1 if rig.quick else FRAME_SLOTS, _receiver(rig)
    requests = {str(count): _batch(ONE_BIT, count) for count in (few, 10 * few)}
    short, long = _medians(rig, {k: partial(receiver.uplink, **f) for k, f in requests.items()})
    rows = [measured("time for 10 times the slots", long / short)]
    # A fresh process each, since the kernels keep their memory for the next slot.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        less, more = (pool.submit(_working_mb, rig, f).result() for f in requests.values())
    rows.append(measured("further MB for 10 times the slots", more - less))
    if not rig.quick:
        fields = _batch(replace(TWO_BITS, snr_db=-3, **WIDE), 1)  # so faint that it takes rounds
        body = npz_format.encode(fields | {"grants": dumps(fields["grants"])})
        with rig.server() as server, closing(HTTPConnection("127.0.0.1", server.port)) as link:
            gauge, idle = PeakMemory(server.process.pid), resident_mb(server.process.pid)
            post(link, "/uplink", body)
            peak = idle + (gauge.rise_mb() or 0)
        rows.append(measured("a worker's peak MB, for 100 MHz on 64 antennas", peak))
    return rows


def _working_mb(rig: Rig, fields: dict[str, Any]) -> float:
    receiver, gauge = _receiver(rig), PeakMemory()
    receiver.uplink(**fields)
    return gauge.rise_mb() or 0
