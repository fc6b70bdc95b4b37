"""An array file's `thresholds`."""

import numpy as np
import pytest
import scipy.io

from commands import receive
from fewbit_rx.errors import InvalidInputError
from support import ber, receiver_of, uplink

OFFSETS = np.random.default_rng(0).normal(0, 1, (12, 2, 1))
SENT = uplink("k4-b1", 15, antennas=12, symbols=40, thresholds=OFFSETS)
FIELDS = {"y_pilot": SENT.y_pilot, "y_data": SENT.y_data, "model": "k4-b1", "modulation": "qpsk"}
WANTED = receiver_of("k4-b1").receive(SENT.y_pilot, SENT.y_data, thresholds=OFFSETS, outputs="llr")


def test_matlab_drops_their_last_axis():
    scipy.io.savemat("a.mat", {**FIELDS, "thresholds": OFFSETS[..., 0], "step": 7})
    found, warnings = receive("a.mat --plot a.png")
    assert (np.allclose(found["llr"], WANTED.llr, atol=1e-3), warnings) == (True, "")


def test_files_of_one_antenna_have_their_own():
    for antenna, own in enumerate(OFFSETS):
        samples = {name: FIELDS[name][:, antenna] for name in ("y_pilot", "y_data")}
        np.savez(f"{antenna}.npz", **{**FIELDS, **samples}, thresholds=own)
    found, _ = receive(" ".join(f"{antenna}.npz" for antenna in range(12)))
    assert np.allclose(found["llr"], WANTED.llr, atol=1e-3)


def test_a_coarse_adc_in_a_finer_model_is_not_taken_for_another_depth():
    thresholds = [-np.inf] * 3 + [0] + [np.inf] * 3
    sent = uplink("k4-b3", symbols=40, thresholds=thresholds)
    np.savez("a.npz", y_pilot=sent.y_pilot, y_data=sent.y_data, thresholds=thresholds)
    found, warnings = receive("a.npz --model k4-b3 --modulation qpsk")
    assert (ber(found["bits"], sent), warnings) == (0, "")


def test_another_variable_of_that_name_is_ignored_with_a_warning():
    np.savez("a.npz", **FIELDS, thresholds=[0.1, 0.5, 0.9, 0.99])
    assert "variable thresholds was ignored: it is float64 [4]" in receive("a.npz")[1]
    np.savez("a.npz", **FIELDS, thresholds=OFFSETS[:5])
    with pytest.raises(InvalidInputError, match=r"thresholds has shape \[5, 2, 1\]"):
        receive("a.npz")


LEVELS = np.array([-1.9, 0.3, 1.2])


@pytest.mark.parametrize(
    "saved",
    [
        LEVELS[:, None],
        np.tile(LEVELS, (12, 1)).T,
        np.tile(LEVELS, (2, 1)),
        np.r_[-np.inf, LEVELS, np.inf],
    ],
)
def test_thresholds_in_any_shape_that_fits_are_used(saved):
    sent = uplink("k4-b2", 15, antennas=12, symbols=40, thresholds=LEVELS)
    arrays = {"y_pilot": sent.y_pilot, "y_data": sent.y_data}
    scipy.io.savemat("a.mat", FIELDS | arrays | {"model": "k4-b2", "thresholds": saved})
    wanted = receiver_of("k4-b2").receive(**arrays, thresholds=LEVELS, outputs="llr")
    found, warnings = receive("a.mat")
    assert (np.allclose(found["llr"], wanted.llr, atol=0.02), warnings) == (True, "")


@pytest.mark.parametrize("step", [0.3, 4])
def test_signs_are_the_same_at_any_step(step):
    sent = uplink("k4-b1", 5, symbols=40)
    arrays = {"y_pilot": sent.y_pilot, "y_data": sent.y_data}
    np.savez("a.npz", **FIELDS | arrays, step=step)
    found, warnings = receive("a.npz")
    wanted = receiver_of("k4-b1").receive(**arrays, outputs="llr")
    assert (np.allclose(found["llr"], wanted.llr, atol=0.02), warnings) == (True, "")
