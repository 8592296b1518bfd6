"""Compiling is a purchase: small work never makes it, long work does, and the change loses nothing."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg.krylov.iteration import Iteration
from gpucg.nonlinear.problems import Problems
from tests.support.problems import DTYPES, differing, neumann, noise, plate, relative_residual, rosenbrock

SMALL_WORK = """
import sys, numpy as np, scipy.sparse, gpucg
from tests.support.problems import *
from benchmarks.small_problems import small_problems

for form, A, B, _ in list(small_problems(seed=5))[:60]:
    assert gpucg.solve((lambda V: A @ V) if form == "function" else A, B).converged
grid = gpucg.gallery.diffusion((22, 22))
for A in grid, plate(40), tree(3000), neumann(30, 30), definite(300), tridiagonal(50_000):
    b = A @ noise((A.shape[0], 2))
    solver = gpucg.Solver(A, recycle=4)
    solver.update(2 * A)
    assert solver.solve(b).converged and gpucg.solve(A, b).converged
    assert gpucg.solve(A, b, M="cholesky").converged
A = grid
for M in None, "jacobi", "block-jacobi", "chebyshev", "fsai", "amg", "nystrom":
    assert gpucg.solve(A, noise((484, 3)), M=M).converged and gpucg.Solver(A, M=M).solve(noise(484)).converged
assert gpucg.solve(differing(A, 10), noise((10, 484, 1))).converged
assert gpucg.solve(np.stack([definite(8)] * 500), noise((500, 8, 1))).converged
assert gpucg.solve(gpucg.gallery.poisson(3), noise((3, 300_000))).converged
assert gpucg.minimize(lambda x: (np.cosh(x).sum(), np.sinh(x)), np.ones(20_000), jac=True).converged
starts = noise((70, 3))
assert gpucg.minimize(lambda x: (np.cosh(x).sum(1), np.sinh(x)), starts, jac=True, batched=True).converged
print(*sorted({"numba", "llvmlite"} & set(sys.modules)))
"""


def modules_loaded_by(code, **environment):
    root = Path(__file__).parents[2]
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=os.environ | environment, cwd=root, text=True).split()


def test_small_work_imports_no_compiler():
    assert modules_loaded_by(SMALL_WORK) == []


def test_portable_in_the_environment_imports_none_for_long_work():
    code = """
