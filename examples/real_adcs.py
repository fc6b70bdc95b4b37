"""Compare the receiver with expectation propagation behind ADCs that are not ideal.

Needs fewbit-rx[training] for the baseline. An optional argument sets the number of blocks.
"""

import sys

import numpy as np

from fewbit_rx import Receiver
from fewbit_rx.phy.adc import default_step
from fewbit_rx.phy.thresholds import uniform_thresholds
from fewbit_rx.sim.flat import complex_normal, transmit
from fewbit_training import baselines

BLOCKS = int(sys.argv[1]) if len(sys.argv) > 1 else 400
SYMBOLS, SNR_DB = 32, 12.0
rng = np.random.default_rng(0)


def at_gain(bits, users, gain_db):
    """The thresholds of a uniform ADC whose gain is so far above gain control's."""
    return uniform_thresholds(bits, default_step(bits, users, SNR_DB) / 10 ** (gain_db / 20))[
        0, 0, 0
    ]


def with_offsets(bits, users, antennas, share):
    """Each comparator is off by a random error, with this share of the input's deviation."""
    errors = rng.normal(0, share * np.sqrt(users / 2), (antennas, 2, 2**bits - 1))
    return np.sort(at_gain(bits, users, 0) + errors)


mixed = np.tile(at_gain(3, 4, 0), (28, 2, 1))
mixed[:20] = [-np.inf, -np.inf, -np.inf, 0, np.inf, np.inf, np.inf]
LINKS = {  # the model, its antennas, and the thresholds
    "gain 12 dB low": ("k8-b4", 40, at_gain(4, 8, -12)),
    "gain 6 dB high": ("k8-b4", 14, at_gain(4, 8, 6)),
    "gain 12 dB high": ("k8-b4", 20, at_gain(4, 8, 12)),
    "comparator offsets of 30%": ("k8-b2", 44, with_offsets(2, 8, 44, 0.3)),
    "one-bit offsets of 60%": ("k4-b1", 96, with_offsets(1, 4, 96, 0.6)),
    "20 antennas with one bit": ("k4-b3", 28, mixed),
}

print("| ADC | model | N | NMSE | claimed | P-DetNet's BER | EP's BER |")
for name, (model, antennas, thresholds) in LINKS.items():
    rx = Receiver.load(model)
    link = {"snr_db": SNR_DB, "thresholds": thresholds, "modulation": "16qam"}
    h = complex_normal(rng, BLOCKS, antennas, rx.users)
    sent = transmit(rng, h, rx.pilot().pilot, adc_bits=rx.bits, data_symbols=SYMBOLS, **link)
    estimate = rx.estimate(sent.y_pilot, snr_db=SNR_DB, thresholds=thresholds)
    link["h_error_var"] = estimate.h_error_var
    ours = rx.detect(sent.y_data, estimate.h, **link).bits
    _, reference = baselines.detect("ep", sent.y_data, estimate.h, adc_bits=rx.bits, **link)
    errors_db = 10 * np.log10([np.mean(abs(estimate.h - h) ** 2), estimate.h_error_var])
    cells = [f"{error:.1f} dB" for error in errors_db]
    cells += [f"{np.mean(bits != sent.bits):.1e}" for bits in (ours, reference)]
    print("|", " | ".join([name, f"`{model}`", str(antennas), *cells]), "|")
