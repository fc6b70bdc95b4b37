"""`demo --pusch`: a simulated NR slot with a mixed schedule, through `/uplink`."""

from typing import Any

import numpy as np
from rich import print as show
from rich.table import Table

from fewbit_rx import Client, Receiver
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.sim.schedule import simulate_slot

CARRIER: dict[str, Any] = {"carrier_prbs": 24, "fft_size": 512, "carrier_hz": 3.5e9}
# An mcs and its mcs_table, at a rate near 1/2 where the tables have one.
SCHEMES = {"qpsk": (7, 1), "16qam": (13, 1), "64qam": (19, 1), "256qam": (20, 2)}
MOST_OFFSET_HZ, MOST_LATE_US = 300, 0.8


def mixed_schedule(modulation: str) -> dict[str, dict[str, Any]]:
    """Grants by what each one shows. The first two have the given modulation."""
    chosen = dict(zip(("mcs", "mcs_table"), SCHEMES[modulation], strict=True))
    edge = {"first_prb": 16, "prbs": 8, "mapping_type": "B", "symbol_count": 7}
    grants = {
        "two layers": {"dmrs_ports": [0, 1], "prbs": 12, **chosen},
        "overlapping": {"dmrs_ports": [2], "first_prb": 6, "prbs": 10, **chosen},
        "DFT-spread": {"dmrs_ports": [0], "mcs": 4, "transform_precoding": True, **edge},
        "with HARQ-ACK": {
            "dmrs_ports": [0],
            "mcs": 4,
            "first_symbol": 7,
            "harq_ack_bits": 2,
            **edge,
        },
        "silent": {"dmrs_ports": [3], "mcs": 4, "prbs": 6},
    }
    return {
        name: {"rnti": rnti, "dmrs_additional_position": 1, **grant}
        for rnti, (name, grant) in enumerate(grants.items(), 101)
    }


def demo_slot(
    client: Receiver | Client, bits: int, modulation: str, snr_db: float, antennas: int, seed: int
) -> None:
    if not np.isfinite(snr_db):
        raise InvalidInputError("expected a finite --snr-db")
    rng, schedule = np.random.default_rng(seed), mixed_schedule(modulation)
    grants = list(schedule.values())
    offsets_hz = rng.uniform(-MOST_OFFSET_HZ, MOST_OFFSET_HZ, len(grants))
    sent = simulate_slot(
        rng,
        CARRIER,
        grants,
        antennas=antennas,
        adc_bits=bits,
        snr_db=snr_db,
        power_db=[-np.inf if name == "silent" else 0 for name in schedule],
        cfo_hz=offsets_hz,
        late_us=rng.uniform(0, MOST_LATE_US, len(grants)),
    )
    found = client.uplink(sent.y, grants=grants, adc_bits=bits, **CARRIER)

    table = Table("grant", "PRBs", "bits", "block", "SINR (dB)", "CFO (Hz)", "true CFO")
    for row, (name, grant) in enumerate(schedule.items()):
        first, outcome = grant.get("first_prb", 0), "CRC fails"
        if found.transport_block(row) == sent.grants[row].block:
            outcome = "right"
        figures = f"{found.sinr_db[row]:.1f}", f"{found.cfo_hz[row]:.0f}", f"{offsets_hz[row]:.0f}"
        result = (outcome, *figures) if found.present[row] else ("not sent",)
        table.add_row(
            name, f"{first}-{first + grant['prbs'] - 1}", str(found.tb_size[row]), *result
        )
    print(f"/uplink, 24 PRBs, {antennas} antennas, {bits}-bit ADCs, {modulation}, {snr_db:g} dB")
    show(table)