import sys, numpy as np, gpucg
A = gpucg.gallery.diffusion((200, 200))
assert gpucg.solve(A, np.ones((40_000, 4))).backend == "cpu/portable"
print(*{"numba", "llvmlite"} & set(sys.modules))
"""
    assert modules_loaded_by(code, GPUCG_KERNELS="portable") == []


def test_environment_says_what_auto_means(monkeypatch):
    def backends(**options):
        solved = gpucg.solve(np.eye(2), np.ones(2), **options)
        return solved.backend, gpucg.minimize(lambda x: (x @ x, 2 * x), np.ones(2), jac=True).backend

    assert backends() == ("cpu/portable", "cpu/portable")
    monkeypatch.setenv("GPUCG_KERNELS", "tuned")
    assert backends() == ("cpu/tuned", "cpu/tuned")
    assert backends(kernels="portable")[0] == "cpu/portable"
    monkeypatch.setenv("GPUCG_KERNELS", "fast")
    with pytest.raises(ValueError, match="GPUCG_KERNELS is 'fast'; use one of"):
        backends()


@pytest.mark.parametrize("M", ["auto", "jacobi", "amg", "cholesky"])
def test_long_work_compiles_and_small_work_still_does_not(M):
    A = gpucg.gallery.diffusion((32, 32, 32))
    result = gpucg.solve(A, noise((32**3, 4)), M=M)
    assert result.backend == "cpu/tuned"
    assert "Nothing was compiled" not in result.explain()
    small = gpucg.solve(gpucg.gallery.diffusion((8, 8, 8)), noise(512), M=M)
    assert (small.backend, small.seconds["compile"]) == ("cpu/portable", 0)
    assert "Nothing was compiled" in small.explain()


def test_each_solve_of_a_solver_pays_its_own_rent():
    solver = gpucg.Solver(plate(30), M="jacobi")
    first = solver.solve(noise(900), rtol=0.5)
    assert solver.solve(noise((900, 16)), rtol=1e-9).backend == "cpu/tuned"
    again = solver.solve(noise(900), rtol=0.5)
    assert again.backend == first.backend == "cpu/portable"
    assert_array_equal(again.x, first.x)


@pytest.fixture
def moves(monkeypatch):
    """Any step costs a twelfth of the price. This lists the steps at which the kernels have changed."""
    steps, move_to = [], Iteration.move_to
    monkeypatch.setattr("gpucg.linear.auto.renting.rent_of_step", lambda *_: 0.0301 / 12)
    monkeypatch.setattr(Iteration, "move_to", lambda *given: steps.append(given[0].steps) or move_to(*given))
    return steps


@pytest.mark.parametrize("method", ["cg", "block", "pipelined"])
def test_change_of_kernels_does_not_restart_the_recurrence(moves, method):
    A, b = gpucg.gallery.diffusion((20, 20)), noise((400, 4))
    options = {"M": "jacobi", "method": method, "history": True, "maxiter": 22, "on_failure": "ignore"}
    result, expected = (gpucg.solve(A, b, kernels=kernels, **options) for kernels in ("auto", "portable"))
    assert (moves, result.backend) == ([12], "cpu/tuned")
    assert_allclose(result.history, expected.history, rtol=1e-6)
    assert_allclose(result.x, expected.x, atol=1e-8)


@pytest.mark.parametrize("seed", range(14))
def test_change_of_kernels_crosses_the_other_features(moves, seed):
    generator = np.random.default_rng(seed)

    def any_of(*choices):
        return choices[generator.integers(len(choices))]

    dtype = any_of(*DTYPES)
    form = any_of("sparse", "singular", "dense", "function", "stack")
    A = (neumann(16, 16) if form == "singular" else gpucg.gallery.diffusion((16, 16))).astype(dtype)
    listed = [matrix.astype(dtype) for matrix in differing(A, 3)] if form == "stack" else [A]
    dense = np.stack([matrix.toarray() for matrix in listed])
    b = (dense @ noise((len(dense), 256, any_of(1, 4)), dtype)).astype(dtype)
    b[0, :, 1:2] = 0  # This column is dropped before the change.
    given = {"dense": dense[0], "function": lambda V: A @ V, "stack": listed}.get(form, A)
    rtol = 1e-5 if dtype in ("float32", "complex64") else 1e-10
    solver = gpucg.Solver(
        given,
        M=None if form == "function" else any_of(None, "jacobi"),
        nullspace=np.ones(256) if form == "singular" else None,
        recycle=0 if form == "stack" else any_of(0, 3),
    )
    solver.update(given)
    options = {
        "rtol": rtol,
        "method": any_of("cg", "pipelined"),
        "callback": any_of(None, lambda state: None),
    }
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda _: solver.solve(b if form == "stack" else b[0], **options), range(2)))
    assert set(moves) == {12}
    for result in results:
        x = result.x.reshape(b.shape)
        assert (
            np.linalg.norm(b - dense.astype(complex) @ x, axis=1) <= 1.01 * rtol * np.linalg.norm(b, axis=1)
        ).all()


@pytest.mark.parametrize("options", [{}, {"method": "lbfgs", "memory": 4}, {"method": "newton-cg"}], ids=str)
def test_minimisation_goes_on_undisturbed_after_its_purchase(monkeypatch, options):
    compiled, compile_rules = [], Problems.compile
    monkeypatch.setattr(
        Problems, "compile", lambda problems: compiled.append(problems) or compile_rules(problems)
    )
    starts = 0.5 * noise((120, 6))
    options |= {"jac": True, "batched": True, "maxiter": 15, "on_failure": "ignore"}
    result = gpucg.minimize(rosenbrock(np), starts, **options)
    assert [problems.are_compiled for problems in compiled] == [True]
    monkeypatch.setenv("GPUCG_KERNELS", "portable")
    expected = gpucg.minimize(rosenbrock(np), starts, **options)
    assert (result.backend, expected.backend) == ("cpu/tuned", "cpu/portable")
    assert np.quantile(abs(result.x - expected.x).max(axis=1), 0.9) < 1e-5


def test_either_index_type_gives_the_same_bits_and_a_huge_index_is_still_refused():
    A = gpucg.gallery.diffusion((12, 12))
    wide = scipy.sparse.csr_array((A.data, A.indices.astype(np.int64), A.indptr.astype(np.int64)), A.shape)
    results = [gpucg.solve(matrix, noise(144), M="jacobi", kernels="tuned") for matrix in (A, wide)]
    assert_array_equal(results[0].x, results[1].x)
    assert relative_residual(wide, noise(144), results[1].x) <= 1e-8
    wide.indices[5] += 2**32
    with pytest.raises(ValueError, match="column index outside"):
        gpucg.solve(wide, noise(144))
