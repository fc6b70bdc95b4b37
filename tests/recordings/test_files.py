"""Files as people save them: each gives the clean file's LLRs, or a message with the cause."""

import codecs
import gzip
import resource
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io

from commands import as_stream, receive, run, sigmf
from fewbit_rx import pack_codes
from fewbit_rx.errors import FewbitError
from fewbit_rx.phy.adc import default_step, quantize
from fewbit_rx.phy.arrays import complex_normal, from_pairs, to_pairs
from support import ber, cli, receiver_of, uplink

OCTAVE = Path(__file__).with_name("octave")
SENT = uplink("k4-b2", 5, blocks=6, antennas=16, symbols=30)
ARRAYS = {"y_pilot": SENT.y_pilot, "y_data": SENT.y_data}
COMPLEX = {name: from_pairs(codes) for name, codes in ARRAYS.items()}
MODEL = "--model k4-b2 --modulation qpsk"


def assert_clean(line, sent=SENT, model="k4-b2", **options):
    found, messages = receive(line)
    wanted = receiver_of(model).receive(sent.y_pilot, sent.y_data, outputs="llr", **options)
    assert np.allclose(found["llr"], wanted.llr, rtol=1e-4, atol=1e-4)
    return messages


@pytest.mark.parametrize("bits", [1, 3])
@pytest.mark.parametrize("flag", ["", "--requantize"])
@pytest.mark.parametrize(
    ("datatype", "scale"),
    [
        ("ci16_le", lambda y, n: (y - n // 2) * (65536 // n)),
        ("ci8", lambda y, n: (y - n // 2) * (256 // n) + 256 // n // 2),
        ("cu16_le", lambda y, n: y * (4096 // n)),
        ("cf32_le", lambda y, n: (y - n // 2) * 2 / n),
        ("cf32_le", lambda y, n: (2 * y - n + 1) / (n - 1)),
    ],
)
def test_codes_in_any_scale(bits, flag, datatype, scale):
    sent = uplink(model := f"k4-b{bits}", 5, symbols=30)
    meta = sigmf("in", scale(as_stream(sent).astype(int), 2**bits), datatype)
    line = f"{meta} --model {model} --modulation qpsk --data-symbols 30 {flag}"
    assert assert_clean(line, sent, model) == ""


def test_a_weak_signal_in_the_top_bits_and_codes_of_another_depth():
    sent = uplink(
        "k8-b4", 20, symbols=30, h=0.35 * complex_normal(np.random.default_rng(0), 3, 16, 8)
    )
    signed = as_stream(sent).astype(int) - 8
    assert np.ptp(signed) < 15
    flags = "--model k8-b4 --modulation qpsk --data-symbols 30"
    assert_clean(f"{sigmf('in', signed * 4096, 'ci16_le')} {flags}", sent, "k8-b4")
    with pytest.raises(FewbitError, match=r"look like 2-bit codes.*--model, or use --requantize"):
        receive(f"{sigmf('in', as_stream(SENT) * 0.3, 'cf32_le')} {flags} --offset 0")


@pytest.mark.parametrize(
    ("depth", "shift", "datatype"),
    [(12, 0, "cu16_le"), (12, 4, "cu16_le"), (8, 0, "cu8"), (10, 0, "cf32_le")],
)
def test_unsigned_samples_are_centred(depth, shift, datatype):
    rx, sent = receiver_of("k4-b3"), uplink("k4-b3", 10, "16qam", symbols=100)
    analog = np.concatenate([sent.h @ rx.pilot().pilot, sent.h @ sent.symbols], axis=2)
    analog += complex_normal(np.random.default_rng(1), *analog.shape) * 0.1**0.5
    counts = np.floor((1 + to_pairs(analog.mT) / 8) * 2 ** (depth - 1)).clip(0, 2**depth - 1)
    meta = sigmf("in", counts.reshape(-1, 32, 2) * 2**shift, datatype)
    line = f"{meta} --model k4-b3 --modulation 16qam --data-symbols 100"
    with pytest.raises(FewbitError, match="use --requantize"):
        receive(line)
    # Left to itself, the receiver would take a wrong centre for a DC offset, and hide it.
    found, messages = receive(f"{line} --requantize --impairments none")
    assert (ber(found["bits"], sent), messages) == (0, "")
    assert np.mean(abs(found["h"] - sent.h) ** 2) < 0.02


@pytest.mark.parametrize("form", ["text", "hdf5"])
def test_what_octave_wrote(form):
    sample = scipy.io.loadmat(OCTAVE / "sample.mat")
    rx, samples = receiver_of("k4-b2"), (sample["y_pilot"], sample["y_data"])
    blind, told = (rx.receive(*samples, snr_db=snr_db, outputs="llr").llr for snr_db in (None, 10))
    assert np.array_equal(receive(f"{OCTAVE}/plain-{form}.mat --model k4-b2")[0]["llr"], blind)
    line = f"{OCTAVE}/struct-{form}.mat --model k4-b2"
    assert np.array_equal(receive(f"{line} --struct rx")[0]["llr"], told)
    assert np.allclose(receive(f"{line} --struct one")[0]["llr"], blind[1], atol=1e-4)
    with pytest.raises(FewbitError, match="choose one with --struct"):
        receive(line)


def test_octaves_text_after_an_editor_gzip_or_a_cut():
    text, line = (OCTAVE / "plain-text.mat").read_text(), "in.mat --model k4-b2"
    wanted = receive(f"{OCTAVE}/plain-text.mat --model k4-b2")[0]["llr"]
    for content in (text.replace("\n", "\r\n").encode("utf-16"), gzip.compress(text.encode())):
        Path("in.mat").write_bytes(content)
        assert np.array_equal(receive(line)[0]["llr"], wanted)
    for content, words in ((text[:-600].encode(), "truncated"), (b"Octave-1-L\0", "save -v7")):
        Path("in.mat").write_bytes(content)
        with pytest.raises(FewbitError, match=words):
            receive(f"{line} --modulation qpsk")


def save_v73(path, fields):
    hdf5storage.savemat(path, fields, format="7.3", store_python_metadata=False)


def save_hdf5(path, fields):
    with h5py.File(path, "w") as file:
        file.create_group("runs/rx").update(fields["rx"])
        file["modulation"] = fields["modulation"]


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("in.mat", scipy.io.savemat),
        ("in.mat", save_v73),
        ("in.h5", save_hdf5),
        ("in.dat", save_hdf5),
    ],
)
@pytest.mark.parametrize("arrays", [ARRAYS, COMPLEX], ids=["real", "complex"])
def test_variables_inside_a_struct_with_an_empty_snr(name, save, arrays):
    save(name, {"rx": {**arrays, "snr_db": np.empty((0, 0))}, "modulation": "qpsk"})
    assert assert_clean(f"{name} --model k4-b2") == ""


def test_a_struct_array_of_blocks_and_packed_codes():
    blocks = np.empty(6, [("y_pilot", object), ("y_data", object)])
    blocks[:] = list(zip(*COMPLEX.values(), strict=True))
    scipy.io.savemat("in.mat", {"rx": blocks})
    assert_clean(f"in.mat {MODEL}")
    np.savez("in.npz", encoding="packed", **{name: pack_codes(y, 2) for name, y in ARRAYS.items()})
    assert_clean(f"in.npz {MODEL}")


@pytest.mark.parametrize("order", ["NTB", "TNB", "BTN", "NBT", "QTNB", "NTQB"])
def test_axes_in_any_order(order):
    arrays = ARRAYS if "Q" in order else COMPLEX
    places = ["BNTQ".index(letter) for letter in order]
    scipy.io.savemat("in.mat", {name: y.transpose(places) for name, y in arrays.items()})
    assert assert_clean(f"in.mat {MODEL}") == ""
    assert_clean(f"in.mat {MODEL} --axes {order.lower()}")


def test_axes_that_the_samples_do_not_settle():
    sent = uplink("k4-b2", -25, blocks=6, antennas=16, symbols=30)
    np.savez("in.npz", **{n: np.moveaxis(from_pairs(getattr(sent, n)), 0, -1) for n in ARRAYS})
    with pytest.raises(FewbitError, match="--axes BTN or --axes NTB"):
        receive(f"in.npz {MODEL}")


@pytest.mark.parametrize("step", [1e-3, 0.1, 6, 100, -1, np.arange(3), "up"])
def test_an_unrelated_variable_named_step(step):
    scipy.io.savemat("in.mat", {**COMPLEX, "step": step, "bits": 2})
    assert "variable step was ignored" in assert_clean(f"in.mat {MODEL}")


def test_a_true_step_in_the_file_is_used():
    sent, rng = uplink("k4-b3", symbols=30), np.random.default_rng(0)
    step, pilot = 3 * float(default_step(3, 4, 10)), receiver_of("k4-b3").pilot().pilot
    for name, x in (("y_pilot", pilot), ("y_data", sent.symbols)):
        analog = sent.h @ x + complex_normal(rng, 3, 32, x.shape[-1]) * 0.1**0.5
        getattr(sent, name)[:] = quantize(to_pairs(analog), 3, step)
    np.savez("in.npz", y_pilot=sent.y_pilot, y_data=sent.y_data, step=step)
    assert assert_clean("in.npz --model k4-b3 --modulation qpsk", sent, "k4-b3", step=step) == ""


@pytest.mark.parametrize(
    ("name", "rewrite"),
    [
        *((f"p.{suffix}", None) for suffix in ("csv", "npy", "mat", "sigmf")),
        ("p.csv", lambda text: codecs.BOM_UTF8 + text.replace(",", ";").replace(".", ",").encode()),
        ("p.csv", lambda text: f"sent\n\n{text}\n".replace(",", "\t").encode("utf-16")),
        ("p.csv", lambda text: text.partition("\n")[2].encode()),
        ("p.csv", lambda t: "\n".join(",".join(r.split(",")[::-1]) for r in t.split()).encode()),
    ],
)
def test_the_pilot_files_that_our_own_command_writes(name, rewrite):
    run(f"pilot --model k4-b2 --pilot dft --out {name}")
    if rewrite:
        Path(name).write_bytes(rewrite(Path(name).read_text()))
    sent = uplink("k4-b2", 5, symbols=30, pilot=receiver_of("k4-b2").pilot("dft").pilot)
    np.savez("in.npz", y_pilot=sent.y_pilot, y_data=sent.y_data)
    assert assert_clean(f"in.npz {MODEL} --pilot {name}", sent, pilot="dft") == ""


@pytest.mark.parametrize(
    ("row", "named"),
    [("1,n/a", "'n/a' on line 4, column 2"), ("#DIV/0!,1", "'#DIV/0!' on line 4, column 1")],
)
def test_a_bad_cell_in_a_pilot_is_named(row, named):
    Path("p.csv").write_text(f"user0_i,user0_q\n#1,1\n1,0\n{row}\n")
    np.savez("in.npz", **ARRAYS)
    with pytest.raises(FewbitError, match=named):
        receive(f"in.npz {MODEL} --pilot p.csv")


@pytest.mark.parametrize("flag", ["--out", "--plot"])
def test_no_result_overwrites_an_input(flag):
    np.savez("in.npz", **ARRAYS)
    Path("in.png").symlink_to("in.npz")
    target = {"--out": "in.npz", "--plot": "in.png --out out.npz"}[flag]
    with pytest.raises(FewbitError, match=f"{flag} would overwrite the input in.npz"):
        run(f"receive in.npz {MODEL} {flag} {target}")


@pytest.mark.parametrize("name", ["out.npz", "out.mat"])
def test_a_full_disk_names_the_file_and_leaves_the_earlier_one(monkeypatch, name):
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")  # Python would keep a cut .pyc

    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    np.savez("in.npz", **ARRAYS)
    Path(name).write_text("earlier")
    done = cli("receive", "in.npz", *MODEL.split(), "--out", name, status=1, preexec_fn=little_room)
    assert f"cannot write {name}" in done.stderr
    assert Path(name).read_text() == "earlier"
    assert {path.name for path in Path().iterdir()} == {"in.npz", name}
