"""Estimate a channel and detect with a model's ONNX files, with only NumPy and ONNX Runtime.

python examples/plain_onnxruntime.py models/k4-b1
"""

import os
import sys
from pathlib import Path

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import numpy as np
import onnxruntime

FOLDER = Path(sys.argv[1])
BLOCKS, ANTENNAS, SYMBOLS, SNR_DB = 16, 32, 100, 5.0

rng = np.random.default_rng(0)
pilot = np.load(FOLDER / "pilot-learned.npy")  # complex [K, T]
users = len(pilot)
# One comparator for each antenna's I and Q. None of them is quite at zero.
thresholds = rng.normal(0, 0.3, (ANTENNAS, 2, 1))


def gaussian(*shape):
    return rng.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]


def one_bit_adc(signal):
    """Add noise to complex [B, N, T], and give each sample's bin as bounds [B, N, 2, T]."""
    noisy = signal + gaussian(*signal.shape) * 10 ** (-SNR_DB / 20)
    above = np.stack([noisy.real, noisy.imag], axis=2) > thresholds
    return np.where(above, np.inf, thresholds), np.where(above, thresholds, -np.inf)


def run(graph, **inputs):
    session = onnxruntime.InferenceSession(FOLDER / f"{graph}.onnx")
    return session.run(None, {name: np.asarray(x, np.float32) for name, x in inputs.items()})[0]


h = gaussian(BLOCKS, ANTENNAS, users)
bits = rng.integers(2, size=(BLOCKS, 2 * users, SYMBOLS))  # row 2k is user k's I, and 2k + 1 its Q
symbols = ((1 - 2 * bits[:, 0::2]) + 1j * (1 - 2 * bits[:, 1::2])) / 2**0.5

# The estimator takes a row for each antenna: all its I samples, and then all its Q samples.
q_up, q_low = (bound.reshape(BLOCKS, ANTENNAS, -1) for bound in one_bit_adc(h @ pilot))
rows = run("fbm-cenet-learned", q_up=q_up, q_low=q_low, snr_db=np.full(BLOCKS, SNR_DB))
# Its output has each user's real and imaginary parts side by side.
estimate = rows[:, :, 0::2] + 1j * rows[:, :, 1::2]
print(f"NMSE: {10 * np.log10(np.mean(abs(estimate - h) ** 2)):.1f} dB")

# A detector takes the channel as a real matrix, and two rows for each antenna: I, then Q.
matrix = np.kron(estimate.real, np.eye(2)) + np.kron(estimate.imag, [[0, -1], [1, 0]])
q_up, q_low = (bound.reshape(BLOCKS, 2 * ANTENNAS, -1) for bound in one_bit_adc(h @ symbols))
x = run("fbm-detnet-qpsk", h=matrix, q_up=q_up, q_low=q_low, snr_db=SNR_DB)
print(f"BER: {np.mean((x < 0) != bits):.5f}")
