"""Valid traffic for every route. A reply with a wrong channel or wrong bits counts as a failure.

It calls the fast way: batches of packed codes in, and packed bits out, as npz on kept connections.

locust -f tests/load/locustfile.py --host http://127.0.0.1:8000 --model k4-b1 --blocks 16

Each task is tagged with its route, so `--tags detect` loads only /detect. The tags `flat` and
`wideband` choose the two groups, and `troubled` sends /receive blocks that must be tracked. With
`--cycles N`, each user calls its routes N times and stops.
"""

import io
import json
import os
import random

import gevent.event
import numpy as np
from locust import FastHttpUser, events, tag, task
from locust.exception import StopUser

from fewbit_rx import pack_codes
from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.sim import multipath, troubles
from fewbit_rx.sim.flat import transmit
from fewbit_rx.sim.schedule import simulate_slot

SNR_DB, ANTENNAS, SYMBOLS = 10.0, 32, 168
WORST_BER, WORST_NMSE = 0.02, 0.25
MOVING = troubles.Troubles(cfo=0.004, phase_noise=0.5, doppler=1e-4)
TROUBLED = "/receive?impairments=auto"  # the default, which gives it a row of its own
CARRIER = {"carrier_prbs": 24, "fft_size": 512}
CELL = {**CARRIER, "dmrs_ports": [0, 1, 2, 3]}
GRANTS = [{"rnti": 1 + port, "mcs": 10, "dmrs_ports": [port]} for port in range(4)]


@events.init_command_line_parser.add_listener
def add_options(parser):
    parser.add_argument("--model", default="k4-b1")
    parser.add_argument(
        "--method", type=str.upper, default="p-detnet", help="The detector of /detect."
    )
    parser.add_argument("--blocks", type=int, default=16, help="Blocks in a request.")
    parser.add_argument(
        "--rate", type=float, default=10, help="One over the mean pause between requests."
    )
    parser.add_argument(
        "--cycles", type=int, default=0, help="Call each route in turn so often, and then stop."
    )


def npz(**fields):
    buffer = io.BytesIO()
    np.savez(buffer, **fields)
    return buffer.getvalue()


