"""Each of the OFDM engine's steps, in every instruction set, against its NumPy twin.

Both engines receive the same frame, and all that each step leaves in the state is compared.
"""

from functools import cache

import numpy as np
import pytest

from fewbit_rx import kernels
from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.ofdm import engine
from fewbit_rx.ofdm.inputs import read_frame, read_modulations
from fewbit_rx.ofdm.native import KernelGridSteps
from fewbit_rx.ofdm.plan import Beliefs, SoftSymbols, plan_frame
from fewbit_rx.ofdm.received import ResourceGrid
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.ofdm.tuning import Tuning
from fewbit_rx.phy import block_float
from fewbit_rx.phy.arrays import complex_normal, from_pairs, to_pairs
from fewbit_rx.sim.multipath import Paths, digitize, transmit
from support import distance
from wideband import CELL, lan_layout, mixed_schedule, send, with_burst, with_gain_step

# No two are alike or 1, so that a kernel that takes the wrong one, or none, stands out.
TUNING = Tuning(**dict(zip(Tuning.model_fields, np.linspace(0.7, 1.3, 12), strict=True)))
TUNING = TUNING.model_copy(update={"distortion_colour": 0.2, "llr_tail": 20})
TOLERANCE = 0.005


def nr(adc_bits=2, modulation="16qam", spoil=None, cell=None, **link):
    """The plan, the samples and the ADC's bits."""
    return frame_of(read_pusch(**CELL | (cell or {})).frame(), adc_bits, modulation, spoil, **link)


def frame_of(frame, adc_bits=2, modulation="16qam", spoil=None, **link):
    analog = send(frame, 4, modulation=modulation, **link)[0].analog
    analog = (spoil(analog) if spoil else analog).astype("c8")
    plan = plan_frame(frame, read_modulations(modulation, frame.users))
    return plan, digitize(analog, adc_bits) if adc_bits else to_pairs(analog), adc_bits


def with_strangers(analog):
    rng = np.random.default_rng(1)
    return analog + complex_normal(rng, len(analog), 2) @ complex_normal(rng, 2, analog.shape[1])


def with_tones(analog):
    """A DC offset, a spur among the subcarriers, and one beside them."""
    rng, times = np.random.default_rng(1), np.arange(analog.shape[1])
    waves = np.exp(2j * np.pi / 256 * np.outer([0, 20, 100], times))
    return analog + (complex_normal(rng, len(analog), 3) * [0.4, 0.03, 0.4]) @ waves


def off_frequency(adc_bits):
    """By 1.3 subcarriers, with a DC offset that does not turn."""
    sent, stated = (read_pusch(**CELL, carrier_offset_hz=hertz).frame() for hertz in (0, 39e3))
    analog = send(sent, 4)[0].analog
    analog = (analog * np.exp(2.6j * np.pi / 256 * np.arange(analog.shape[1])) + 0.5).astype("c8")
    plan = plan_frame(stated, read_modulations("16qam", stated.users))
    return plan, digitize(analog, adc_bits) if adc_bits else to_pairs(analog), adc_bits


def as_grid(mantissa_bits=None, dc_offset=0, **link):
    """Of the carrier's 12 PRBs, the users have the middle 6."""
    pusch = read_pusch(**CELL | {"carrier_prbs": 12, "carrier_hz": 0, "first_prb": 3, "prbs": 6})
    plan, samples, _ = frame_of(pusch.frame(), None, **link)
    values = pusch.whole_grid().spectra(from_pairs(samples) + dc_offset)
    if mantissa_bits is None:
        return plan, ResourceGrid(values, pusch.first_bin), None
    mantissas, exponents = block_float.compress(values, mantissa_bits)
    bins = block_float.midpoints(mantissas, exponents), pusch.first_bin
    return plan, ResourceGrid(*bins, block_float.bin_widths(exponents)), None


def with_phase_noise(analog):
    return analog * np.exp(0.012j * np.random.default_rng(1).normal(size=analog.shape[1]).cumsum())


def with_five_paths():
    """Fewer antennas than the basis has dimensions, and most of their directions empty."""
    rng = np.random.default_rng(0)
    frame = read_pusch(**CELL | {"carrier_prbs": 24, "fft_size": 512}).frame()
    paths = Paths(complex_normal(rng, 3, 5, 32), rng.uniform(0, 25, (3, 5)), np.zeros((3, 1)))
    sent = transmit(rng, frame, paths, adc_bits=1, snr_db=10, modulation="64qam")
    return plan_frame(frame, read_modulations("64qam", 3)), sent.y, 1


