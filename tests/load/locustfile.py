"""Valid traffic for every route. A reply with a wrong channel or wrong bits counts as a failure.

locust -f tests/load/locustfile.py --host http://127.0.0.1:8000 --model k4-b1 --blocks 4
"""

import io
import os
import random

import numpy as np
from locust import FastHttpUser, events, task
from locust.exception import StopUser

from fewbit_rx.phy.uplink import complex_normal, transmit

SNR_DB, ANTENNAS, SYMBOLS = 10.0, 32, 168
WORST_BER, WORST_NMSE = 0.02, 0.25


@events.init_command_line_parser.add_listener
def add_options(parser):
    parser.add_argument("--model", default="k4-b1")
    parser.add_argument("--blocks", type=int, default=4, help="Blocks in a request.")
    parser.add_argument(
        "--rate", type=float, default=10, help="One over the mean pause between requests."
    )


def npz(**fields):
    buffer = io.BytesIO()
    np.savez(buffer, **fields)
    return buffer.getvalue()


class Testbed(FastHttpUser):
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
        self.sent = sent = transmit(
            rng,
            complex_normal(rng, options.blocks, max(ANTENNAS, 2 * model["users"]), model["users"]),
            np.load(io.BytesIO(reply.content))["pilot"],
            adc_bits=model["bits"],
            snr_db=SNR_DB,
            modulation="qpsk",
            data_symbols=SYMBOLS,
        )
        common = {"model": options.model, "version": model["version"], "snr_db": SNR_DB}
        self.bodies = {
            "/estimate": npz(y=sent.y_pilot, **common),
            "/detect": npz(y=sent.y_data, h=sent.h, h_error_var=0, outputs="bits", **common),
            "/receive": npz(y_pilot=sent.y_pilot, y_data=sent.y_data, outputs="bits", **common),
        }

    def post(self, route):
        body, sent = self.bodies[route], self.sent
        with self.client.post(route, body, headers=self.headers, catch_response=True) as reply:
            if reply.status_code != 200:
                reply.failure(f"HTTP {reply.status_code}")
                return
            found = np.load(io.BytesIO(reply.content))
            if route != "/detect" and not np.mean(abs(found["h"] - sent.h) ** 2) < WORST_NMSE:
                reply.failure("wrong channel")
            if route != "/estimate" and np.mean(found["bits"] != sent.bits) > WORST_BER:
                reply.failure("wrong bits")

    @task(1)
    def pilot(self):
        model = self.environment.parsed_options.model
        self.client.get(f"/pilot?model={model}", headers=self.headers)

    @task(3)
    def estimate(self):
        self.post("/estimate")

    @task(3)
    def detect(self):
        self.post("/detect")

    @task(3)
    def receive(self):
        self.post("/receive")
