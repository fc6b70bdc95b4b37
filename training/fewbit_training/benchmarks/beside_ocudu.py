"""`uplink` beside OCUDU on the same grids: the time for a slot, and the SNR that each needs."""

from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from rich.progress import Progress

from fewbit_rx import HarqBuffers, OfdmReceiver
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.rules import carrier_of_call, read_carrier
from fewbit_rx.phy.arrays import Array
from fewbit_training.benchmarks.ocudu import Ocudu, Settings, build_driver, running
from fewbit_training.benchmarks.schedules import GRIDS, Cell, Request, race, timed
from fewbit_training.benchmarks.workloads import Rig
from fewbit_training.evaluation.tables import Row
from fewbit_training.wideband import requirements
from fewbit_training.wideband.cells import CARRIER
from fewbit_training.wideband.requirements import Decoder, Requirement

AVERAGING = Settings(iterations=20, mmse=True)
INTERPOLATING = AVERAGING._replace(interpolates=True)
SETTINGS = {"defaults": Settings(), "averaging": AVERAGING, "interpolating": INTERPOLATING}


def beside_ocudu(rig: Rig, progress: Progress) -> dict[str, list[Row]]:
    if rig.ocudu is None:
        raise InvalidInputError("the part ocudu needs --ocudu, the folder of its build", "--ocudu")
    rows = requirements.REQUIREMENTS[: 1 if rig.quick else None]
    with TemporaryDirectory() as folder:
        driver, receiver = build_driver(rig.ocudu, Path(folder)), rig.ofdm_receiver()
        speed: list[Row] = [
            {"cell": name, **_speed(driver, receiver, cell, rig.quick)}
            for name, cell in progress.track(GRIDS.items(), description="speed")
        ]
        needed: list[Row] = [
            {"row": row.title, **_needed_snrs(driver, receiver, row, rig.quick)}
            for row in progress.track(rows, description="required SNR")
        ]
    return {"ocudu_speed": speed, "ocudu_snr": needed}


def _started(stack: ExitStack, driver: Path, prbs: int, antennas: int) -> dict[str, Ocudu]:
    return {
        f"ocudu_{name}": stack.enter_context(running(driver, prbs, antennas, settings))
        for name, settings in SETTINGS.items()
    }


def _speed(driver: Path, receiver: OfdmReceiver, cell: Cell, quick: bool) -> Row:
    def contender(peer: Ocudu, request: Request) -> tuple[float, float]:
        seconds, blocks = peer.decode(carrier_of_call(request), request["grants"], request["grid"])
        return seconds, float(np.mean([block is not None for block in blocks]))

    with ExitStack() as stack:
        peers = _started(stack, driver, cell.prbs, cell.antennas)
        theirs = {name: partial(contender, peer) for name, peer in peers.items()}
        found = race(cell, {"ours": timed(receiver), **theirs}, quick)
    return {
        f"{name}_{figure}": value
        for name, own in found.items()
        for figure, value in zip(("ms", "decoded"), own, strict=True)
    }


def _needed_snrs(driver: Path, receiver: OfdmReceiver, row: Requirement, quick: bool) -> Row:
    carrier, sent = read_carrier(**CARRIER), cache(partial(requirements.transmission, row, 0))
    spectra = carrier.whole_grid().spectra

    def ours(harq: HarqBuffers, grant: dict[str, Any], analog: Array) -> bytes | None:
        fields: dict[str, Any] = CARRIER | {
            "grid": spectra(analog),
            "carrier_hz": 0,
            "explain": False,
        }
        return harq.uplink(receiver, grants=[grant], **fields).transport_block(0)

    def theirs(peer: Ocudu, _: HarqBuffers, grant: dict[str, Any], analog: Array) -> bytes | None:
        return peer.decode(carrier, [grant], spectra(analog)).blocks[0]

    found: dict[str, float | None] = {"required_db": row.required_db}
    with ExitStack() as stack:
        peers = _started(stack, driver, carrier.carrier_prbs, row.antennas)
        decoders: dict[str, Decoder] = {"ours": ours}
        decoders |= {name: partial(theirs, peer) for name, peer in peers.items()}
        start_db = row.required_db - requirements.USUAL_LEAD_DB
        for name, decode in decoders.items():
            needed = requirements.needed_snr(
                partial(requirements.outcomes, sent, decode),
                start_db,
                requirements.QUICK_BLOCKS if quick else requirements.BLOCKS,
            )
            found[f"{name}_db"], found[f"{name}_error_db"] = needed or (None, None)
    return found
