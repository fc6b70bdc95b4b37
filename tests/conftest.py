import os

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["no_proxy"] = os.environ["NO_PROXY"] = "127.0.0.1,localhost"

import gc
import shutil

import pytest
from hypothesis import HealthCheck, settings

from fewbit_rx.serving.local import local_server
from support import ROOT, connect

LONGEST = (
    "test_reports",
    "test_bench",
    "test_ray",
    "test_packaging",
    "test_own_problem",
    "test_docs",
    "test_operation",
    "test_limits",
)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.stem not in LONGEST)


def pytest_collection_finish():
    """Torch and Sionna bring a million objects, which every full collection would walk."""
    gc.freeze()


@pytest.fixture(scope="session")
def server():
    with local_server() as running:
        yield running


@pytest.fixture(scope="session")
def http(server):
    with connect(server) as client:
        yield client


@pytest.fixture
def models(tmp_path):
    """A folder with a copy of k4-b1, free to damage."""
    shutil.copytree(ROOT / "models/k4-b1", tmp_path / "models/k4-b1")
    return tmp_path / "models"