class Testbed(FastHttpUser):
    finished = 0  # users that have done their --cycles

    def wait_time(self):
        return random.expovariate(self.environment.parsed_options.rate)

    def on_start(self):
        options, key = self.environment.parsed_options, os.environ.get("FEWBIT_API_KEY")
        self.headers = {"Accept": "application/x-npz", **({"X-API-Key": key} if key else {})}
        listing = self.client.get("/models", headers=self.headers)
        reply = self.client.get(f"/pilot?model={options.model}", headers=self.headers)
        if reply.status_code != 200 or listing.status_code != 200:
            raise StopUser
        (model,) = (m for m in listing.json()["models"] if m["name"] == options.model)
        rng = np.random.default_rng(random.getrandbits(32))
        antennas = max(ANTENNAS, (8 if model["bits"] == 1 else 2) * model["users"])
        h = complex_normal(rng, options.blocks, antennas, model["users"])
        pilot = np.load(io.BytesIO(reply.content))["pilot"]
        flat = {"adc_bits": model["bits"], "snr_db": SNR_DB, "modulation": "qpsk"}
        self.sent = sent = transmit(rng, h, pilot, data_symbols=SYMBOLS, **flat)
        moved = troubles.transmit(rng, h, pilot, MOVING, data_symbols=SYMBOLS, **flat)
        bits, compact = model["bits"], {"encoding": "packed", "outputs": "packed_bits"}
        y_pilot, y_data = (pack_codes(y, bits) for y in (sent.y_pilot, sent.y_data))
        common = {"model": options.model, "version": model["version"], "snr_db": SNR_DB}
        self.bodies = {
            "/estimate": npz(y=y_pilot, encoding="packed", **common),
            "/detect": npz(
                y=y_data, h=sent.h, h_error_var=0, method=options.method, **compact, **common
            ),
            "/receive": npz(y_pilot=y_pilot, y_data=y_data, **compact, **common),
        }
        self.bits = dict.fromkeys(("/detect", "/receive"), sent.bits)
        y_pilot, y_data = (pack_codes(y, bits) for y in (moved.y_pilot, moved.y_data))
        self.bodies[TROUBLED] = npz(y_pilot=y_pilot, y_data=y_data, **compact, **common)
        self.bits[TROUBLED] = moved.bits

        frame = read_pusch(**CELL).frame()
        paths = multipath.scattered_paths(rng, frame.users, ANTENNAS, delay_spread=3)
        slot = multipath.transmit(
            rng, frame, paths, adc_bits=bits, snr_db=SNR_DB, modulation="qpsk"
        )
        grid = {
            "subcarriers": frame.subcarriers,
            "pilot": frame.pilot,
            "data_mask": frame.data_mask,
        }
        layouts = {
            "/pusch": CELL,
            "/ofdm": {"fft_size": 512, "cyclic_prefix": frame.prefixes, **grid},
        }
        for route, layout in layouts.items():
            self.bodies[route] = npz(y=pack_codes(slot.y, bits), adc_bits=bits, **compact, **layout)
            self.bits[route] = slot.bits

        link = {"antennas": ANTENNAS, "adc_bits": bits}
        self.scheduled = simulate_slot(rng, CARRIER, GRANTS, snr_db=SNR_DB, **link)
        y, grants = pack_codes(self.scheduled.y, bits), json.dumps(GRANTS)
        self.bodies["/uplink"] = npz(
            y=y, adc_bits=bits, encoding="packed", grants=grants, **CARRIER
        )
        if options.cycles:
            self.cycle(options.cycles)

    def cycle(self, count):
        """A run whose requests depend on neither chance nor the clock."""
        for call in count * list(dict.fromkeys(self.tasks)):
            call(self)
        Testbed.finished += 1
        if Testbed.finished == self.environment.runner.target_user_count:
            gevent.spawn(self.environment.runner.quit)
        gevent.event.Event().wait()  # locust would replace a user that stopped

    def post(self, route):
        body = self.bodies[route]
        with self.client.post(route, body, headers=self.headers, catch_response=True) as reply:
            if reply.status_code != 200:
                reply.failure(f"HTTP {reply.status_code}")
                return
            found = np.load(io.BytesIO(reply.content))
            estimates = route in ("/estimate", "/receive")
            if estimates and not np.mean(abs(found["h"] - self.sent.h) ** 2) < WORST_NMSE:
                reply.failure("wrong channel")
            if route in self.bits:
                bits = np.unpackbits(found["packed_bits"])
                if np.mean(bits != self.bits[route].ravel()) > WORST_BER:
                    reply.failure("wrong bits")
            if route == "/uplink":
                blocks = [block.tobytes() for block in found["transport_blocks"]]
                if blocks != [grant.block for grant in self.scheduled.grants]:
                    reply.failure("wrong transport blocks")

    @tag("pilot", "flat")
    @task(1)
    def pilot(self):
        model = self.environment.parsed_options.model
        self.client.get(f"/pilot?model={model}", headers=self.headers)

    @tag("estimate", "flat")
    @task(3)
    def estimate(self):
        self.post("/estimate")

    @tag("detect", "flat")
    @task(3)
    def detect(self):
        self.post("/detect")

    @tag("receive", "flat")
    @task(3)
    def receive(self):
        self.post("/receive")

    @tag("troubled")
    @task(1)
    def troubled(self):
        self.post(TROUBLED)

    @tag("ofdm", "wideband")
    @task(1)
    def ofdm(self):
        self.post("/ofdm")

    @tag("pusch", "wideband")
    @task(1)
    def pusch(self):
        self.post("/pusch")

    @tag("uplink", "wideband")
    @task(1)
    def uplink(self):
        self.post("/uplink")
