"""Simulates the files of an OCUDU cell: python gnb_recording.py rx_symbols.bin gnb.log

Its three users are a good one, one near its limit, and one that often misses its grant. The
conventional receiver stands in for the base station's own.
"""

import sys
from pathlib import Path

import numpy as np

from fewbit_rx import HarqBuffers, OfdmReceiver
from fewbit_rx.sim.gnb_files import GnbRecorder, without_harq
from fewbit_rx.sim.schedule import simulate_slot

CARRIER = {"carrier_prbs": 24, "fft_size": 512, "cell_id": 42}
USERS = [
    {"rnti": 17921, "mcs": 20, "first_prb": 0, "prbs": 8, "dmrs_ports": [0]},
    {"rnti": 17922, "mcs": 16, "first_prb": 8, "prbs": 12, "dmrs_ports": [0, 1]},
    {"rnti": 17923, "mcs": 5, "first_prb": 20, "prbs": 4, "dmrs_ports": [0]},
]
SLOTS, PERIOD, SLOTS_PER_FRAME = 300, 5, 20

rng, recorder = np.random.default_rng(0), GnbRecorder()
station, harq, failed = OfdmReceiver.load(), HarqBuffers(), [None] * len(USERS)
for index in range(PERIOD - 1, SLOTS, PERIOD):
    frame, number = divmod(index, SLOTS_PER_FRAME)
    carrier = CARRIER | {"slot_number": number}
    grants = [
        user | {"dmrs_additional_position": 2, "new_data": block is None}
        for user, block in zip(USERS, failed, strict=True)
    ]
    powers = [6, 3 * np.cos(index / 50) - 1.5, 0 if rng.random() < 0.8 else -np.inf]
    link = {"antennas": 4, "adc_bits": None, "snr_db": 8, "power_db": powers, "blocks": failed}
    sent = simulate_slot(rng, carrier, without_harq(grants), **link)
    found = harq.uplink(station, grid=sent.grid, grants=grants, rounds=0, explain=False, **carrier)
    recorder.add(frame, sent, grants, found.crc_ok)
    failed = [None if ok else own.block for ok, own in zip(found.crc_ok, sent.grants, strict=True)]

Path(sys.argv[1]).write_bytes(recorder.dump)
Path(sys.argv[2]).write_text(recorder.log)
