"""On a GPU: the workloads against CuPy's `cg` and cuDSS, as one table. On the stand-in they are tiny."""

import importlib.util
import sys
from functools import partial

import numpy as np
import scipy.sparse

import gpucg
from benchmarks import workloads
from benchmarks.contenders import RTOL, residual
from benchmarks.harness import geometric_mean, race, report, require
from tests.support.sectors import product_loads

MAXITER = 20_000
SAMPLED_COLUMNS = 2
HEADINGS = (
    "system",
    "rows",
    "k",
    "gpucg chose",
    "default",
    "second",
    "Jacobi",
    "cuDSS",
    "CuPy",
    "CuPy / default",
)
WIDTHS = 13, 7, 2, 26, 8, 8, 8, 8, 9, 14
LEGEND = """
Seconds to a true residual of 1e-8, with A and b on the device and x brought to the host. "default" is solve
with its set-up, and "second" a Solver's later solve. CuPy's cg has Jacobi, and is timed on two columns and
scaled up. cuDSS orders, factorises and solves, if it is installed.
A > marks a time after which the residual was still over 1e-7."""


def _is_standin():
    return "cupy_on_cpu" in sys.modules


def _print_row(*cells):
    print(
        "|",
        " | ".join(f"{cell:>{width}}" for cell, width in zip(cells, WIDTHS, strict=True)),
        "|",
        flush=True,
    )


def _has_cudss():
    """CuPy brings nvmath-python from 14.3 on, but not the library that it calls."""
    from cuda import pathfinder

    if _is_standin() or importlib.util.find_spec("nvmath") is None:
        return False
    try:
        pathfinder.load_nvidia_dynamic_lib("cudss")
    except pathfinder.DynamicLibNotFoundError:
        return False
    return True


def _cudss(A, B):
    """It takes only right-hand sides that are stored by columns."""
    from nvmath.sparse.advanced import DirectSolverMatrixType, direct_solver

    return direct_solver(A, B.copy(order="F"), options={"sparse_system_type": DirectSolverMatrixType.SPD})


def _race(backend, host_A, host_B, rounds):
    """What the default chose; and for each contender, its seconds and its worst residual."""
    from cupyx.scipy.sparse.linalg import cg

    A, B, M = map(backend.asarray, (host_A, host_B, scipy.sparse.diags_array(1 / host_A.diagonal())))
    options = {"rtol": RTOL, "maxiter": MAXITER, "on_failure": "ignore"}
    solver = gpucg.Solver(A)
    solver.solve(B, **options)
    first = gpucg.solve(A, B, **options)  # This one compiles.

    def cupy():
        columns = (B[:, column].copy() for column in range(min(B.shape[1], SAMPLED_COLUMNS)))
        return backend.xp.stack([cg(A, b, M=M, rtol=RTOL, maxiter=MAXITER)[0] for b in columns], axis=1)

    contenders = (
        lambda: gpucg.solve(A, B, **options).x,
        lambda: solver.solve(B, **options).x,
        lambda: gpucg.solve(A, B, M="jacobi", **options).x,
        *([partial(_cudss, A, B)] if _has_cudss() else []),
        cupy,
    )
    # The copy to the host waits for the device.
    runs = race(*(lambda solve=solve: backend.to_numpy(solve()) for solve in contenders), rounds=rounds)
    widths = [X.shape[1] for _, X in runs]
    return first, [
        (seconds * B.shape[1] / width, residual(host_A, X, host_B[:, :width]))
        for (seconds, X), width in zip(runs, widths, strict=True)
    ]


def gpu():
    backend = gpucg.get_backend()
    if backend.name != "cuda":
        print("There is no GPU, so CuPy is not raced. `make gpu-bench` tries the race on the stand-in.")
        return
    tiny, ratios, faults = _is_standin(), {}, []
    stems = {  # First, since the mesher prints.
        name: workloads.stored(f"tiny_{name}", partial(make, **workloads.TINY[name]))
        if tiny
        else workloads.stored(name)
        for name, make in workloads.WORKLOADS.items()
    }
    print(f"gpucg {gpucg.__version__} on {backend.describe()}")
    print("This is the stand-in GPU: the systems are tiny, and the times mean nothing.\n" * tiny)
    _print_row(*HEADINGS)
    _print_row(*("-" * width for width in WIDTHS))
    for name, stem in stems.items():
        A, B = workloads.load(stem)
        for columns in (1, 3 if tiny else 16):
            result, runs = _race(backend, A, B[:, :columns].copy(), rounds=1 if tiny else 2)
            marks = ["" if left < 10 * RTOL else ">" for _, left in runs]
            times = [f"{mark}{seconds:.3f}" for mark, (seconds, _) in zip(marks, runs, strict=True)]
            if not _has_cudss():
                times.insert(-1, "")
            ratios.setdefault(columns, []).append(ratio := runs[-1][0] / runs[0][0])
            chose = f"{result.preconditioner}, {result.iterations.max()} steps"
            _print_row(name, A.shape[0], columns, chose, *times, f"{marks[-1]}{ratio:.2f}")
            if result.backend != "cuda/tuned" or not all(left <= 1.01 * RTOL for _, left in runs[:2]):
                faults.append(f"{name} on {result.backend}, with residuals {[left for _, left in runs]}")
    for columns, values in ratios.items():
        _print_row("geom. mean", "", columns, *[""] * 6, f"{geometric_mean(values):.2f}")
    print(LEGEND)
    require(not faults, "; ".join(faults))


def sectors():
    if not _is_standin():
        print("Only the stand-in GPU can count sectors: run `make gpu-bench`.")
        return
    for name, size, target in ("layers", {"shape": (20, 20, 60)}, 80), ("heat", {"nodes": 10_000}, None):
        A, _ = workloads.load(workloads.stored(f"small_{name}", partial(workloads.WORKLOADS[name], **size)))
        for columns in (1, 3, 16):
            loads = product_loads(A, columns)
            work = f"{name}, n = {A.shape[0]:,}, k = {columns}: bytes used of sectors loaded"
            report(work, np.floor(100 * loads.efficiency), target, f"up to {loads.widest} bytes a load", "%")


SECTIONS = [gpu, sectors]
