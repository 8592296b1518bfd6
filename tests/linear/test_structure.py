"""One path serves every solve. It skips the guards that cannot act, and it alone grants success."""

import ast
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import gpucg
from gpucg.kernels.cpu.runtime.program import Program
from tests.support.problems import noise, relative_residual

pytestmark = pytest.mark.usefixtures("tuned")

GRID = gpucg.gallery.diffusion((10, 10))


def test_one_function_grants_convergence():
    granting = []
    for path in Path(gpucg.__file__).parent.glob("linear/**/*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        comparisons = [node for node in ast.walk(tree) if isinstance(node, ast.Compare)]
        compared = {id(part) for node in comparisons for part in ast.walk(node)}
        for node in ast.walk(tree):
            if getattr(node, "attr", "") == "CONVERGED" and id(node) not in compared:
                granting.append(path.name)
    assert granting == ["solution.py"]


@pytest.fixture
def loops(monkeypatch):
    """The names of the compiled loops that are launched from Python."""
    names = []
    add = Program.add
    monkeypatch.setattr(
        Program, "add", lambda self, name, *a, **k: names.append(name) or add(self, name, *a, **k)
    )
    return names


@pytest.mark.parametrize(
    ("A", "scale", "guard"),
    [
        (GRID, 1.0, None),
        (GRID, 1e200, "vectors.axpby"),
        (scipy.sparse.block_diag([GRID[:99, :99], [[0.0]]], format="csr"), 1.0, "vectors.max_abs"),
    ],
    ids=["plain", "huge b", "empty column"],
)
def test_guards_run_only_where_they_can_act(loops, A, scale, guard):
    solver = gpucg.Solver(A, M="jacobi")
    b = scale * (A @ noise(100))
    for _ in range(3):
        loops.clear()
        result = solver.solve(b)
    assert result.converged
    if guard:
        assert guard in loops
    else:
        assert loops == ["products.sparse"]


def test_small_solver_replays_compiled_steps_and_results_stay_its_users(monkeypatch):
    solver = gpucg.Solver(GRID, M="jacobi")
    loads = noise((3, 100))
    results = [solver.solve(b) for b in loads[:2]]
    monkeypatch.setattr("gpucg.krylov.cg.ConjugateGradients.__init__", None)
    results += [solver.solve(b) for b in (loads[2], loads[0])]
    assert results[0].backend == "cpu/tuned"
    for b, result in zip(loads, results, strict=False):
        assert relative_residual(GRID, b, result.x) <= 1e-8
    assert_array_equal(results[3].x, results[0].x)
    assert not np.shares_memory(results[3].x, results[0].x)
