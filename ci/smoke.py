"""What an installed gpucg must be able to do with its required dependencies alone.

It starts no process, because an emulated Python cannot.
"""

import contextlib
import io
import json
import os
import platform
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

import gpucg
from gpucg.cli import main
from gpucg.kernels.cuda import source
from gpucg.machine import thread_count

GRID = gpucg.gallery.diffusion((150, 150))
LOADS = np.random.default_rng(0).standard_normal((GRID.shape[0], 8))


def assert_solved(A, B, result, preconditioner):
    assert (result.backend, result.preconditioner) == ("cpu/tuned", preconditioner), result
    assert np.linalg.norm(B - A @ result.x) <= 1e-8 * np.linalg.norm(B)


def installation():
    assert not Path(gpucg.__file__).is_relative_to(Path(__file__).parents[1] / "gpucg"), gpucg.__file__
    assert files("gpucg").joinpath("py.typed").is_file()
    assert "__global__" in source.code()


def uncompiled():
    """It must come first. From here on, the checks ask for the compiled kernels."""
    grid = gpucg.gallery.diffusion((40, 40))
    links = scipy.sparse.coo_array((np.ones(1599), (np.arange(1, 1600), np.arange(1599) // 2)), grid.shape)
    tree = scipy.sparse.csr_array(4 * scipy.sparse.eye_array(1600) - links - links.T)
    for A, routines in (grid, "LAPACK"), (grid[:400, :400].toarray(), "LAPACK"), (tree, "SuperLU"):
        solver = gpucg.Solver(A, M="cholesky")
        assert routines in repr(solver), solver
        B = LOADS[: A.shape[0]]
        assert np.linalg.norm(B - A @ solver.solve(B).x) <= 1e-8 * np.linalg.norm(B)
    assert not {"numba", "llvmlite"} & set(sys.modules)
    os.environ["GPUCG_KERNELS"] = "tuned"


def sparse():
    assert_solved(GRID, LOADS, gpucg.solve(GRID, LOADS, M="jacobi"), "jacobi")


def multigrid():
    assert_solved(GRID, LOADS, gpucg.solve(GRID, LOADS, M="amg"), "amg")


def cholesky():
    for M in "cholesky", gpucg.preconditioners.Cholesky("minimum-degree"):
        assert_solved(GRID, LOADS, gpucg.solve(GRID, LOADS, M=M), "cholesky")


def dense():
    A = gpucg.gallery.diffusion((20, 20)).toarray()
    B = LOADS[: len(A)]
    assert_solved(A, B, gpucg.solve(A, B, M="jacobi"), "jacobi")


def matrix_free():
    assert_solved(GRID, LOADS, gpucg.solve(lambda V: GRID @ V, LOADS, M=None), "none")


def threads():
    has_helpers = any(thread.name == "gpucg" for thread in threading.enumerate())
    assert has_helpers or thread_count() == 1
    solver = gpucg.Solver(GRID, M="amg")
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(solver.solve, [LOADS] * 3))
    for result in results:
        assert_solved(GRID, LOADS, result, "amg")
        assert np.array_equal(result.x, results[0].x)


def minimize():
    centre = np.linspace(-1, 1, 20_000)

    def fun(x):
        return np.cosh(x - centre).sum(), np.sinh(x - centre)

    result = gpucg.minimize(fun, np.zeros_like(centre), jac=True, method="lbfgs", on_failure="raise")
    assert np.allclose(result.x, centre, atol=1e-5)
    assert result.backend == "cpu/tuned"


def command():
    with tempfile.TemporaryDirectory() as folder:
        matrix, loads, answer = (str(Path(folder, name)) for name in ("A.mtx", "B.npy", "X.npy"))
        scipy.io.mmwrite(matrix, GRID)
        np.save(loads, LOADS)
        with contextlib.redirect_stdout(io.StringIO()) as report:
            assert main(["solve", matrix, loads, "-M", "amg", "--out", answer, "--json"]) == 0
        assert json.loads(report.getvalue())["backend"] == "cpu/tuned"
        assert np.linalg.norm(LOADS - GRID @ np.load(answer)) <= 1e-8 * np.linalg.norm(LOADS)


packages = ", ".join(f"{name} {version(name)}" for name in ("gpucg", "numpy", "scipy", "numba"))
print(f"{sys.platform} on {platform.machine()}, Python {platform.python_version()}, {packages}")
SOLVES = uncompiled, sparse, multigrid, cholesky, dense, matrix_free
for check in (installation, *SOLVES, threads, minimize, command):
    check()
    print(f"  {check.__name__}: ok", flush=True)
