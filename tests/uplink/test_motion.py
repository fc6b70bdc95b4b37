"""Slots in which the channel, the gain or the noise changes, and users that are alike."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j0

from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.coding.native import coding_steps
from fewbit_rx.nr.rules import read_carrier, read_grant
from fewbit_rx.ofdm import engine
from fewbit_rx.ofdm.levels import find_levels
from fewbit_rx.ofdm.motion import pilot_modes, time_basis
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.sim.fading import Fading
from fewbit_rx.sim.multipath import digitize, scattered_paths
from fewbit_rx.sim.schedule import send_grant
from fewbit_rx.uplink.slots import schedule_plan
from support import information, llr_scale
from wideband import grant, scheduled, wideband, with_burst, with_gain_step

FIELDS = {"carrier_prbs": 12, "fft_size": 256, "carrier_hz": 3.5e9}
CARRIER, SLOTS = read_carrier(**FIELDS), 8


def decoded(keys, snr_db, doppler_hz=0, spoil=np.asarray, antennas=4, adc_bits=None, **options):
    """The share of some slots' blocks."""
    right = []
    for seed in range(SLOTS):
        rng = np.random.default_rng(seed)
        sent = send_grant(rng, CARRIER, keys)
        fading = Fading.draw(rng, "TDLB100", doppler_hz, antennas, len(sent.wave))
        analog = fading.propagate(sent.wave, CARRIER.sample_rate)
        analog = spoil(analog + complex_normal(rng, *analog.shape) * 10 ** (-snr_db / 20))
        y = digitize(analog, adc_bits) if adc_bits else analog
        adc = {"adc_bits": adc_bits} if adc_bits else {"encoding": "linear"}
        found = wideband().uplink(y, grants=[keys], explain=False, **adc, **FIELDS, **options)
        right.append(found.transport_block(0) == sent.block)
    return np.mean(right)


def test_the_simulated_channel_has_unit_power_and_jakess_correlation():
    fading = Fading.draw(np.random.default_rng(0), "TDLC300", 1000, 3000, 2)
    h = fading.propagate(np.ones((2, 120), "c8"), 1e5)[:, 20:100]
    assert np.mean(h * h[:, :1].conj(), axis=0) == pytest.approx(
        j0(2 * np.pi * 0.01 * np.arange(80)), abs=0.06
    )


def test_the_modes_interpolate_any_polynomial_of_their_degree():
    keys = grant(1, [0], dmrs_additional_position=3)
    plan = schedule_plan(CARRIER, (Codeword(read_grant(keys, CARRIER)),))
    modes, wanted = pilot_modes(plan), np.polyval([0.01, -0.1, 0.3, 2], plan.times)
    fits = modes.weights[0] @ wanted[plan.pilot_symbols] / len(plan.pilot_symbols)
    assert modes.to_terms[0] @ fits @ time_basis(plan)[0] == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize("rounds", [0, None])
@pytest.mark.parametrize(
    ("keys", "snr_db", "doppler_hz"),
    [
        (grant(1, [0], 25, mcs_table=2, dmrs_additional_position=2), 28, 400),
        (grant(1, [0, 1], 16, dmrs_additional_position=3), 14, 1200),
        (grant(1, [0], 20, dmrs_length=2), 18, 300),
    ],
    ids=["a car", "a train", "double symbols"],
)
def test_a_user_that_moves_decodes_with_and_without_rounds(keys, snr_db, doppler_hz, rounds):
    assert decoded(keys, snr_db, doppler_hz, rounds=rounds) > 0.85


def test_fast_fading_does_not_pass_for_gain_steps_or_bursts(monkeypatch):
    found = []
    monkeypatch.setattr(engine, "find_levels", lambda *given: found.append(find_levels(*given)))
    decoded(grant(1, [0], 9, dmrs_additional_position=3), 14, 1200, antennas=2, rounds=0)
    assert sum(levels is not None for levels in found) <= 1


