import json
import shutil

import pytest

from fewbit_rx import Receiver
from fewbit_rx.errors import ModelError, SetupError, UnknownModelError
from fewbit_rx.files import atomic_file, atomic_folder
from fewbit_rx.runtime.sessions import CPU_PROVIDER
from fewbit_rx.serving.registry import LOOKS_BEFORE_UNLOADING, Registry
from support import receiver_of


def edit_manifest(folder, **changes):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda f: (f / "refiner.onnx").write_bytes(b"half"), "refiner.onnx does not match"),
        (lambda f: (f / "pilot-dft.npy").unlink(), "cannot read pilot-dft.npy"),
        (lambda f: (f / "weights.npz").unlink(), "cannot read weights.npz"),
        (lambda f: (f / "manifest.json").write_text("{"), "not valid JSON"),
        (lambda f: edit_manifest(f, format_version=3), "upgrade fewbit-rx"),
        (lambda f: edit_manifest(f, bits=2), "version hash"),
        (lambda f: edit_manifest(f, users="many"), "wrong at users"),
    ],
)
def test_a_damaged_model_is_refused_by_name(models, damage, words):
    damage(models / "k4-b1")
    with pytest.raises(ModelError, match=f"'k4-b1' is refused.*{words}"):
        Receiver.load("k4-b1", models)


def test_a_model_loads_by_name_or_by_folder(models):
    version = receiver_of("k4-b1").version
    assert Receiver.load(models / "k4-b1").version == version
    assert Receiver.load("k4-b1", models / "k4-b1").version == version
    with pytest.raises(UnknownModelError, match="the models are k4-b1"):
        Receiver.load("k8-b2", models)


def test_a_missing_provider_is_an_error_not_a_fallback():
    with pytest.raises(SetupError, match=r"'NoSuchProvider' is not in this build.*CPU"):
        Receiver.load(provider="NoSuchProvider")


def test_a_removed_model_goes_after_several_looks(models):
    registry = Registry(models, None, CPU_PROVIDER)
    shutil.rmtree(models / "k4-b1")
    for _ in range(LOOKS_BEFORE_UNLOADING):
        assert registry.get(None).name == "k4-b1"
        registry.refresh()
    with pytest.raises(UnknownModelError):
        registry.get(None)


def test_a_new_worker_serves_the_last_good_copy(models, tmp_path):
    first = Registry(models, None, CPU_PROVIDER, tmp_path / "spares")
    (models / "k4-b1/refiner.onnx").write_bytes(b"half")
    second = Registry(models, None, CPU_PROVIDER, tmp_path / "spares")
    assert second.get(None).version == first.get(None).version
    assert list(second.refused) == ["k4-b1"]


@pytest.mark.parametrize(("atomic", "inner"), [(atomic_file, "."), (atomic_folder, "file")])
def test_an_interrupted_write_leaves_the_old_content(tmp_path, atomic, inner):
    def write(text, interrupted):
        with atomic(tmp_path / "target") as temporary:
            (temporary / inner).write_text(text)
            if interrupted:
                raise KeyboardInterrupt

    write("old", False)
    with pytest.raises(KeyboardInterrupt):
        write("new", True)
    assert (tmp_path / "target" / inner).read_text() == "old"
    assert [path.name for path in tmp_path.iterdir()] == ["target"]
