"""Try each device on small problems, print what a bug report needs, and fill the cache of CPU kernels."""

import argparse
import importlib.metadata
import itertools
import os
import platform
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import gpucg
from gpucg.backends.base import Backend
from gpucg.kernels.cpu.layout import MOST_EXACT_COLUMNS
from gpucg.kernels.cuda.faults import FAULTS

_PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "array-api-compat", "torch", "jax", "mpi4py")
_SETTINGS = ("GPUCG_", "NUMBA_", "OMP_", "CUPY_", "CUDA_VISIBLE_DEVICES")
_SIDE = 20
_COLUMNS = 3
# The first is large enough for single-precision levels and for 32-bit indices, and the second is not.
_CACHED_SHAPES = (260, 260), (_SIDE, _SIDE, _SIDE)
_CACHED_WIDTHS = range(1, MOST_EXACT_COLUMNS + 2)


def run(options: argparse.Namespace) -> int:
    print(f"gpucg {gpucg.__version__} on Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(_versions()))
    for name in sorted(name for name in os.environ if name.startswith(_SETTINGS)):
        print(f"{name}={os.environ[name]}")
    passed = True
    for backend, description in _devices():
        print(f"{backend.place}: {description}")
        for name, problem in _PROBLEMS.items():
            passed &= _report(name, problem, backend)
        if backend.name == "cpu":
            passed &= _report("cache", _fill_cache, backend)
    return 0 if passed else 1


def _versions() -> Iterator[str]:
    for name in _PACKAGES:
        try:
            yield f"{name} {importlib.metadata.version(name)}"
        except importlib.metadata.PackageNotFoundError:
            continue


def _devices() -> Iterator[tuple[Backend, str]]:
    from gpucg.kernels.cpu.runtime.target import processor
    from gpucg.machine import thread_count

    yield gpucg.get_backend("cpu"), f"{platform.machine()} {processor()[0]}, {thread_count()} threads"
    for number in itertools.count():
        try:
            backend = gpucg.get_backend(f"cuda:{number}")
        except RuntimeError as error:
            if number == 0:
                print(f"cuda: not available. {error}")
            return
        yield backend, backend.describe()


def _report(name: str, problem: Callable[[Backend], str], backend: Backend) -> bool:
    start = time.perf_counter()
    try:
        with backend.activate():
            outcome = problem(backend)
        if faults := [fault for (device, _), fault in FAULTS.items() if device == backend]:
            raise ArithmeticError(" ".join(faults))
    except Exception:  # Whatever goes wrong belongs in the report.
        print(f"  {name:<12} FAILED with this error:")
        traceback.print_exc(file=sys.stdout)
        return False
    print(f"  {name:<12} ok {outcome}, {time.perf_counter() - start:.1f} s")
    return True


def _solve(backend: Backend, convert: Callable[[Any], Any], M: str | None = "jacobi") -> str:
    A = gpucg.gallery.diffusion((_SIDE, _SIDE))
    B = np.random.default_rng(0).standard_normal((_SIDE**2, _COLUMNS))
    result = gpucg.solve(convert(A), backend.asarray(B), M=M, kernels="tuned", on_failure="raise")
    residual = np.linalg.norm(B - A @ backend.to_numpy(result.x)) / np.linalg.norm(B)
    if not residual <= 1.01e-8:
        raise ArithmeticError(f"The solve reports success, but SciPy finds a residual of {residual:.1e}.")
    if result.preconditioner != (M or "none"):
        raise ArithmeticError(result.message)
    return f"on {result.backend}: {result.iterations.max()} iterations, residual {residual:.1e}"


def _minimize(backend: Backend) -> str:
    xp = backend.xp
    expected = np.linspace(-1, 1, 50)
    centre = backend.asarray(expected)

    def fun(x: Any) -> tuple[Any, Any]:
        return xp.sum(xp.cosh(x - centre)), xp.sinh(x - centre)

    result = gpucg.minimize(fun, xp.zeros_like(centre), jac=True, on_failure="raise")
    error = np.abs(backend.to_numpy(result.x) - expected).max()
    if not error <= 1e-5:
        raise ArithmeticError(f"The minimisation reports success, but x is off by {error:.1e}.")
    return f"in {result.evaluations} evaluations, error {error:.1e}"


def _fill_cache(backend: Backend) -> str:
    """Grids, meshes and graphs are stored in different formats, and so need different loops."""
    from gpucg.kernels.cpu.runtime.library import cache_folder

    generator = np.random.default_rng(0)
    grids = [gpucg.gallery.diffusion(shape) for shape in _CACHED_SHAPES]
    orders = (generator.permutation(grid.shape[0]) for grid in grids)
    meshes = [grid[order][:, order].sorted_indices() for grid, order in zip(grids, orders, strict=True)]
    kinds = gpucg.preconditioners
    choices = [
        *itertools.product([*grids, *meshes], ("auto", "jacobi", "amg", kinds.AMG(coarsening="aggregation"))),
        *itertools.product(grids, map(kinds.Cholesky, ("nested-dissection", "minimum-degree"))),
        (gpucg.gallery.diffusion((_SIDE**2, 2)), "cholesky"),
        (_star(_SIDE**3), "jacobi"),
    ]
    for A, M in choices:
        solver = gpucg.Solver(A, M=M, kernels="tuned")
        if isinstance(M, kinds.Cholesky):
            solver.inverse_diagonal()
        for width in _CACHED_WIDTHS:
            B = generator.random((A.shape[0], width))
            solver.solve(B, rtol=0, maxiter=2, on_failure="ignore")
            B[:, -1] = 0  # A finished column needs further loops.
            solver.solve(B, rtol=0, maxiter=1, on_failure="ignore")
    return f"with {len(list(cache_folder().glob('*.o')))} compiled loops in {cache_folder()}"


def _star(n: int) -> Any:
    """Its one long row keeps it in CSR."""
    import scipy.sparse

    spokes = scipy.sparse.coo_array((np.ones(n), (np.zeros(n, int), np.arange(n))), (n, n))
    return scipy.sparse.csr_array(n * scipy.sparse.eye_array(n) - spokes - spokes.T)


_PROBLEMS: dict[str, Callable[[Backend], str]] = {
    "sparse": lambda backend: _solve(backend, backend.asarray),
    "multigrid": lambda backend: _solve(backend, backend.asarray, "amg"),
    "cholesky": lambda backend: _solve(backend, backend.asarray, "cholesky"),
    "dense": lambda backend: _solve(backend, lambda A: backend.asarray(A.toarray())),
    "matrix-free": lambda backend: _solve(backend, lambda A: backend.asarray(A).__matmul__, None),
    "minimize": _minimize,
}
