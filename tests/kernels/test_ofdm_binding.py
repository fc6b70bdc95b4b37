"""The OFDM kernels refuse whatever would take them outside their arrays."""

from types import SimpleNamespace

import numpy as np
import pytest

from fewbit_rx import kernels
from fewbit_rx.ofdm import engine, native
from fewbit_rx.ofdm.motion import pilot_modes
from fewbit_rx.ofdm.reference.front_end import adc_tables
from fewbit_rx.ofdm.tuning import Tuning
from wideband import mixed_schedule

CODE = kernels.load()
PLAN, SAMPLES, _ = mixed_schedule(10, 3)
FIELDS = "fft guard usual_advance carrier_offset subcarriers starts times time_basis known_phases"
FIELDS += " pilots data_mask pilot_symbols without_data layers pieces searches"


class Recording(SimpleNamespace):
    """Kernels that give a plan's arguments back."""

    __hash__ = object.__hash__
    Fft, Basis = CODE.Fft, CODE.Basis

    def grid_plan(self, *values):
        return dict(zip(FIELDS.split(), values, strict=True))


def first_with(place, value):
    return lambda rows: [(*rows[0][:place], value, *rows[0][place + 1 :]), *rows[1:]]


@pytest.mark.parametrize(
    ("field", "spoil", "words"),
    [
        ("subcarriers", lambda bins: bins[::-1].copy(), "must ascend"),
        ("subcarriers", lambda bins: 2 * bins, "within one FFT"),
        ("data_mask", lambda mask: mask[1:], "data_mask must have shape"),
        ("pilot_symbols", lambda symbols: [*symbols[1:], 14], "within the grid"),
        ("layers", first_with(0, 3), "within the grid"),
        ("layers", first_with(2, 145), "within the grid"),
        ("layers", first_with(0, 1), "must not overlap"),
        ("layers", first_with(3, -1), "counted from 0"),
        ("layers", first_with(4, 5), "1 to 4"),
        ("pieces", lambda pieces: pieces[1:], "cover each layer"),
        ("pieces", first_with(2, 71), "bases that fit"),
        ("searches", lambda searches: searches[1:], "searched once"),
        ("searches", first_with(3, [[14]]), "within the grid"),
        ("searches", first_with(4, CODE.Fft(8)), "must hold its subcarriers"),
    ],
)
def test_a_plan_that_does_not_fit_together_is_refused(field, spoil, words):
    fields = native._held_plan(PLAN, Recording())
    CODE.grid_plan(**fields)
    with pytest.raises(ValueError, match=words):
        CODE.grid_plan(**fields | {field: spoil(fields[field])})


def test_a_step_on_arrays_that_do_not_fit_is_refused():
    state = engine.acquire(native.KernelGridSteps(CODE), PLAN, SAMPLES, 3, Tuning())
    symbols, kernel = engine.receive(native.KernelGridSteps(CODE), PLAN, state, 0), state.kernel
    window, seen = (PLAN.advances(2), 2, adc_tables(3)), (*symbols[:2], symbols.calibration)
    for call, words in [
        (lambda: kernel.observe(SAMPLES[:, :-3], *window), "within the samples"),
        (lambda: kernel.observe(SAMPLES[1:], *window), r"\[N, S, 2\]"),
        (lambda: kernel.observe(SAMPLES[:, ::-1], *window), "contiguous"),
        (lambda: kernel.observe(SAMPLES.astype("f4"), *window), "uint8 codes"),
        (lambda: kernel.fit_pilots(*pilot_modes(PLAN)[:2], [], 1), "a solver for each piece"),
        (lambda: kernel.add_interference(100, 145, np.ones((16, 1), "c8")), "within the subc"),
        (lambda: kernel.take_step(kernel.terms), "no such term"),
        (lambda: kernel.set_sent(symbols.mean[1:]), "must have shape"),
        (lambda: kernel.demap([6], *seen, 9, np.empty((864, 1, 4), "f4")), "no such layer"),
        (lambda: kernel.demap([0], *seen, 9, np.empty((863, 1, 4), "f4")), "room for each bit"),
        (lambda: kernel.demap([2], *seen, 9, np.empty((864, 1, 4), "f4")), "room for each bit"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_a_view_keeps_its_state_alive():
    state = engine.acquire(native.KernelGridSteps(CODE), PLAN, SAMPLES, 3, Tuning())
    view, wanted = state.grid, state.grid.copy()
    del state
    engine.acquire(native.KernelGridSteps(CODE), PLAN, SAMPLES[::-1], 3, Tuning())
    assert np.array_equal(view, wanted)
