"""The rotation that a carrier offset makes."""

import numpy as np

from fewbit_rx.phy.arrays import Array


def phasors(cfo: Array, times: Array) -> Array:
    """exp(2πj·cfo·t): cfo [...] and times [T] to complex64 [..., T]."""
    cycles = cfo[..., None] * times
    angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    found = np.empty(angle.shape, np.complex64)
    found.real, found.imag = np.cos(angle), np.sin(angle)
    return found
