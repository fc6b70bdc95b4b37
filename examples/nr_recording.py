"""Simulates a recording of a cell: python nr_recording.py CELL.toml OUT.sigmf-meta"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from fewbit_rx.nr.coding.transport import TransportCode
from fewbit_rx.recordings.nr.cell_file import read_cell
from fewbit_rx.recordings.writing import write_stream
from fewbit_rx.sim import multipath

cell, rng = read_cell(Path(sys.argv[1])), np.random.default_rng(0)
code = TransportCode(cell.pusch, cell.coding)
users, slots = len(code.sizes), []
paths = multipath.scattered_paths(rng, users, antennas=32, delay_spread=4)
paths = replace(paths, shifts=rng.uniform(-200, 200, (users, 1)) / cell.pusch.sample_rate)
for number in range(5, 12):
    bits = code.encode(rng.integers(2, size=(users, max(code.sizes))))
    link = {"adc_bits": cell.adc_bits, "snr_db": 15, "modulation": code.modulations, "bits": bits}
    slots.append(multipath.transmit(rng, cell.pusch.frame(number), paths, **link).y)

# A recorder starts wherever it starts.
codes = np.concatenate(slots, axis=1)[:, 3000:]
tuning = {"sample_rate": cell.pusch.sample_rate, "frequency": cell.pusch.carrier_hz}
write_stream(Path(sys.argv[2]), codes.swapaxes(0, 1), "cu8", "simulated NR uplink", **tuning)
