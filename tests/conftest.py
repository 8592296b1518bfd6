import contextlib
import os
from pathlib import Path

import hypothesis
import pytest

import gpucg
from tests import places

hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("quick")

EVERYWHERE = ["portable", "tiny", "tuned", "strict", "double", pytest.param("gpu", marks=pytest.mark.gpu)]


@pytest.fixture(autouse=True)
def _own_environment(monkeypatch):
    monkeypatch.delenv("GPUCG_DEVICE", raising=False)


@pytest.fixture(params=EVERYWHERE)
def place(request):
    """Each kernel set in turn: on NumPy, on a device of array-api-strict, on the CuPy double and on a GPU."""
    with places.opened(request.param) as opened:
        yield opened


@pytest.fixture
def cuda():
    """The CuPy double; its `machine` holds the counts."""
    with places.opened("double") as opened:
        yield opened


@pytest.fixture(scope="session")
def matrices():
    if not os.environ.get("GPUCG_MATRICES"):
        places.missing("GPUCG_MATRICES does not name the folder of test matrices")
    return Path(os.environ["GPUCG_MATRICES"])


@pytest.fixture(scope="session")
def shared_matrix(matrices):
    return lambda name: gpucg.io.read_matrix(matrices / f"{name}.mtx.gz")


with contextlib.suppress(ImportError):
    import matplotlib

    matplotlib.use("Agg")
