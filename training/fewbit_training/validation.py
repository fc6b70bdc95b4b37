"""A model's validation figures, measured through the Receiver that will serve it."""

from typing import Any

import numpy as np

from fewbit_rx import Receiver
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.runtime.manifest import METHODS, PILOT_KINDS, SNR_GRID_DB, BerFigure, Validation
from fewbit_rx.sim.flat import transmit
from fewbit_training.stages.paper_detection import paper_antennas

SNRS_DB = {"qpsk": (-5.0, 0.0), "16qam": (0.0, 10.0), "64qam": (10.0,)}
DATA_SYMBOLS = 32


def validate(receiver: Receiver, seed: int, blocks: int) -> Validation:
    """NMSE over the SNR grid, and each detector's BER, on `blocks` Rayleigh blocks a point."""
    # Training seeds its generators with three words, so these draws are new.
    rng = np.random.default_rng([seed, 1])
    users, figures = receiver.users, Validation()
    for kind in PILOT_KINDS:
        figures.nmse_db[kind] = []
        for snr_db in SNR_GRID_DB:
            h = complex_normal(rng, blocks, 32, users)
            link: dict[str, Any] = {
                "adc_bits": receiver.bits,
                "modulation": "qpsk",
                "data_symbols": 1,
            }
            sent = transmit(rng, h, receiver.pilot(kind).pilot, snr_db=snr_db, **link)
            error = receiver.estimate(sent.y_pilot, snr_db=snr_db, pilot=kind).h - h
            figures.nmse_db[kind].append(round(10 * float(np.log10(np.mean(abs(error) ** 2))), 3))
    for modulation, snrs_db in SNRS_DB.items():
        for snr_db in snrs_db:
            figures.ber.extend(_error_rates(rng, receiver, modulation, snr_db, blocks))
    return figures


def _error_rates(
    rng: np.random.Generator, receiver: Receiver, modulation: str, snr_db: float, blocks: int
) -> list[BerFigure]:
    antennas = paper_antennas(receiver.users, modulation)
    sent = transmit(
        rng,
        complex_normal(rng, blocks, antennas, receiver.users),
        receiver.pilot().pilot,
        adc_bits=receiver.bits,
        snr_db=snr_db,
        modulation=modulation,
        data_symbols=DATA_SYMBOLS,
    )
    h, figures = receiver.estimate(sent.y_pilot, snr_db=snr_db).h, []
    for method in (name for name in METHODS if modulation in METHODS[name]):
        found = receiver.detect(sent.y_data, h, snr_db=snr_db, modulation=modulation, method=method)
        per_block = np.mean(found.bits != sent.bits, axis=(1, 2, 3))
        figures.append(
            BerFigure(
                method=method,
                modulation=modulation,
                antennas=antennas,
                snr_db=snr_db,
                ber=float(f"{per_block.mean():.4g}"),
                standard_error=float(f"{per_block.std() / blocks**0.5:.2g}"),
            )
        )
    return figures
