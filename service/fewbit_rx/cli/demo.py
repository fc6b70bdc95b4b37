"""`demo`: a simulated uplink through a running service."""

from contextlib import ExitStack
from typing import Annotated

import numpy as np
import typer
from rich import print as show
from rich.table import Table

from fewbit_rx.cli import common
from fewbit_rx.cli.demo_slot import demo_slot
from fewbit_rx.cli.transmit import simulate_uplink
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import CONSTELLATIONS, OFDM_CONSTELLATIONS
from fewbit_rx.runtime.inputs.checks import choice
from fewbit_rx.runtime.manifest import METHODS
from fewbit_rx.runtime.model import DEFAULT_MODEL
from fewbit_rx.serving.local import local_server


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
        bool,
        typer.Option("--pusch", help="A 5G NR slot with a mixed schedule, at the model's ADC."),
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
            demo_slot(client, bits, modulation, snr_db, antennas, seed)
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
