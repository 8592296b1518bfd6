"""The kernels: Jacobi-preconditioned CG against SciPy's, looped over columns."""

import tracemalloc
from functools import partial

import numpy as np
import scipy.sparse.linalg

import gpucg
from benchmarks import problems
from benchmarks.harness import (
    PATIENT,
    SAMPLED_COLUMNS,
    bandwidth,
    geometric_mean,
    loads,
    race,
    report,
    require,
    require_solved,
    scipy_loop,
    shared_matrices,
)

STEPS = 100


def _per_iteration(work, A, columns, target, least_share=None):
    B, sampled = loads(A, columns), min(columns, SAMPLED_COLUMNS)
    solver = gpucg.Solver(A, M="jacobi")
    ours = partial(solver.solve, B, rtol=0, maxiter=STEPS, on_failure="ignore")
    ours()
    (seconds, result), (peer, X) = race(ours, partial(scipy_loop, A, B[:, :sampled], rtol=0, maxiter=STEPS))
    require((result.iterations == STEPS).all(), "an early stop")
    require(np.linalg.norm(result.x[:, :sampled] - X) < 1e-4 * np.linalg.norm(X), "iterates unlike SciPy's")
    csr_bytes = 12 * A.nnz + 4 * len(B) + 10 * B.nbytes
    share = csr_bytes * STEPS / seconds / bandwidth()
    detail = f"{1e3 * seconds / STEPS:.1f} ms; {share:.0%} of the bandwidth limit for CSR"
    report(f"{work}, k = {columns}, per iteration", peer * columns / sampled / seconds, target, detail)
    if least_share:
        report("  its share of the limit", 100 * share, least_share, unit="%")


def grids():
    report("memory bandwidth", bandwidth() / 1e9, unit="", detail="GB/s")
    _per_iteration("128³ diffusion", gpucg.gallery.diffusion((128,) * 3), 1, 3)
    A = gpucg.gallery.diffusion((64,) * 3)
    for columns in (8, 9, 12, 16, 17, 24, 32, 50, 64):
        _per_iteration("64³ diffusion", A, columns, 6.5)


def unstructured():
    A = problems.unstructured_poisson()
    _per_iteration(work := f"unstructured, n = {A.shape[0]:,}", A, 1, 2, least_share=65)
    _per_iteration(work, A, 16, 4.5)


def shared():
    for columns in (1, 8):
        ratios = []
        for A in shared_matrices().values():
            B, sampled = loads(A, columns), min(columns, SAMPLED_COLUMNS)
            ours = partial(gpucg.solve, A, B, M="jacobi", maxiter=PATIENT)
            theirs = partial(scipy_loop, A, B[:, :sampled], rtol=1e-8, maxiter=PATIENT)
            ours()
            (seconds, result), (peer, _) = race(ours, theirs, rounds=7 if columns == 1 else 2)
            require_solved(A, B, result.x)
            if (peer := peer * columns / sampled) > 5e-3:
                ratios.append(peer / seconds)
        if ratios:
            detail = f"{len(ratios)} matrices, from {min(ratios):.1f}× to {max(ratios):.1f}×"
            report(f"shared matrices, k = {columns}, whole call", geometric_mean(ratios), 3.5, detail)


def small_solver(repeats=200):
    matrices = {f"{shape} diffusion": gpucg.gallery.diffusion(shape) for shape in ((10, 10), (5, 5, 4))}
    matrices |= {name: A for name, A in shared_matrices().items() if 60 <= A.shape[0] <= 160}
    ratios = []
    for name, A in matrices.items():
        b, solver, M = loads(A, 1)[:, 0], gpucg.Solver(A), scipy.sparse.diags_array(1 / A.diagonal())
        (seconds, results), (peer, _) = race(
            partial(_repeat, repeats, partial(solver.solve, b)),
            partial(_repeat, repeats, partial(scipy.sparse.linalg.cg, A, b, M=M, rtol=1e-8)),
            rounds=5,
        )
        require_solved(A, b[:, None], results[-1].x[:, None])
        ratios.append(peer / seconds)
        detail = f"{1e3 * seconds / repeats:.2f} ms, {results[-1].iterations} iterations"
        report(f"a Solver's repeated solve, {name}, n = {len(b)}", ratios[-1], None, detail)
    report("a Solver's repeated solve: geometric mean", geometric_mean(ratios), 2)


def _repeat(count, call):
    return [call() for _ in range(count)]


def mixed():
    A = gpucg.gallery.diffusion((64,) * 3)
    B = np.random.default_rng(0).standard_normal((A.shape[0], 16))
    runs = [partial(gpucg.solve, A, B, M="jacobi", precision=precision) for precision in ("mixed", "full")]
    runs[0]()
    (seconds, result), (full, _), (peer, _) = race(*runs, partial(scipy_loop, A, B, rtol=1e-8), rounds=2)
    require_solved(A, B, result.x)
    report("64³ diffusion, k = 16, mixed precision, to 1e-8", peer / seconds, 8, f"full: {peer / full:.1f}×")


def stack():
    A = problems.dense_stack()
    B = np.random.default_rng(0).standard_normal((*A.shape[:2], 1))

    runs = partial(gpucg.solve, A, B), partial(np.linalg.solve, A, B)
    runs[0]()
    (seconds, result), (peer, X) = race(*runs, rounds=7)
    require_solved(A, B, result.x)
    require_solved(A, B, X)
    report(
        "10,000 dense systems of size 64, against numpy.linalg.solve", peer / seconds, 1.5, f"{seconds:.2f} s"
    )
    for count, n in (100_000, 8), (20_000, 24), (1000, 150):
        roots = np.random.default_rng(0).standard_normal((count, n, n))
        A, B = roots @ roots.mT / n + 0.05 * np.eye(n), roots[:, :, :1].copy()
        (seconds, result), (peer, _) = race(partial(gpucg.solve, A, B), partial(np.linalg.solve, A, B))
        require_solved(A, B, result.x)
        report(f"{count:,} of size {n}", peer / seconds, None, f"{seconds:.2f} s")


def memory():
    for side in (64, 138):
        A = gpucg.gallery.diffusion((side,) * 3)
        B = loads(A, 16)
        gpucg.solve(A, B, M="jacobi", maxiter=1, on_failure="ignore")
        tracemalloc.start()
        result = gpucg.solve(A, B, M="jacobi", rtol=1e-4)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        require_solved(A, B, result.x, 1e-4)
        blocks = (peak - A.data.nbytes - A.indices.nbytes) / B.nbytes
        report(
            f"peak memory at {side}³, k = 16, less one copy of A", blocks, 5, "blocks", unit="", at_most=True
        )


SECTIONS = [grids, unstructured, shared, small_solver, mixed, stack, memory]