@pytest.mark.parametrize(
    ("spoil", "mcs", "adc_bits"),
    [
        (with_gain_step(6, 5), 24, None),
        (with_gain_step(-12, 9), 24, None),
        (with_gain_step(-6, 4), 20, 4),
        (with_gain_step(-6, 13), 24, None),
        (with_burst(10, 5), 16, None),
        (with_burst(25, 7), 16, None),
        (with_burst(10, 13), 16, 4),
        (lambda analog: analog * np.linspace(1, 0.7, analog.shape[1]), 26, None),
    ],
    ids=["up", "far down", "down", "at the end", "burst", "on a DMRS", "last", "fading"],
)
@pytest.mark.parametrize("rounds", [0, None])
def test_a_step_or_a_burst_does_not_cost_the_block(spoil, mcs, adc_bits, rounds):
    keys = grant(1, [0], mcs, dmrs_additional_position=2)
    assert decoded(keys, 22, 50, spoil, adc_bits=adc_bits, rounds=rounds) > 0.85


def test_a_burst_too_faint_for_the_power_gets_its_own_noise_in_the_rounds():
    sent, fields = scheduled([grant(1, [0], 27)], antennas=4, snr_db=35, adc_bits=None)
    y, options = with_burst(-12, 5)(sent.analog), {"rounds": 3, "early_stop": False}
    llr = wideband().uplink(y, outputs="llr", **fields, **options).llr.reshape(12, -1)
    sizes = abs(llr).mean(axis=1)
    assert sizes[4] < 0.7 * sizes[[3, 5]].min()


@pytest.mark.parametrize(("adc_bits", "likeness"), [(2, 1), (1, 1), (3, 0.995)])
def test_twins_get_honest_llrs_and_a_true_sinr(adc_bits, likeness):
    rng, grants = np.random.default_rng(0), [grant(1, [0], 16), grant(2, [2], 16)]
    grants = [each | {"mcs": 9} for each in grants] if likeness == 1 else grants
    sent, paths = [send_grant(rng, CARRIER, g) for g in grants], scattered_paths(rng, 2, 16, 0.5)
    gains = np.stack([paths.gains[0], likeness * paths.gains[0]])
    gains[1] += (1 - likeness**2) ** 0.5 * paths.gains[1]
    paths = replace(paths, gains=gains, delays=paths.delays[[0, 0]])
    analog = paths.propagate(
        CARRIER.grid(slice(None), np.arange(1)), np.vstack([s.wave for s in sent])
    )
    y = digitize(analog + complex_normal(rng, *analog.shape) * 10 ** (-15 / 20), adc_bits)
    codeword = Codeword(read_grant(grants[0], CARRIER))
    symbols, name = (
        codeword.constellation.modulate(sent[0].bits).ravel(),
        codeword.constellation.name,
    )
    options = {"adc_bits": adc_bits, **FIELDS}
    cell = {"dmrs_ports": [0, 2], "dmrs_additional_position": 1, "modulation": name}
    for found, bits in [
        (
            wideband().uplink(y, grants=grants, outputs="llr,equalized", explain=False, **options),
            sent[0].bits ^ codeword.scrambling(coding_steps()),
        ),
        (wideband().pusch(y, outputs="llr,equalized,sinr_db", **cell, **options), sent[0].bits),
    ]:
        assert llr_scale(found.llr[0].ravel(), bits.ravel()) > 0.8
        assert information(found.llr[0].ravel(), bits.ravel()) > 0.25
        assert found.sinr_db[0] < 1 - 10 * np.log10(np.mean(abs(found.equalized[0] - symbols) ** 2))


def test_one_channel_copied_to_many_antennas_stays_finite():
    grants = [grant(1, [0]), grant(2, [2])]
    sent, fields = scheduled(grants, antennas=1, adc_bits=None, snr_db=20)
    fields |= {"grants": grants[:1], "explain": False}
    assert np.isfinite(wideband().uplink(sent.y.repeat(32, axis=0), **fields).sinr_db).all()