def odd_layout(fft_size, symbols):
    rng, bins = np.random.default_rng(0), np.arange(-(fft_size // 3), fft_size // 3 + 1)
    mask = np.outer(np.arange(symbols) % 7 > 1, np.ones(len(bins), bool))
    pilot = np.exp(7j * rng.random((2, *mask.shape))) * ~mask
    return read_frame(fft_size, fft_size // 6, bins, pilot, mask)


ONE_USER, EIGHT = {"dmrs_ports": [0]}, {"dmrs_ports": range(8), "dmrs_length": 2}
SCENES = {
    "a common offset": lambda: off_frequency(2),
    "a common offset at full resolution": lambda: off_frequency(None),
    "one bit": lambda: nr(1, "qpsk", snr_db=0),
    "full resolution": lambda: nr(None, "256qam", snr_db=10),
    "1 antenna": lambda: nr(3, antennas=1, snr_db=18, cell=ONE_USER),
    "3 antennas, FFT of 384": lambda: nr(4, antennas=3, snr_db=12, cell={"fft_size": 384}),
    "17 antennas, FFT of 640": lambda: nr(2, "64qam", antennas=17, cell={"fft_size": 640}),
    "48 antennas, 8 users": lambda: nr(antennas=48, snr_db=0, cell=EIGHT),
    "12 users": lambda: nr(
        4,
        antennas=24,
        snr_db=0,
        cell=EIGHT | {"dmrs_ports": range(12), "dmrs_type": 2, "cdm_groups_without_data": 3},
    ),
    "2 bands, FFT of 1536": lambda: nr(
        antennas=4, cell=ONE_USER | {"carrier_prbs": 52, "fft_size": 1536}
    ),
    "five paths": with_five_paths,
    "one PRB": lambda: nr(cell={"prbs": 1, "first_prb": 6}),
    "data beside the DMRS": lambda: nr(cell={"dmrs_ports": [0, 1], "cdm_groups_without_data": 1}),
    "early users": lambda: nr(3, late=-9),
    "offsets and ICI": lambda: nr(4, snr_db=20, offsets=[0.05, -0.03, 0]),
    "a drift": lambda: nr(4, snr_db=20, doppler=0.02),
    "four DMRS": lambda: nr(3, snr_db=15, doppler=0.04, cell={"dmrs_additional_position": 3}),
    "a gain step": lambda: nr(4, snr_db=10, doppler=0.01, spoil=with_gain_step(6, 5)),
    "a burst on a DMRS": lambda: nr(None, snr_db=10, spoil=with_burst(10, 2)),
    "phase noise": lambda: nr(4, snr_db=5, spoil=with_phase_noise),
    "strangers": lambda: nr(4, snr_db=15, spoil=with_strangers),
    "strangers and a drift": lambda: nr(None, snr_db=20, doppler=0.03, spoil=with_strangers),
    "tones": lambda: nr(3, spoil=with_tones),
    "a preamble": lambda: frame_of(read_frame(**lan_layout()), 3, antennas=8, snr_db=15),
    "a prime FFT, 60 symbols": lambda: frame_of(odd_layout(53, 60), antennas=5, snr_db=15),
    "a grid of early users": lambda: as_grid(antennas=5, snr_db=12, late=-9),
    "2-bit mantissas": lambda: as_grid(2, antennas=17, snr_db=10),
    "3-bit mantissas and a DC offset": lambda: as_grid(3, 0.3, antennas=8, snr_db=8),
    "8 bits": lambda: nr(8, "64qam", snr_db=12),
    "a schedule": lambda: (*mixed_schedule(10, 3)[:2], 3),
}
# What each step must set, of the state's fields.
CHANGES = {
    "observe": "grid symbol_powers step distortion",
    "observe_grid": "grid symbol_powers step distortion",
    "synchronize": "phases",
    "fit_pilots": "h noise noise_scale pilot_margin",
    "match": "array_snr",
    "acquire_phases": "phases",
    "follow_phases": "phases",
    "set_sent": "sent",
    "update_channel": "h",
    "dequantize": "grid distortion thermal_noise noise",
    "propagate": "",
    "assess": "",
}


def arrays_in(value):
    if hasattr(value, "noise_var"):  # a variance far below the noise has no digits that matter
        value = tuple(value._replace(variance=value.variance + value.noise_var))
    if isinstance(value, tuple | list):
        return [array for part in value for array in arrays_in(part)]
    if hasattr(value, "by_bin"):
        spans = [span.start + 1 for span, _ in value.interference]
        return arrays_in([value.by_antenna, value.by_symbol, value.by_bin, np.array(spans)])
    return [] if value is None else [np.array(value)]


def trace(steps, scene, threads=1):
    """The arrays that each step has left, by its name, through acquisition and two rounds."""
    (plan, samples, adc_bits), found = scene, []
    is_sent = (plan.data_mask + abs(plan.priors.mean)) > 0

    def keep(name, *values):
        arrays = arrays_in(values)
        found.extend((name, a * is_sent if a.shape == plan.shape else a) for a in arrays)

    def watched(name, step):
        def run(plan, state, *rest):
            result = step(plan, state, *rest)
            keep(name, result, *(getattr(state, field) for field in CHANGES[name].split()))
            return result

        return run

    for name in CHANGES:
        setattr(steps, name, watched(name, getattr(steps, name)))
    state = engine.acquire(steps, plan, samples, adc_bits, TUNING, threads)
    symbols = engine.receive(steps, plan, state, 2)
    keep("channel_moments", steps.channel_moments(plan, state))
    return found, state, symbols


@cache
def twin_trace(name):
    return trace(GridSteps(), SCENES[name]())


def native_steps(instruction_set):
    return KernelGridSteps(kernels.load(instruction_set))


@pytest.mark.parametrize("name", SCENES)
def test_each_step_leaves_what_its_twin_does(instruction_set, name):
    found, wanted = trace(native_steps(instruction_set), SCENES[name]())[0], twin_trace(name)[0]
    for number, ((step, own), (_, twin)) in enumerate(zip(found, wanted, strict=True)):
        assert own.shape == twin.shape, (number, step)
        if step in ("synchronize", "acquire_phases", "follow_phases"):
            own, twin = 1 + 10 * (own - twin), np.ones(own.shape)  # so within 0.0005 radians
        # Slopes may be near 0, where an error is not relative to them.
        least = 1e-3 * own.size**0.5
        error = np.linalg.norm(own - twin) / max(np.linalg.norm(twin), least, 1e-3)
        # The twin's eigenvectors depend on the CPU, and a symbol's variance magnifies that.
        assert error < TOLERANCE * (2 if step in ("propagate", "assess") else 1), (number, step)


def test_the_scenes_take_each_way_through_the_engine():
    states = {name: twin_trace(name)[1] for name in SCENES}
    assert states["early users"].advance > states["one bit"].advance
    assert states["3-bit mantissas and a DC offset"].private.dc_offset is not None
    assert states["offsets and ICI"].ici is not None
    assert [len(states[name].h) for name in ("one bit", "a drift", "four DMRS")] == [1, 3, 4]
    assert np.ptp(states["a gain step"].gains) > 0.5
    assert states["a burst on a DMRS"].noise.by_symbol[2] > 10
    assert states["strangers"].noise.interference
    assert states["tones"].private.dc_offset is not None
    assert states["tones"].noise.by_bin.max() > 1.5
    assert np.diff(states["phase noise"].phases, 2).std() > 0.05


@pytest.mark.parametrize("name", ["2 bands, FFT of 1536", "strangers and a drift", "a schedule"])
def test_threads_change_no_bit(instruction_set, name):
    alone, shared = (trace(native_steps(instruction_set), SCENES[name](), n)[0] for n in (1, 3))
    assert all(np.array_equal(one[1], other[1]) for one, other in zip(alone, shared, strict=True))


@pytest.mark.parametrize("pooling", [None, 0.4])
@pytest.mark.parametrize(
    "name", ["one bit", "full resolution", "one PRB", "data beside the DMRS", "a schedule"]
)
def test_llrs_and_beliefs(instruction_set, name, pooling):
    (plan, samples, adc_bits), (_, twin, symbols) = SCENES[name](), twin_trace(name)
    both = GridSteps(), native_steps(instruction_set)
    states = twin, both[1].allocate(plan, len(samples), adc_bits, TUNING)
    groups = [plan.layers_of(user) for user in np.unique(plan.users)]
    for layers in [*groups, [1, 0]]:
        order = plan.layers[layers[0]].constellation.bits_per_symbol
        shape = (int(plan.data_totals[layers[0]]), len(layers))
        priors = 3 * np.random.default_rng(0).standard_normal((*shape, order), "f4")
        priors[0] *= 1e9
        llrs = np.full((2, *shape, order + 2), np.nan, "f4")
        beliefs = [
            Beliefs(*(SoftSymbols(*map(np.copy, plan.priors)) for _ in "ab")) for _ in states
        ]
        for steps, state, llr, out in zip(both, states, llrs, beliefs, strict=True):
            steps.demap(plan, state, symbols, layers, llr)
            steps.denoise(plan, state, symbols, layers, priors, pooling, out)
        assert np.allclose(*llrs, atol=5e-3)
        for found, wanted in zip(*map(arrays_in, beliefs), strict=True):
            assert np.allclose(found, wanted, atol=2e-3)


@pytest.mark.parametrize("size", [1, 2, 7, 30, 53, 64, 384, 640, 896, 1536, 4096])
def test_the_fft_is_numpys(instruction_set, size):
    fft, values = (
        kernels.load(instruction_set).Fft(size),
        complex_normal(np.random.default_rng(0), 9, size),
    )
    for inverse, wanted in enumerate([np.fft.fft(values), size * np.fft.ifft(values)]):
        fft.transform(found := values.copy(), bool(inverse))
        assert distance(found, wanted) < 1e-6
