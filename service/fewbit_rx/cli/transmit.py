"""`pilot` and `simulate`: the transmitters' side."""

import shlex
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from fewbit_rx import Receiver
from fewbit_rx.cli import common
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.arrays import Array, complex_normal
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.recordings.readers.opening import holds_arrays, is_sigmf
from fewbit_rx.recordings.writing import pilot_csv, write_named, write_pilot, write_stream
from fewbit_rx.runtime.inputs.checks import choice
from fewbit_rx.runtime.model import DEFAULT_MODEL
from fewbit_rx.sim.flat import Uplink, transmit

# A flat block has no rate or frequency of its own, and the tools that open SigMF expect both.
NOMINAL_RATE, NOMINAL_FREQUENCY = 1e6, 3.5e9


def pilot(
    out: Annotated[
        Path | None,
        typer.Option(help=".npy, .npz, .mat, .csv, .sigmf or .sigmf-meta. By default, prints CSV."),
    ] = None,
    model: common.ModelName = DEFAULT_MODEL,
    pilot: Annotated[str, typer.Option(help="learned or dft.")] = "learned",
    models: common.Models = None,
    url: common.Url = None,
    api_key: common.ApiKey = None,
    ca_file: common.CaFile = None,
    sample_rate: common.SampleRate = NOMINAL_RATE,
    frequency: common.Frequency = NOMINAL_FREQUENCY,
) -> None:
    """Write the pilot that the users must transmit."""
    with common.open_receiver(model, models, url, api_key, None, ca_file) as (receiver, _):
        found = receiver.pilot(pilot)
    if out is None:
        print(pilot_csv(found.pilot), end="")
        return
    write_pilot(out, found.pilot, found.model, found.version, sample_rate, frequency)
    print(f"wrote {out}: the pilot of {found.model}, version {found.version}")


def simulate(
    out: Annotated[Path, typer.Option(help=".npz, .mat, .sigmf, .sigmf-meta; else raw cu8.")],
    model: common.ModelName = DEFAULT_MODEL,
    modulation: common.Modulation = "qpsk",
    snr_db: common.SnrDb = 10.0,
    antennas: common.Antennas = 32,
    blocks: common.Blocks = 16,
    data_symbols: common.DataSymbols = 168,
    seed: common.Seed = 0,
    models: common.Models = None,
    sample_rate: common.SampleRate = NOMINAL_RATE,
    frequency: common.Frequency = NOMINAL_FREQUENCY,
) -> None:
    """Write a sample recording on Rayleigh channels, with its true bits and channel."""
    receiver = Receiver.load(model, models)
    modulation = choice("modulation", modulation, CONSTELLATIONS)
    shape = (blocks, antennas, data_symbols)
    sent = simulate_uplink(receiver.pilot().pilot, receiver.bits, modulation, snr_db, shape, seed)
    truth = {"bits": sent.bits, "h": sent.h, "modulation": modulation, "snr_db": snr_db}
    truth |= {"model": receiver.name, "version": receiver.version}
    command = ["fewbit-rx", "receive", str(out), "--model", model, "--modulation", modulation]
    if holds_arrays(out):
        write_named(out, {"y_pilot": sent.y_pilot, "y_data": sent.y_data, **truth})
    else:
        codes = np.concatenate([sent.y_pilot, sent.y_data], axis=2).swapaxes(1, 2)
        description = f"simulated {modulation} uplink for {receiver.name}, as offset ADC codes"
        write_stream(
            out, codes.reshape(-1, antennas, 2), "cu8", description, sample_rate, frequency
        )
        write_named(sidecar := out.with_suffix(".truth.npz"), truth)
        command += ["--data-symbols", str(data_symbols), "--truth", str(sidecar)]
        command += [] if is_sigmf(out) else ["--dtype", "cu8", "--antennas", str(antennas)]
    command += ["--models", str(models)] if models else []
    print(f"wrote {out}. Receive it with:\n{shlex.join([*command, '--out', 'received.npz'])}")


def simulate_uplink(
    pilot: Array, bits: int, modulation: str, snr_db: float, shape: tuple[int, int, int], seed: int
) -> Uplink:
    """shape: blocks, antennas and data symbols."""
    blocks, antennas, times = shape
    if antennas < len(pilot) or not np.isfinite(snr_db):
        raise InvalidInputError(f"expected a finite --snr-db, and --antennas from {len(pilot)}")
    rng = np.random.default_rng(seed)
    h = complex_normal(rng, blocks, antennas, len(pilot))
    return transmit(
        rng, h, pilot, adc_bits=bits, snr_db=snr_db, modulation=modulation, data_symbols=times
    )
