"""Simulates what an SDR records of tdd_cell.toml: python tdd_recording.py OUT.sigmf-meta GRANTS.csv

The recording has full resolution, and the SDR's oscillator is 2 ppm off.
"""

import csv
import sys
import tomllib
from pathlib import Path

import numpy as np

from fewbit_rx.phy.arrays import to_pairs
from fewbit_rx.recordings.writing import write_stream
from fewbit_rx.sim.schedule import simulate_slot

FRAMES, SLOTS_PER_FRAME, SAMPLE_RATE, OFFSET_HZ = 5, 20, 15.36e6, 7000
GRANTS = [
    {"rnti": 17, "mcs": 20, "first_prb": 0, "prbs": 16, "dmrs_ports": [0, 1]},
    {"rnti": 23, "mcs": 16, "first_prb": 8, "prbs": 16, "dmrs_ports": [2]},
    {"rnti": 31, "mcs": 5, "first_prb": 20, "prbs": 4, "dmrs_ports": [0]},
]
POWERS_DB = [0, -3, -14]

carrier = tomllib.loads(Path(__file__).with_name("tdd_cell.toml").read_text())
uplink_slots = carrier.pop("uplink_slots")
defaults = {"dmrs_additional_position": carrier.pop("dmrs_additional_position")}
rng, slots, rows = np.random.default_rng(0), [], []
for index in range(FRAMES * SLOTS_PER_FRAME):
    frame, number = divmod(index, SLOTS_PER_FRAME)
    grants = GRANTS if number in uplink_slots else []
    sent = simulate_slot(
        rng,
        carrier | {"slot_number": number},
        [defaults | grant for grant in grants],
        antennas=8,
        adc_bits=None,
        snr_db=14,
        power_db=POWERS_DB[: len(grants)],
    )
    slots.append(sent.analog)
    rows += [{"frame": frame, "slot_number": number} | grant for grant in grants]

samples = np.concatenate(slots, axis=1)
samples *= np.exp(2j * np.pi * OFFSET_HZ / SAMPLE_RATE * np.arange(samples.shape[1]))
tuning = {"sample_rate": SAMPLE_RATE, "frequency": carrier["carrier_hz"]}
write_stream(Path(sys.argv[1]), to_pairs(samples.T), "cf32_le", "simulated TDD cell", **tuning)
with Path(sys.argv[2]).open("w", newline="") as file:
    table = csv.DictWriter(file, list(rows[0]))
    table.writeheader()
    table.writerows(row | {"dmrs_ports": " ".join(map(str, row["dmrs_ports"]))} for row in rows)
