"""Wrong input is refused or diagnosed, and clean input is not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fewbit_rx import OfdmReceiver
from fewbit_rx.errors import InvalidInputError, ModelError
from fewbit_rx.ofdm.tuning import Tuning, read_tunings, tuning_file
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.runtime.diagnoses import IQ_SWAP
from fewbit_rx.runtime.outputs import OFDM_OUTPUTS
from fewbit_rx.sim.multipath import digitize
from fewbit_rx.uplink.diagnoses import NOTHING_SENT
from fewbit_training.wideband.scenes import draw_scene
from wideband import lan, lan_layout, slot, wideband

SLOT = {"slot_number": 4, "cell_id": 77}
LAN, LAN_FIELDS = lan()


@pytest.mark.parametrize(("bits", "snr_db"), [(1, -3), (1, 20), (4, 25)])
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"cell_id": 78}, "DMRS of ports 0, 1, 2 was not found; this slot has that of cell_id=77"),
        ({"slot_number": 5}, "was not found; this slot has that of slot_number=4"),
        ({"dmrs_ports": [0, 1, 3]}, "DMRS of port 3 was not found; port 2 carries it"),
        ({"slot_number": 5, "cell_id": 3}, "no other value of one field fits"),
        ({"dmrs_scrambling_id": 900}, "this slot has that of dmrs_scrambling_id=77"),
        ({"dmrs_type": 2}, "was not found"),
    ],
    ids=str,
)
def test_a_wrong_dmrs_is_named(bits, snr_db, change, words):
    sent, fields = slot(SLOT, adc_bits=bits, snr_db=snr_db, modulation="qpsk")
    (warning,) = wideband().pusch(sent.y, **fields | change).warnings
    assert warning.startswith("pilot: ")
    assert words in warning


def test_a_later_slots_wrong_dmrs_is_judged_by_its_own_number():
    (first, fields), (second, _) = slot(SLOT), slot(SLOT | {"cell_id": 5}, later=1)
    (warning,) = wideband().pusch(np.stack([first.y, second.y]), **fields).warnings
    assert warning.endswith("this slot has that of cell_id=5 (block 1)")


def test_silent_users_are_named_and_the_cell_is_not_blamed():
    sent, fields = slot({"dmrs_ports": [0]}, snr_db=10)
    (warning,) = wideband().pusch(sent.y, **fields | {"dmrs_ports": [0, 2, 3]}).warnings
    assert warning == "pilot: the DMRS of ports 2, 3 was not found; " + NOTHING_SENT


def test_a_wrong_cover_in_time_is_named():
    sent, fields = slot({"dmrs_length": 2}, snr_db=15, offsets=0.005)
    (warning,) = wideband().pusch(sent.y, **fields | {"dmrs_ports": [4, 1, 2]}).warnings
    assert "port 4 was not found; port 0 carries it" in warning


@pytest.mark.parametrize(
    ("spoil", "change", "words"),
    [
        (lambda y: y[..., ::-1], {}, IQ_SWAP.format("the DMRS")),
        (lambda y: np.roll(y, -29, axis=1), {}, "samples early"),
        (lambda y: np.roll(y, 29, axis=1), {}, "samples late"),
        (lambda y: y, {"carrier_hz": 3.5e9 + 7e3}, "when carrier_hz is not"),
        (lambda y: y, {"modulation": "qpsk,64qam,16qam"}, "of user 0 fit 16qam, not qpsk"),
        (lambda y: y, {"modulation": "16qam,64qam,16qam"}, "of user 1 fit 16qam, not 64qam"),
        (lambda y: y // 2 * 2, {}, "depth: the samples use only 4 of the 8 levels"),
    ],
)
def test_other_mishaps_are_named(spoil, change, words):
    sent, fields = slot(adc_bits=3, snr_db=15)
    (warning,) = wideband().pusch(spoil(sent.y), **fields | change).warnings
    assert words in warning


def test_a_frames_wrong_pilot_is_named_with_its_block():
    pilot = LAN_FIELDS["pilot"].copy()
    pilot[1] = pilot[1, :, ::-1]
    other, _ = lan({**lan_layout(), "pilot": pilot})
    (warning,) = wideband().ofdm(np.stack([LAN.y, other.y]), **LAN_FIELDS).warnings
    assert (
        warning == "pilot: the pilot of user 1 was not found; "
        "either nothing was sent, or another pilot (block 1)"
    )


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (LAN.y[..., ::-1], IQ_SWAP.format("the pilot")),
        (np.roll(LAN.y, 28, axis=1), "users 0, 1 was not found; it comes 29 samples late"),
    ],
)
def test_a_frames_mishaps_are_named(y, words):
    """The strongest path is itself a sample late."""
    (warning,) = wideband().ofdm(y, **LAN_FIELDS).warnings
    assert words in warning


def test_clean_frames_get_no_warning_unless_a_user_is_too_weak_to_decode():
    rng = np.random.default_rng(123)
    for index in range(60):
        scene = draw_scene(rng, 1 + index % 4)
        frame = scene.frame
        layout = {"cyclic_prefix": frame.prefixes, "subcarriers": frame.subcarriers}
        layout |= {"fft_size": frame.fft_size, "pilot": frame.pilot, "data_mask": frame.data_mask}
        link = {"adc_bits": scene.adc_bits, "modulation": scene.constellations[0].name}
        found = wideband().ofdm(scene.y, outputs="sinr_db", **layout, **link)
        assert found.warnings == [] or frame.transform_precoding or found.sinr_db.min() < 2


@pytest.mark.parametrize(
    ("change", "field", "words"),
    [
        ({"y": LAN.y[:, :-1]}, "y", "has 1919 samples an antenna; expected 1920"),
        ({"y": LAN.y.swapaxes(0, 1)}, "y", "axis comes first"),
        ({"y": LAN.y[:1]}, "y", "has 1 antennas"),
        ({"y": LAN.y[:, :480, 0], "encoding": "packed"}, "y", "480 bytes an antenna; expected 960"),
        ({"adc_bits": 1}, "y", "a 2-bit ADC, which needs another adc_bits"),
        ({"adc_bits": 4}, "y", "2-bit codes, which need another adc_bits"),
        ({"adc_bits": None}, "adc_bits", "is missing"),
        ({"encoding": "linear"}, "adc_bits", "leave it out"),
        ({"encoding": "linear", "adc_bits": None}, "y", "expects signed samples"),
        ({"y": LAN.analog}, "y", "or sent as encoding=linear"),
        ({"adc_bits": 9}, "adc_bits", "from 1 to 8"),
        ({"cyclic_prefix": [16, 16]}, "cyclic_prefix", "one for each of 24 symbols"),
        ({"cyclic_prefix": -1}, "cyclic_prefix", "from 0 to fft_size"),
        ({"subcarriers": np.arange(52)}, "subcarriers", "signed FFT bins"),
        ({"subcarriers": np.arange(52) // 2}, "subcarriers", "bin 0 twice"),
        ({"subcarriers": np.arange(-20, 20)}, "pilot", "F = 40"),
        ({"pilot": LAN_FIELDS["pilot"] + 1}, "pilot", "where data_mask says"),
        ({"pilot": LAN_FIELDS["pilot"] * [[[1]], [[0]]]}, "pilot", "power 0 for user 1"),
        ({"data_mask": LAN_FIELDS["data_mask"].T}, "data_mask", r"\[24, 52\]"),
        ({"data_mask": LAN_FIELDS["data_mask"] * 2}, "data_mask", "other values"),
        ({"data_mask": LAN_FIELDS["data_mask"] * 0}, "data_mask", "false everywhere"),
        ({"modulation": "qpsk,qpsk,qpsk"}, "modulation", "each of 2 users"),
        ({"snr_db": [1, 2]}, "snr_db", "one a block"),
        ({"snr_db": 1000}, "snr_db", "decibels"),
        ({"rounds": 9}, "rounds", "0 to 8"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(change, field, words):
    with pytest.raises(InvalidInputError, match=words) as caught:
        wideband().ofdm(**{"y": LAN.y, **LAN_FIELDS, **change})
    assert caught.value.field == field


def test_samples_must_fill_the_slot():
    sent, fields = slot()
    with pytest.raises(InvalidInputError, match="y has 3836 samples an antenna; expected 3840"):
        wideband().pusch(sent.y[:, 4:], **fields)


@settings(max_examples=150)
@given(st.data())
def test_any_frame_and_any_codes_give_finite_results(data):
    def draw(*options):
        return data.draw(st.sampled_from(options))

    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    size, symbols, users, bits = draw(2, 7, 32), draw(1, 2, 5, 60), draw(1, 2, 5), draw(1, 2, 4)
    bins = rng.permutation(size)[: draw(2, size // 2 + 1, size)] - size // 2
    mask = rng.random((symbols, len(bins))) < draw(0.1, 0.9)
    mask.flat[:2] = False, True
    pilot = np.exp(1j * draw(0, 7) * rng.random((users, *mask.shape))) * ~mask * draw(0.05, 1, 30)
    prefix = draw(0, 1, size)
    analog = complex_normal(rng, users + draw(0, 6), symbols * (size + prefix))
    analog = draw(
        analog, analog * 0 + 1 + 1j, analog[:1] + 0 * analog, analog * (analog.real > 1.5) + 0.1
    )
    layout = {"fft_size": size, "cyclic_prefix": prefix, "subcarriers": bins}
    options = {"modulation": draw("qpsk", "256qam"), "rounds": draw(0, None, 8)}
    options |= {"snr_db": draw(None, -100, 100), "outputs": OFDM_OUTPUTS, "adc_bits": bits}
    y = digitize(analog, bits)
    if draw(False, False, True):
        y = (
            (analog - 0.2)
            * draw(0, 1e-40, 1, 1e25)
            * (np.arange(len(analog)) != draw(0, 99))[:, None]
        )
        y, options = (
            np.where(y.real.min() < 0, y, -y),
            options | {"encoding": "linear", "adc_bits": None},
        )
    found = wideband().ofdm(y, pilot=pilot, data_mask=mask, **layout, **options)
    assert all(np.isfinite(getattr(found, name)).all() for name in OFDM_OUTPUTS)


@pytest.mark.parametrize("name", Tuning.model_fields)
def test_each_learned_number_is_used_and_a_users_own_file_is_read(name, tmp_path):
    shipped = read_tunings(tuning_file(None))
    value = {"distortion_colour": 50, "later_noise": 1.51}.get(name, 0.51)  # each then binds
    changed = shipped.by_adc_bits[2].model_copy(update={name: value})
    own = shipped.model_copy(update={"by_adc_bits": {**shipped.by_adc_bits, 2: changed}})
    (tmp_path / "ofdm.json").write_text(own.model_dump_json())
    receivers = (OfdmReceiver.load(tmp_path), wideband())
    sent, fields = slot({"dmrs_ports": [0, 1]}, antennas=4, snr_db=15, modulation="64qam")
    if name == "distortion_colour":  # it decides whether a stranger is interference
        fields |= {"dmrs_ports": [0]}
    found, usual = (rx.pusch(sent.y, outputs="llr", **fields) for rx in receivers)
    assert found.version != usual.version
    assert abs(found.llr - usual.llr).max() > 1e-4


@pytest.mark.parametrize(
    "text",
    ["{", "[]", '{"format_version": 3}', '{"by_adc_bits": {"1": {"x": 1}}}', '{"by_adc_bits": {}}'],
)
def test_a_damaged_or_newer_file_is_refused(text, tmp_path):
    (tmp_path / "ofdm.json").write_text(text)
    with pytest.raises(ModelError, match=r"ofdm\.json is refused"):
        OfdmReceiver.load(tmp_path)
