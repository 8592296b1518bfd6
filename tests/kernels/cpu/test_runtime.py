"""The compiled CPU kernels among threads, processes, signals and caches."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import gpucg
from gpucg.kernels.cpu.runtime.threads import thread_count
from gpucg.kernels.select import kernels_for
from tests.support.problems import noise

SMALL_SOLVE = (
    "assert gpucg.solve(np.diag(np.arange(1.0, 9)), np.ones(8), kernels='tuned', check=False).converged"
)


@pytest.fixture(autouse=True)
def _two_threads(monkeypatch):
    monkeypatch.setenv("GPUCG_NUM_THREADS", "2")


def python(code, **environment):
    program = f"import sys, numpy as np, gpucg\n{code}"
    return subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | environment,
        check=True,
        capture_output=True,
        text=True,
    ).stdout


def threaded_solve(_=None):
    return gpucg.solve(gpucg.gallery.diffusion((100, 100)), noise((10000, 3)), rtol=1e-3).x


def test_import_and_a_tiny_solve_load_nothing_heavy():
    loaded = python("gpucg.solve([[2, 1], [1, 2]], [1, 1]); print(*sys.modules)").split()
    assert not {"numba", "llvmlite", "scipy", "cupy", "pyamg", "tqdm"} & set(loaded)


def test_cache_spares_the_compiler_and_survives_damage(tmp_path):
    def compiles():
        return python(
            f"{SMALL_SOLVE}; print('numba' in sys.modules)",
            GPUCG_CACHE_DIR=str(tmp_path),
            NUMBA_CPU_NAME="generic",
        )

    assert (compiles(), compiles()) == ("True\n", "False\n")
    next(tmp_path.glob("*dots*.o")).write_bytes(b"damaged")
    assert compiles() == "True\n"


def test_unwritable_cache_still_works(tmp_path, monkeypatch):
    from gpucg.kernels.cpu.runtime import library

    (tmp_path / "file").touch()
    monkeypatch.setenv("GPUCG_CACHE_DIR", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr(library, "_addresses", {})
    monkeypatch.setattr(library, "_fingerprint", lambda: "unseen")
    kernels = kernels_for(gpucg.get_backend("cpu"), "tuned", 0)
    assert kernels.max_abs(kernels.load(np.array([[1.0], [-3.0]]), np.dtype(float))) == 3


def test_threads_solve_at_once():
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(threaded_solve, range(4))), [threaded_solve()] * 4)


def test_threads_share_a_solver(place):
    A, loads = gpucg.gallery.poisson((6, 6)), [place.put(noise(36, seed=seed)) for seed in range(3)]
    solver = gpucg.Solver(place.put(A), M="chebyshev", kernels=place.kernels)
    with ThreadPoolExecutor(3) as pool:
        collective_errors = [place.get(result.x) for result in pool.map(solver.solve, loads)]
    assert_array_equal(collective_errors, [place.get(solver.solve(b).x) for b in loads])


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_worker_solves_after_its_parent(start):
    expected = threaded_solve()
    with multiprocessing.get_context(start).Pool(1) as pool:
        assert_array_equal(pool.apply_async(threaded_solve).get(timeout=120), expected)


def test_thread_count_follows_the_environment(monkeypatch):
    monkeypatch.delenv("GPUCG_NUM_THREADS")
    for name, value in (("OMP_NUM_THREADS", 5), ("NUMBA_NUM_THREADS", 4), ("GPUCG_NUM_THREADS", 3)):
        monkeypatch.setenv(name, str(value))
        assert thread_count() == value
    monkeypatch.setenv("GPUCG_NUM_THREADS", "many")
    with pytest.raises(ValueError, match="GPUCG_NUM_THREADS is 'many'"):
        thread_count()


def test_interrupt_stops_an_endless_solve_and_leaves_the_solver_usable():
    solver, b = gpucg.Solver(gpucg.gallery.poisson(200_000), M=None), np.ones(200_000)
    before = solver.solve(b, maxiter=5, on_failure="ignore")
    timer = threading.Timer(0.5, signal.pthread_kill, [threading.main_thread().ident, signal.SIGINT])
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        solver.solve(b, method="steepest-descent", maxiter=10**12)
    assert_array_equal(solver.solve(b, maxiter=5, on_failure="ignore").x, before.x)


def test_finished_columns_leave_the_product():
    A, widths = gpucg.gallery.poisson(300), []
    b = np.tile(np.sin(np.pi * np.arange(1, 301) / 301)[:, None], 8)  # An eigenvector.
    b[:, 5] = noise(300)
    result = gpucg.solve(lambda V: widths.append(V.shape[1]) or A @ V, b, kernels="tuned")
    assert result.iterations[5] >= 290
    assert widths.count(8) < 15


def test_memory_stays_within_five_blocks_and_a_matrix():
    A, b = gpucg.gallery.diffusion((30, 30, 30)), noise((27000, 16))
    b[:, :3] = 0
    gpucg.solve(A, b, M="jacobi", rtol=1e-2)
    tracemalloc.start()
    gpucg.solve(A, b, M="jacobi", rtol=1e-15, on_failure="ignore")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 5 * b.nbytes + A.data.nbytes + A.indices.nbytes


@pytest.mark.parametrize("threads", ["2", "3", "7"])
@pytest.mark.parametrize("columns", [1, 3])
def test_threads_cover_uneven_rows_exactly_once(monkeypatch, threads, columns):
    monkeypatch.setenv("GPUCG_NUM_THREADS", threads)
    n, backend = 20_011, gpucg.get_backend("cpu")
    lengths = np.repeat([0, 150, 5, 0], [100, 4000, n - 4150, 50])
    rows = np.repeat(np.arange(n), lengths)
    A = scipy.sparse.csr_array((noise(len(rows)), (rows, np.arange(len(rows)) * 7919 % n)), (n, n))
    kernels, v = kernels_for(backend, "tuned", 0), noise((n, columns))
    out = kernels.load(v, v.dtype)
    kernels.multiply(backend.csr_of(A), kernels.load(v, v.dtype), out, rhs=out)
    np.testing.assert_allclose(out.array, v - A @ v, atol=1e-12)
