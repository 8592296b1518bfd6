"""The short way through a plain solve tells the same story as the long way, and keeps its guards."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg.linear import solver as entry
from tests.support.problems import definite, noise, relative_residual, tridiagonal

GRID = gpucg.gallery.diffusion((10, 10))
PINNED = GRID + scipy.sparse.diags_array(1e30 * (np.arange(100) < 10))


@pytest.fixture
def ways(monkeypatch):
    """What the shortcut gave, for each solve."""
    seen, attempt = [], entry.solve_quickly

    def watched(*arguments):
        seen.append(type(outcome := attempt(*arguments)).__name__)
        return outcome

    monkeypatch.setattr(entry, "solve_quickly", watched)
    return seen


@pytest.mark.parametrize("kernels", ["auto", "tuned", "portable"])
@pytest.mark.parametrize(
    ("A", "b", "options", "way"),
    [
        (GRID, noise(100), {}, "SolveResult"),
        (GRID, noise((3, 100)).T, {"M": None, "atol": 1e-3}, "SolveResult"),
        (definite(9, complex), noise((9, 1), complex), {}, "SolveResult"),
        (GRID, noise(100), {"maxiter": 7}, "FirstRound"),
        (tridiagonal(400), noise((400, 2)), {"rtol": 1e-14}, "FirstRound"),
        (GRID - 3 * scipy.sparse.eye_array(100), noise(100), {}, "FirstRound"),
        (PINNED, np.where(np.arange(100) < 10, 1e28, 1.0), {}, "FirstRound"),
        (GRID, 1e200 * noise(100), {}, "NoneType"),
        (1e200 * GRID, noise(100), {}, "NoneType"),
        (GRID, np.column_stack([noise(100), np.zeros(100)]), {}, "NoneType"),
        (GRID, np.full(100, np.nan), {}, "NoneType"),
    ],
    ids=range(11),
)
def test_both_ways_agree(ways, monkeypatch, kernels, A, b, options, way):
    short = gpucg.solve(A, b, kernels=kernels, on_failure="ignore", **options)
    assert ways == [way]
    monkeypatch.setattr(entry, "solve_quickly", lambda *_: None)
    long = gpucg.solve(A, b, kernels=kernels, on_failure="ignore", **options)
    for name, value in vars(long).items():
        found = getattr(short, name)
        assert (type(found), np.shape(found)) == (type(value), np.shape(value)), name
        if name == "residual_norm":
            assert_allclose(found, value, rtol=1e-12)
        else:
            assert_array_equal(found, value, strict=True, err_msg=name)


def test_small_solver_replays_compiled_steps_and_results_stay_its_users(ways, monkeypatch):
    solver, loads = gpucg.Solver(GRID), noise((3, 100))
    results = [solver.solve(b) for b in loads[:2]]
    monkeypatch.setattr("gpucg.linear.methods.cg.ConjugateGradients.__init__", None)
    results += [solver.solve(b) for b in (loads[2], loads[0])]
    assert (set(ways), results[0].backend) == ({"SolveResult"}, "cpu/tuned")
    assert (
        max(relative_residual(GRID, b, result.x) for b, result in zip(loads, results, strict=False)) <= 1e-8
    )
    assert_array_equal(results[3].x, results[0].x)
