"""`demo`: a simulated uplink through a running service."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import typer
from rich import print as show
from rich.table import Table

from fewbit_rx import Client, Receiver
from fewbit_rx.cli import common
from fewbit_rx.cli.transmit import simulate_uplink
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import CONSTELLATIONS, OFDM_CONSTELLATIONS
from fewbit_rx.runtime.inputs.checks import choice
from fewbit_rx.runtime.manifest import METHODS
from fewbit_rx.runtime.model import DEFAULT_MODEL
from fewbit_rx.serving.local import local_server
from fewbit_rx.sim import multipath


def demo(
    url: common.Url = None,
    model: common.ModelName = DEFAULT_MODEL,
    modulation: common.Modulation = "qpsk",
    snr_db: common.SnrDb = 0.0,
    antennas: common.Antennas = 32,
    blocks: common.Blocks = 64,
    data_symbols: common.DataSymbols = 168,
    seed: common.Seed = 0,
    models: common.Models = None,
    api_key: common.ApiKey = None,
    ca_file: common.CaFile = None,
    pusch: Annotated[
        bool, typer.Option("--pusch", help="A 5G NR slot, for the model's users and ADC.")
    ] = False,
) -> None:
    """Simulate an uplink, receive it over HTTP, and print NMSE and BER.

    Without --url it starts a local server of its own.
    """
    modulation = choice("modulation", modulation, OFDM_CONSTELLATIONS if pusch else CONSTELLATIONS)
    with ExitStack() as stack:
        url = url or stack.enter_context(local_server(models=models)).url
        client, bits = stack.enter_context(
            common.open_receiver(model, None, url, api_key, None, ca_file)
        )
        if pusch:
            _demo_slot(client, bits, modulation, snr_db, antennas, seed)
            return
        shape = (blocks, antennas, data_symbols)
        sent = simulate_uplink(client.pilot().pilot, bits, modulation, snr_db, shape, seed)
        table = Table("calls", "NMSE (dB)", "BER")

        def report(calls: str, h: Array, found: Array | None) -> None:
            nmse_db = 10 * np.log10(np.mean(abs(h - sent.h) ** 2))
            table.add_row(calls, f"{nmse_db:.2f}", f"{np.mean(found != sent.bits):.2e}")

        h = client.estimate(sent.y_pilot, snr_db=snr_db).h
        for method in reversed([name for name in METHODS if modulation in METHODS[name]]):
            found = client.detect(
                sent.y_data, h, snr_db=snr_db, modulation=modulation, method=method
            )
            report(f"/estimate, /detect with {method}", h, found.bits)
        joint = client.receive(sent.y_pilot, sent.y_data, snr_db=snr_db, modulation=modulation)
        report("/receive", joint.h, joint.bits)
    print(f"{model}, {antennas} antennas, {modulation}, {snr_db:g} dB, {sent.bits.size} bits")
    show(table)


def _demo_slot(
    client: Receiver | Client, bits: int, modulation: str, snr_db: float, antennas: int, seed: int
) -> None:
    rng, users = np.random.default_rng(seed), min(len(client.pilot().pilot), 8)
    if antennas < users or not np.isfinite(snr_db):
        raise InvalidInputError(f"expected a finite --snr-db, and --antennas from {users}")
    cell: dict[str, Any] = {"carrier_prbs": 24, "fft_size": 512, "carrier_hz": 3.5e9}
    cell |= {
        "dmrs_ports": range(users),
        "dmrs_length": 1 + (users > 4),
        "dmrs_additional_position": 1,
    }
    slot = read_pusch(**cell)
    offsets_hz = rng.uniform(-300, 300, (users, 1))
    paths = multipath.scattered_paths(rng, users, antennas, delay_spread=4)
    paths = replace(paths, shifts=offsets_hz / slot.sample_rate)
    link: dict[str, Any] = {"adc_bits": bits, "modulation": modulation}
    sent = multipath.transmit(rng, slot.frame(), paths, snr_db=snr_db, **link)
    linear = client.pusch(sent.y, rounds=0, **link, **cell)
    found = client.pusch(sent.y, outputs="bits,sinr_db,cfo", **link, **cell)
    assert found.sinr_db is not None
    assert found.cfo is not None
    table = Table("port", "offset (Hz)", "estimated", "SINR (dB)", "BER, rounds=0", "BER")
    for user in range(users):
        hertz = (
            f"{value:.0f}" for value in (offsets_hz[user, 0], found.cfo[user] * slot.sample_rate)
        )
        bers = (f"{np.mean(r.bits != sent.bits, axis=(1, 2))[user]:.2e}" for r in (linear, found))
        table.add_row(str(user), *hertz, f"{found.sinr_db[user]:.1f}", *bers)
    print(f"/pusch, 24 PRBs, {antennas} antennas, {bits}-bit ADCs, {modulation}, {snr_db:g} dB")
    show(table)
