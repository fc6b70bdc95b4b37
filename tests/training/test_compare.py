"""`fewbit-rx compare`, as a command and as a call."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import erfc

from commands import run
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.adc import levels
from fewbit_rx.phy.arrays import complex_normal
from fewbit_training.comparison import compare
from fewbit_training.evaluation import curves
from support import rows_of

MINE = """
import numpy as np
from fewbit_rx.phy.adc import levels

def detect(y, h, **link):
    assert set(link) == {"adc_bits", "step", "snr_db", "modulation", "h_error_var"}
    x = np.linalg.pinv(h) @ (levels(y, link["adc_bits"], link["step"]) @ [1, 1j])
    y[:] = h[:] = 0
    return x

def estimate(y, pilot, adc_bits, step, **link):
    return levels(y, adc_bits, step) @ [1, 1j] @ np.linalg.pinv(pilot)

def broken(y, h, **link):
    return {}["gain"]
"""
SMALL = {"model": "k4-b2", "antennas": 16, "most_blocks": 64}


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(MINE)


def zero_forcing(y, h, adc_bits, step, **link):
    return np.linalg.pinv(h) @ (levels(y, adc_bits, step) @ [1, 1j])


def by_method(rows, column):
    found = {}
    for row in rows:
        found.setdefault(row["method"], []).append(float(row[column] or 0))
    return found


def test_the_command_writes_tables_and_plots_and_prints_what_each_method_needs():
    line = "compare --model k4-b2 --antennas 16 --snr-db -5,0,5 --most-blocks 64 --target 0.01"
    done = run(f"{line} --detectors mine.py:detect,P-DetNet,bzf --estimators mine.py:estimate,ep")
    rows = rows_of(Path("results/ber.csv"))
    ber = by_method(rows, "ber")
    assert [row["snr_db"] for row in rows[::3]] == ["-5", "0", "5"]
    assert ber["mine.py:detect"] == pytest.approx(ber["bzf"], rel=0.25, abs=1e-4)
    assert 0 < sum(ber["P-DetNet"]) < sum(ber["bzf"]) < 0.2  # though mine has spoilt its inputs
    nmse = by_method(rows_of(Path("results/nmse.csv")), "nmse_db")
    assert np.less(nmse["ep"], nmse["mine.py:estimate"]).all()
    (needs,) = (r for r in rows_of(Path("results/summary.csv")) if r["method"] == "P-DetNet")
    assert -5 < float(needs["ci_low"]) < float(needs["snr_db"]) < float(needs["ci_high"]) < 5
    assert f"{float(needs['snr_db']):.1f} (" in done.stdout
    assert "points: 3 of 3" in done.stderr
    assert all(
        Path(f"results/{name}").stat().st_size for name in ("ber.png", "ber.pdf", "nmse.pdf")
    )


def test_one_user_on_a_known_channel_has_the_errors_of_the_textbook():
    """At -6 dB the error of a 4-bit ADC is 1.5% of the noise."""
    link = {"users": 1, "adc_bits": 4, "antennas": 8, "known_channel": True, "snr_db": -6}
    (row,) = compare(detectors=[zero_forcing], errors=8000, **link).tables["ber"]
    gains = np.random.default_rng(0).gamma(8, size=100_000)
    assert row["ber"] == pytest.approx(np.mean(erfc((gains * 10**-0.6 / 2) ** 0.5)) / 2, rel=0.07)
    assert 8000 <= row["errors"] < 9500
    assert row["method"] == "zero_forcing"


def test_a_run_resumes_unless_a_method_has_changed(monkeypatch):
    measured, measure, scale = [], curves.measure, [1.0]
    monkeypatch.setattr(curves, "measure", lambda *a: measured.append(a[2]) or measure(*a))

    def trained(y, h, **link):
        return scale[0] * zero_forcing(y, h, **link)

    options = SMALL | {"detectors": [trained], "modulation": "16qam", "out": "out"}
    first = compare(snr_db=[0], **options)
    assert compare(snr_db="0:5:5", **options).tables["ber"][0] == first.tables["ber"][0]
    assert measured == [0, 5]
    scale[0] = 0.5
    assert compare(snr_db=0, **options).tables["ber"][0]["ber"] > first.tables["ber"][0]["ber"]


def test_a_code_takes_llrs_or_symbols_and_has_a_waterfall():
    def llrs(y, h, **link):
        x = zero_forcing(y, h, **link)
        return 3 * np.stack([x.real, x.imag], axis=-1)

    methods = {"symbols": zero_forcing, "llrs": llrs, "ours": "p-detnet"}
    compare(detectors=methods, code_rate=0.5, snr_db=[-14, 2], out="out", **SMALL)
    assert by_method(rows_of(Path("out/bler.csv")), "bler") == {name: [1, 0] for name in methods}


def test_troubles_reach_the_samples_and_receive_follows_them():
    options = {"snr_db": 5, "data_symbols": 100, "most_blocks": 8, "model": "k4-b2"}
    found = compare(detectors="bmmse,receive", troubles="cfo=0.004,phase_noise=0.5", **options)
    ber = by_method(found.tables["ber"], "ber")
    assert ber["receive"][0] < 0.01 < 0.3 < ber["bmmse"][0]


def test_any_users_pilot_and_channels():
    rng = np.random.default_rng(0)
    np.save("site.npy", complex_normal(rng, 40, 48))
    np.save("pilot.npy", complex_normal(rng, 6, 24))
    link = {"channel": "site.npy", "antennas": 48, "adc_bits": 3, "snr_db": -3, "most_blocks": 4}
    for more, model in (({"users": 6, "pilot": "pilot.npy"}, "k8-b3"), ({"users": 20}, "")):
        (row,) = compare(detectors="ep", **link, **more).tables["ber"]
        assert (row["model"], row["users"], row["channel"]) == (model, more["users"], "measured")
        assert row["ci_high"] < 0.03
    (row,) = compare(detectors="bmmse", pilot="pilot.npy", **link).tables["ber"]
    assert (row["model"], row["users"]) == ("k8-b3", 6)


def test_a_users_names_stay_text_and_llrs_of_the_other_sign_are_named():
    def inverted(y, h, **link):
        x = zero_forcing(y, h, **link)
        return -np.stack([x.real, x.imag], axis=-1)

    found = compare(detectors={"=_$\\bad$": inverted}, snr_db=5, out="out", **SMALL)
    assert rows_of(Path("out/ber.csv"))[0]["method"] == "'=_$\\bad$"
    assert "a positive LLR must favour 0" in str(found)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            {"detectors": "mine.py:broken"},
            r"mine.py:broken raised KeyError in line 15.*detect\(y, h",
        ),
        ({"detectors": "mine.py:estimate"}, r"mine.py:estimate raised ValueError in line 12"),
        (
            {"detectors": [lambda y, h, **_: h]},
            r"gave complex64 \[2, 16, 4\].*here \[2, 4, 32\] or",
        ),
        ({"estimators": [lambda y, p, **_: None]}, r"gave None; expected estimate\(y, pilot"),
        ({"detectors": [lambda y, h, **_: np.full((2, 4, 32, 2), np.nan)]}, "gave NaN"),
        ({"detectors": "mine.py:absent"}, "has no function or class absent"),
        ({"detectors": "other.py:detect"}, "names no file"),
        ({"detectors": "zf"}, "'zf'; expected one of p-detnet"),
        ({"detectors": "bmmse,bmmse"}, "two methods"),
        ({"detectors": "svm"}, "svm cannot run here: svm is for one bit"),
        ({"detectors": "ml", "modulation": "16qam"}, "would try 65536"),
        ({"detectors": "fbm-detnet", "modulation": "64qam"}, "fbm-detnet cannot run here"),
        ({"users": 20, "model": None, "antennas": 32}, "p-detnet cannot run here: no model has 20"),
        ({"users": 5}, "for up to 4 users"),
        ({"antennas": 3}, "antennas is 3, for 4 users"),
        ({"snr_db": "0:10:0"}, "snr_db is '0:10:0'"),
        ({"snr_db": "0:1e9:1"}, "has 201 values"),
        ({"troubles": "cfo=fast"}, "has cfo='fast'"),
        ({"troubles": "drift=1"}, "expected one of cfo"),
        ({"code_rate": 0.9, "data_symbols": 16}, "with their CRC into 32"),
        ({"code_rate": 2}, "expected a share"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(options, words):
    with pytest.raises(InvalidInputError, match=words):
        compare(**SMALL | {"out": "out"} | options)
    assert not Path("out").exists()
