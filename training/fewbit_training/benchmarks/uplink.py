"""The time that `uplink` takes from ADC codes to checked transport blocks, and how it scales."""

from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from http.client import HTTPConnection
from json import dumps
from multiprocessing import get_context

import numpy as np
from rich.progress import Progress

from fewbit_rx.formats import npz_format
from fewbit_rx.nr.coding import ldpc
from fewbit_rx.nr.coding.native import coding_steps
from fewbit_training.benchmarks.instruments import Call, PeakMemory, interleave, post, resident_mb
from fewbit_training.benchmarks.schedules import GRIDS, WIDE, Cell, Request, race, timed
from fewbit_training.benchmarks.workloads import Rig
from fewbit_training.evaluation.tables import Row, measured

SLOT_MS = 0.5  # at 30 kHz
TDD_UPLINK_SHARE = 1 / 5  # of the slots, in the usual pattern DDDSU
BATCH_SLOTS = 48  # more than the receiver keeps plans or grants for
BATCH_WORK = 1e9  # a server counts eight rounds for each of them
DECODER_COLUMNS, DECODER_ITERATIONS, DECODER_WORDS = 46, 6, 16  # 44 sent columns are rate 1/2

ONE_BIT, TWO_BITS = Cell(4, 32, 1, 14, 5), Cell(8, 64, 2, 20, 10)
CELLS = {
    "4 users, 32 antennas, 1 bit": ONE_BIT,
    "the same at -4 dB": replace(ONE_BIT, snr_db=-4),
    "8 users, 64 antennas, 2 bits": TWO_BITS,
    "the same on 273 PRBs": replace(TWO_BITS, **WIDE),
    **GRIDS,
}


def uplink(rig: Rig, progress: Progress) -> dict[str, list[Row]]:
    cells = {
        name: cell for name, cell in CELLS.items() if cell.prbs < WIDE["prbs"] or not rig.quick
    }
    rows = [_slot_time(rig, *each) for each in progress.track(cells.items(), description="uplink")]
    parts = (_decoder_rate, _two_threads, _over_http, _growth)
    scaling = [row for part in progress.track(parts, description="scaling") for row in part(rig)]
    return {"uplink": rows, "uplink_scaling": scaling}


def _batch(rig: Rig, times: int = 1) -> Request:
    return ONE_BIT.batch(times * (2 if rig.quick else BATCH_SLOTS))


def _medians(rig: Rig, calls: dict[str, Call]) -> list[float]:
    return [float(np.median(own)) for own in interleave(calls, 0.05 if rig.quick else 3).values()]


def _slot_time(rig: Rig, name: str, cell: Cell) -> Row:
    ((ms, decoded),) = race(cell, {"": timed(rig.ofdm_receiver())}, rig.quick).values()
    cores = ms / SLOT_MS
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
    requests = {"a batch": _batch(rig)}
    if not rig.quick:
        requests["one 100 MHz slot"] = replace(TWO_BITS, **WIDE).request(0)
    rows = []
    for name, fields in requests.items():
        calls: dict[str, Call] = {
            str(n): partial(rig.ofdm_receiver(n).uplink, **fields) for n in (1, 2)
        }
        one, two = _medians(rig, calls)
        rows.append(measured(f"two threads over one, on {name}", one / two))
    return rows


def _over_http(rig: Rig) -> list[Row]:
    fields = _batch(rig)
    body = npz_format.encode(fields | {"grants": dumps(fields["grants"])})
    with (
        rig.server(max_work=BATCH_WORK) as server,
        closing(HTTPConnection("127.0.0.1", server.port)) as connection,
    ):
        calls: dict[str, Call] = {
            "in_process": partial(rig.ofdm_receiver().uplink, **fields),
            "http": lambda: npz_format.decode(post(connection, "/uplink", body), 2**31),
        }
        in_process, over_http = _medians(rig, calls)
    return [measured("HTTP, share of in-process, on a packed batch", in_process / over_http)]


def _growth(rig: Rig) -> list[Row]:
    receiver, requests = rig.ofdm_receiver(), {str(n): _batch(rig, n) for n in (1, 10)}
    short, long = _medians(rig, {k: partial(receiver.uplink, **f) for k, f in requests.items()})
    rows = [measured("time for 10 times the slots", long / short)]
    # A fresh process each, since the kernels keep their memory for the next slot.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        less, more = (pool.submit(_working_mb, rig, f).result() for f in requests.values())
    rows.append(measured("further MB for 10 times the slots", more - less))
    if not rig.quick:
        fields = replace(TWO_BITS, snr_db=-3, **WIDE).batch(1)  # so faint that it takes rounds
        body = npz_format.encode(fields | {"grants": dumps(fields["grants"])})
        with rig.server() as server, closing(HTTPConnection("127.0.0.1", server.port)) as link:
            gauge, idle = PeakMemory(server.process.pid), resident_mb(server.process.pid)
            post(link, "/uplink", body)
            peak = idle + (gauge.rise_mb() or 0)
        rows.append(measured("a worker's peak MB, for 100 MHz on 64 antennas", peak))
    return rows


def _working_mb(rig: Rig, fields: Request) -> float:
    receiver, gauge = rig.ofdm_receiver(), PeakMemory()
    receiver.uplink(**fields)
    return gauge.rise_mb() or 0
