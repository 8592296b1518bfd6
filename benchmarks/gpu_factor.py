"""What the factor would cost on a GPU: large ones from their plans, and the rest counted on the stand-in."""

import json
import subprocess
import sys

import numpy as np

import gpucg
from benchmarks import hard_workloads
from benchmarks.harness import report, require, require_solved
from tests.support import gpu_costs

FIRST_FACTOR = """
from tests.support import gpu_costs
found = gpu_costs.compilations_of_first_solve("factor")
print([len(found), sum(compilation.uses_cub for compilation in found)])
"""


def _count(work, value, most):
    report(work, value, most, unit="", at_most=True)


def _plans():
    grid = gpucg.gallery.poisson((1000, 1000))
    systems = ("a 1000² plate", grid @ grid, 600), ("a pose graph", hard_workloads.slam()[0], 400)
    for name, A, most in systems:
        analysis = gpu_costs.analysis_for_gpu(A.tocsr().sorted_indices())
        _count(f"{name}: kernels to factorise", len(analysis.plan.schedule.launches), most)
        _count(f"{name}: bytes for each entry", analysis.memory(A.dtype) / analysis.size.entries, 20)


def _memory():
    for name, make in gpu_costs.FACTORISED.items():
        asked, peak, _ = gpu_costs.memory_of_factor(make())
        report(f"{name}: memory asked for, over the peak", asked / peak, 1.25, at_most=True)
        require(asked >= peak, f"{name} took more memory than it asked for")


def _solves(counting):
    put = gpucg.get_backend("cuda").asarray
    for name, dense in ("dense", gpu_costs.kernel_matrix(1500)), ("stack", gpu_costs.dense_stack(500, 32)):
        A, b = put(dense), put(np.ones((*dense.shape[:-1], 1)))
        gpucg.solve(A, b, M="cholesky")  # This one runs the self-tests.
        with gpu_costs.own_pool() as use, counting() as counts:
            x = gpucg.solve(A, b, M="cholesky").x
        require(np.allclose(dense @ x.get(), 1), f"{name} was not solved")
        _count(f"{name}: launches in a solve", counts.launches, 80)
        report(f"{name}: peak with A, over A", 1 + use.peak / A.nbytes, 2.5, at_most=True)


def _later_calls(counting):
    put = gpucg.get_backend("cuda").asarray
    A, b = gpucg.gallery.diffusion((39, 39)), np.ones((39**2, 1))
    solver, doubled = gpucg.Solver(put(A), M="cholesky"), put(2 * A)
    with counting() as counts:
        solver.update(doubled)
    require_solved(2 * A, b, solver.solve(put(b)).x.get())
    _count("launches in an update", counts.launches, 100)
    _count("waits in an update", counts.synchronizations, 20)

    solver, load = gpucg.Solver(put(A), M="amg"), put(b)
    for _ in range(3):
        with counting() as counts:
            solver.solve(load, rtol=1e-2)
    _count("launches beside the graphs in a later multigrid solve", counts.kernel_launches, 8)


def gpu_factor():
    if "cupy_on_cpu" not in sys.modules:
        print("Only the stand-in GPU can count launches and waits: run `make gpu-bench`.")
        return
    from cupy_on_cpu import counting

    _plans()
    _memory()
    _solves(counting)
    _later_calls(counting)
    run = subprocess.run([sys.executable, "-c", FIRST_FACTOR], stdout=subprocess.PIPE, check=True)
    count, with_cub = json.loads(run.stdout)
    _count("compilations in a first factor", count, 40)
    _count("those with CUB", with_cub, 0)


SECTIONS = [gpu_factor]
