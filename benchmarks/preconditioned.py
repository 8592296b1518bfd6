"""Time to a true residual of 1e-8, set-up included."""

from functools import partial

import numpy as np
import pyamg
import scipy.linalg

import gpucg
from benchmarks import problems
from benchmarks.harness import PATIENT, geometric_mean, loads, race, report, require_solved, shared_matrices


def _pyamg_loop(build, A, B, /, **options):
    hierarchy = build(A, **options)
    return np.column_stack([hierarchy.solve(b, tol=1e-8, accel="cg", maxiter=2000) for b in B.T])


def _random_loads(A, columns):
    return np.random.default_rng(0).standard_normal((A.shape[0], columns))


def multigrid():
    for shape, name in (((700, 700), "700²"), ((64, 64, 64), "64³")):
        A = gpucg.gallery.diffusion(shape)
        B = _random_loads(A, 16)
        [(seconds, result)] = race(partial(gpucg.solve, A, B), rounds=3)
        builders = pyamg.smoothed_aggregation_solver, pyamg.ruge_stuben_solver
        peer, X = min(
            race(*(partial(_pyamg_loop, build, A, B) for build in builders), rounds=1), key=lambda run: run[0]
        )
        require_solved(A, B, result.x)
        require_solved(A, B, X, 1e-7)
        detail = f"{seconds:.1f} s; chose {result.preconditioner}, {result.iterations.max()} iterations"
        report(f"{name} diffusion, k = 16, defaults, against PyAMG", peer / seconds, 4, detail)


def elasticity():
    A, modes = problems.elasticity()
    B = _random_loads(A, 8)
    [(seconds, result)] = race(partial(gpucg.solve, A, B, M=gpucg.preconditioners.AMG(near_nullspace=modes)))
    peers = (
        partial(_pyamg_loop, pyamg.smoothed_aggregation_solver, matrix, B, B=modes)
        for matrix in (A, A.tobsr((3, 3)))
    )
    peer, X = min(race(*peers, rounds=1), key=lambda run: run[0])
    require_solved(A, B, result.x)
    require_solved(A, B, X, 1e-7)
    detail = f"{seconds:.1f} s, {result.iterations.max()} iterations"
    report(f"elasticity, n = {len(B):,}, k = 8, against PyAMG", peer / seconds, 2, detail)


def choices():
    slowdowns, fsai, matrices = [], [], shared_matrices()
    for A in matrices.values():
        B = loads(A, 8)
        (seconds, result), (jacobi_seconds, jacobi) = race(
            partial(gpucg.solve, A, B), partial(gpucg.solve, A, B, M="jacobi", maxiter=PATIENT), rounds=7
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
    report("shared matrices, defaults: worst time against Jacobi", max(slowdowns), 1.5, at_most=True)
    report("shared matrices, FSAI: iterations against Jacobi", geometric_mean(fsai), 0.5, at_most=True)
    for name in ("bcsstk14", "1138_bus"):
        A = matrices[name]
        B = loads(A, 32)
        runs = (partial(gpucg.solve, A, B, M="jacobi", method=method) for method in ("block", "cg"))
        (seconds, block), (plain_seconds, plain) = race(*runs)
        require_solved(A, B, block.x)
        ratio, detail = (
            block.iterations.max() / plain.iterations.max(),
            f"time {seconds / plain_seconds:.1f}×",
        )
        report(f"{name}, k = 32, block CG: iterations against CG", ratio, 0.333, detail, at_most=True)


def kernel():
    A = problems.rbf_system()
    B = _random_loads(A, 16)
    (seconds, result), (plain_seconds, plain), (direct, X) = race(
        partial(gpucg.solve, A, B, M="nystrom"),
        partial(gpucg.solve, A, B, M=None),
        lambda: scipy.linalg.cho_solve(scipy.linalg.cho_factor(A), B),
        rounds=1,
    )
    for answer in (result.x, plain.x, X):
        require_solved(A, B, answer)
    ratio = result.iterations.max() / plain.iterations.max()
    detail = f"{seconds:.1f} s; no M {plain_seconds:.1f} s; Cholesky {direct:.1f} s"
    report("RBF kernel, n = 8,000, Nyström: iterations against no M", ratio, 0.2, detail, at_most=True)


SECTIONS = [multigrid, elasticity, choices, kernel]
