"""Time to a true residual of 1e-8, set-up included."""

from functools import partial

import numpy as np
import pyamg
import scipy.linalg

import gpucg
from benchmarks import problems
from benchmarks.harness import (
    PATIENT,
    SAMPLED_COLUMNS,
    geometric_mean,
    loads,
    race,
    report,
    require_solved,
    shared_matrices,
)


def _pyamg_seconds(build, A, B, /, **options):
    """One set-up, and a solve for each column."""
    sample = B[:, :SAMPLED_COLUMNS]
    [(setup, hierarchy)] = race(partial(build, A, **options), rounds=1)
    one = partial(hierarchy.solve, tol=1e-8, accel="cg", maxiter=2000)
    [(solves, X)] = race(lambda: np.column_stack([one(b) for b in sample.T]), rounds=1)
    require_solved(A, sample, X, 1e-7)
    return setup + solves * B.shape[1] / SAMPLED_COLUMNS


def _random_loads(A, columns):
    return np.random.default_rng(0).standard_normal((A.shape[0], columns))


def multigrid():
    for shape, name in (((700, 700), "700²"), ((64, 64, 64), "64³")):
        A = gpucg.gallery.diffusion(shape)
        B = _random_loads(A, 16)
        [(seconds, result)] = race(partial(gpucg.solve, A, B), rounds=3)
        builders = pyamg.smoothed_aggregation_solver, pyamg.ruge_stuben_solver
        peer = min(_pyamg_seconds(build, A, B) for build in builders)
        require_solved(A, B, result.x)
        detail = f"{seconds:.1f} s; chose {result.preconditioner}, {result.iterations.max()} iterations"
        report(f"{name} diffusion, k = 16, defaults, against PyAMG", peer / seconds, 4, detail)


def elasticity():
    A, modes = problems.elasticity()
    B = _random_loads(A, 8)
    [(seconds, result)] = race(partial(gpucg.solve, A, B, M=gpucg.preconditioners.AMG(near_nullspace=modes)))
    build = pyamg.smoothed_aggregation_solver
    peer = min(_pyamg_seconds(build, matrix, B, B=modes) for matrix in (A, A.tobsr((3, 3))))
    require_solved(A, B, result.x)
    detail = f"{seconds:.1f} s, {result.iterations.max()} iterations"
    report(f"elasticity, n = {len(B):,}, k = 8, against PyAMG", peer / seconds, 2, detail)


def choices():
    slowdowns, fsai, matrices = [], [], shared_matrices()
    for A in matrices.values():
        B = loads(A, 8)
        (seconds, result), (jacobi_seconds, jacobi) = race(
            partial(gpucg.solve, A, B), partial(gpucg.solve, A, B, M="jacobi", maxiter=PATIENT), rounds=3
        )
        require_solved(A, B, result.x)
        if jacobi_seconds > 5e-3:
            slowdowns.append(seconds / jacobi_seconds)
        if A.count_nonzero() > A.shape[0]:
            result = gpucg.solve(A, B, M="fsai")
            require_solved(A, B, result.x)
            fsai.append(result.iterations.mean() / jacobi.iterations.mean())
    if not matrices:
        return
    report("shared matrices, defaults: worst time against Jacobi", max(slowdowns), 1.3, at_most=True)
    report("shared matrices, FSAI: iterations against Jacobi", geometric_mean(fsai), 0.5, at_most=True)


def block():
    matrices = {
        name: A for name, A in shared_matrices().items() if name in ("1138_bus", "bcsstk13", "bcsstk14")
    }
    matrices |= {
        "RBF kernel, n = 2,000": problems.rbf_system(2000),
        "32³ diffusion": gpucg.gallery.diffusion((32,) * 3),
    }
    for name, A in matrices.items():
        B = _random_loads(A, 32)
        runs = (partial(gpucg.solve, A, B, M="jacobi", method=method) for method in ("block", "cg"))
        (seconds, shared), (plain_seconds, plain) = race(*runs)
        require_solved(A, B, shared.x)
        saving = plain.iterations.max() / shared.iterations.max()
        target = 1 if saving > 5 else None  # Where the manual recommends it.
        detail = f"{saving:.1f}× fewer iterations"
        report(f"{name}, k = 32, block CG against CG", plain_seconds / seconds, target, detail)


def kernel():
    A = problems.rbf_system()
    B = _random_loads(A, 16)
    (seconds, result), (direct, X) = race(
        partial(gpucg.solve, A, B, M="nystrom"),
        lambda: scipy.linalg.cho_solve(scipy.linalg.cho_factor(A), B),
        rounds=2,
    )
    for answer in (result.x, X):
        require_solved(A, B, answer)
    detail = f"{seconds:.1f} s, {result.iterations.max()} iterations"
    report("RBF kernel, n = 8,000, k = 16, Nyström against Cholesky", direct / seconds, 1, detail)


SECTIONS = [multigrid, elasticity, choices, block, kernel]
