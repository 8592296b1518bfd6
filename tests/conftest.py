import contextlib
import importlib
import os
import pkgutil
from pathlib import Path

import hypothesis
import pytest

import gpucg
from gpucg.factor.analysis import Analysis
from gpucg.factor.lapack.base import LapackPlan
from tests.support import places

hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("quick")

SELF_TESTS = (
    "gpucg.backends.cupy_reductions.Reductions.test",
    "gpucg.kernels.cuda.entrywise._compare_with_numpy",
    "gpucg.kernels.cuda.fronts_selftest.compare_with_numpy",
    "gpucg.kernels.selftest.compare_with_portable",
    "gpucg.kernels.sparse_selftest.compare_with_reference",
)


@pytest.fixture(params=["portable", "numpy", "tuned", "strict", "gpu"])
def place(request):
    """Each kernel set in turn: the reference, NumPy's, the tuned one, array-api-strict's and a GPU's."""
    with places.opened(request.param) as opened:
        yield opened


@pytest.fixture
def tuned(monkeypatch):
    """The compiled kernels, however small the problem. Processes that the test starts get them too."""
    monkeypatch.setenv("GPUCG_KERNELS", "tuned")


@pytest.fixture
def fronts(tuned, monkeypatch):
    """Every Cholesky factor on the tuned kernels is the multifrontal one."""
    monkeypatch.setattr("gpucg.kernels.cpu.vectors.CpuVectorKernels.calls_lapack", False)


@pytest.fixture
def single_pays(monkeypatch):
    """Call it to settle whether a factor in single precision should save time."""

    def settle(does_pay):
        monkeypatch.setattr(Analysis, "saving_in_single", 1e-9 * does_pay)
        monkeypatch.setattr(LapackPlan, "saving_in_single", 1e-9 * does_pay)

    return settle


@pytest.fixture
def cuda():
    """The real GPU if there is one, and otherwise the stand-in."""
    with places.opened("gpu") as opened:
        yield opened


@pytest.fixture
def counting(cuda, monkeypatch):
    """The stand-in's counters. They leave out the self-tests, which fall to whichever test comes first."""
    places.require_standin()
    counters = importlib.import_module("cupy_on_cpu.counters")

    def uncounted(self_test):
        def run(*arguments):
            before = vars(counters.counts).copy()
            self_test(*arguments)
            vars(counters.counts).update(before)

        return run

    for name in SELF_TESTS:
        monkeypatch.setattr(name, uncounted(pkgutil.resolve_name(name)))
    return counters.counting


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        place = getattr(item, "callspec", None) and item.callspec.params.get("place")
        if place == "gpu" or "cuda" in getattr(item, "fixturenames", ()):
            item.add_marker("gpu")
            if item.get_closest_marker("slow_on_gpu"):
                item.add_marker("slow")
        if item.path.parent.name == "selftests":  # They test the stand-in GPU, and not gpucg.
            item.add_marker("slow")
    if not os.environ.get("GPUCG_TEST_EVERYTHING"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(scope="session")
def matrices():
    """Once the folder is named, nothing that is missing from it is excused."""
    if not os.environ.get("GPUCG_MATRICES"):
        pytest.skip("GPUCG_MATRICES does not name the folder of test matrices; see docs/matrices.md")
    folder = Path(os.environ["GPUCG_MATRICES"])
    assert folder.is_dir(), f"GPUCG_MATRICES names {folder}, which is not a folder."
    return folder


@pytest.fixture(scope="session")
def shared_matrix(matrices):
    return lambda name: gpucg.io.read_matrix(matrices / f"{name}.mtx.gz")


with contextlib.suppress(ImportError):
    import matplotlib

    matplotlib.use("Agg")
