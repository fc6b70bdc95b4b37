"""Simulated NR slots and OFDM frames for the tests."""

from dataclasses import replace
from functools import cache

import numpy as np

from fewbit_rx import OfdmReceiver
from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.ofdm.inputs import read_frame
from fewbit_rx.ofdm.plan import GridPlan, Layer
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.ofdm.tuning import Tuning
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS
from fewbit_rx.sim import multipath
from fewbit_rx.sim.schedule import simulate_slot

CELL = {"carrier_prbs": 12, "fft_size": 256, "dmrs_ports": [0, 1, 2], "carrier_hz": 3.5e9}
CELL |= {"dmrs_additional_position": 1}
wideband = cache(OfdmReceiver.load)


def send(frame, adc_bits=2, snr_db=8, modulation="16qam", antennas=16, seed=0, bits=None, **paths):
    """What was sent, and its paths. `late` and `offsets`, in spacings, are for each user."""
    rng = np.random.default_rng(seed)
    found = multipath.scattered_paths(rng, frame.users, antennas, frame.guard / 12)
    late, offsets = (np.reshape(paths.pop(name, 0), (-1, 1)) for name in ("late", "offsets"))
    shifts = found.shifts + offsets / frame.fft_size
    shifts = shifts + paths.pop("doppler", 0) / frame.fft_size * rng.uniform(
        -1, 1, (frame.users, 12)
    )
    found = replace(found, delays=found.delays + late, shifts=shifts)
    assert not paths
    link = {"adc_bits": adc_bits, "snr_db": snr_db, "modulation": modulation, "bits": bits}
    return multipath.transmit(rng, frame, found, **link), found


def slot(cell=None, later=0, **link):
    """What was sent, and the fields that receive it."""
    cell = {**CELL, **(cell or {})}
    pusch = read_pusch(**cell)
    sent, _ = send(pusch.frame(later), **link)
    spare = pusch.slot_samples(later) - sent.y.shape[1]
    y = np.pad(sent.y, ((0, 0), (0, spare), (0, 0)), "wrap")
    stated = {"adc_bits": link.get("adc_bits", 2), "modulation": link.get("modulation", "16qam")}
    return replace(sent, y=y), {**cell, **stated}


def lan_layout(users=2, symbols=20, order=np.s_[:]):
    """As in 802.11: two training symbols from each user in turn, then four shared pilot tones."""
    bins = np.delete(np.arange(-26, 27), 26)
    pilot, training = np.zeros((users, 2 * users + symbols, 52), complex), 2 * users
    signs = 1 - 2 * np.random.default_rng(0).integers(2, size=52)
    for user in range(users):
        pilot[user, 2 * user : 2 * user + 2] = signs
    tones = np.isin(bins, (-21, -7, 7, 21))
    pilot[:, training:, tones] = 1
    data_mask = np.outer(np.arange(pilot.shape[1]) >= training, ~tones)
    grid = {
        "subcarriers": bins[order],
        "pilot": pilot[..., order],
        "data_mask": data_mask[:, order],
    }
    return {"fft_size": 64, "cyclic_prefix": [32, 0] * users + [16] * symbols, **grid}


def lan(layout=None, **link):
    layout = layout or lan_layout()
    sent, _ = send(read_frame(**layout), **{"antennas": 8, **link})
    stated = {"adc_bits": link.get("adc_bits", 2), "modulation": link.get("modulation", "16qam")}
    return sent, {**layout, **stated}


def grant(rnti, ports, mcs=9, **keys):
    return {"rnti": rnti, "mcs": mcs, "dmrs_ports": ports, "dmrs_additional_position": 1, **keys}


def scheduled(grants, carrier=None, seed=0, **link):
    """A simulated slot, and the fields that decode it."""
    carrier = {"carrier_prbs": 12, "fft_size": 256, "carrier_hz": 3.5e9, **(carrier or {})}
    link = {"antennas": 16, "adc_bits": 2, "snr_db": 8, **link}
    sent = simulate_slot(np.random.default_rng(seed), carrier, grants, **link)
    adc = {"adc_bits": link["adc_bits"]} if link["adc_bits"] else {"encoding": "linear"}
    return sent, {**carrier, **adc, "grants": grants}


def with_gain_step(step_db, symbol):
    """What spoils a slot's samples [N, S] from that symbol on."""

    def spoil(analog):
        is_late = np.arange(analog.shape[1]) >= symbol * (analog.shape[1] // 14) + 4
        return analog * 10 ** (step_db / 20 * is_late)

    return spoil


def with_burst(over_db, symbol):
    def spoil(analog):
        times = np.arange(analog.shape[1]) / (analog.shape[1] / 14) - symbol
        noise = complex_normal(np.random.default_rng(2), *analog.shape) * analog.std()
        return analog + noise * 10 ** (over_db / 20) * (abs(times - 0.5) < 0.3)

    return spoil


def blocks_of(found):
    return [found.transport_block(row) for row in range(len(found.crc_ok))]


# Each user's resources, modulation and carrier offset. The first has two layers.
MIXED = [
    ({"dmrs_ports": [0, 1], "prbs": 6}, "16qam", 0.03),
    ({"dmrs_ports": [2], "first_prb": 3, "prbs": 6}, "64qam", -0.02),
    ({"dmrs_ports": [0], "first_prb": 9, "mapping_type": "B", "symbol_count": 7}, "qpsk", 0),
    ({"dmrs_ports": [0], "first_prb": 9, "mapping_type": "B", "first_symbol": 7}, "16qam", 0),
    ({"dmrs_ports": [1], "first_prb": 6, "prbs": 3, "transform_precoding": True}, "16qam", 0.01),
]


def mixed_schedule(snr_db, adc_bits):
    """The plan, the codes, and each layer's data symbols."""
    whole, layers, sent, analog = read_pusch(**CELL).frame(), [], [], 0
    for user, (resources, modulation, offset) in enumerate(MIXED):
        pusch = read_pusch(**CELL | resources)
        frame, span = (
            pusch.frame(),
            slice(12 * pusch.first_prb, 12 * (pusch.first_prb + pusch.prbs)),
        )
        own, _ = send(frame, 4, 200, modulation, seed=user, offsets=offset)
        analog += np.pad(own.analog, ((0, 0), (0, whole.end - frame.end)))
        rest = (pusch.first_symbol, 14 - pusch.symbols.stop), (0, 0)
        for pilot, symbols in zip(frame.pilot, own.symbols, strict=True):
            places = (span, np.pad(pilot, rest), np.pad(frame.data_mask, rest))
            layers.append(
                Layer(user, *places, OFDM_CONSTELLATIONS[modulation], pusch.transform_precoding)
            )
            sent.append(symbols)
    analog += complex_normal(np.random.default_rng(9), *analog.shape) * 10 ** (-snr_db / 20)
    plan = GridPlan(256, whole.prefixes, whole.subcarriers, tuple(layers), phases=whole.phases)
    return plan, multipath.digitize(analog, adc_bits), sent


def state_on(plan, grid, distortion):
    """A state of the NumPy steps that has seen grid [N, M, F], in a window 2 samples early."""
    state = GridSteps().allocate(plan, len(grid), None, Tuning())
    state.grid[:], state.distortion[:], state.advance = grid, distortion, 2
    return state
