"""Bounds: what fun may see, and what the answer must satisfy."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from tests.support.problems import definite, noise, quadratic, rosenbrock

pytestmark = pytest.mark.slow_on_gpu

METHODS = ["cg", "steepest-descent", "lbfgs", "newton-cg"]
A, B = definite(20, condition=30), 3 * noise(20)
LOWER, UPPER = -abs(noise(20, seed=1)) / 3, abs(noise(20, seed=2)) / 3
UPPER[3], LOWER[5], UPPER[7] = LOWER[3], -np.inf, np.inf


def guarded(fun, lower, upper):
    def inside(x):
        assert ((lower <= x) & (x <= upper)).all()
        return fun(x)

    return inside


def exact_answer():
    x = np.zeros(20)
    for _ in range(2000):
        x = np.clip(x - (A @ x - B) / np.linalg.norm(A, 1), LOWER, UPPER)
    return x


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("given", ["gradient", "values", "hessp", "M"])
def test_finds_the_exact_active_set_from_inside(method, given):
    fun, expected = guarded(quadratic(A, B), LOWER, UPPER), exact_answer()
    options = {"hessp": {"hessp": lambda x, v: A @ v}, "M": {"M": np.linalg.inv(A + np.eye(20))}}.get(
        given, {}
    )
    objective, jac = (lambda x: fun(x)[0], None) if given == "values" else (fun, True)
    result = gpucg.minimize(
        objective, np.full(20, 9.0), jac=jac, bounds=(LOWER, UPPER), method=method, **options
    )
    assert_allclose(result.x, expected, atol=1e-5)
    assert_array_equal(
        (result.x == LOWER) | (result.x == UPPER), np.minimum(expected - LOWER, UPPER - expected) < 1e-9
    )
    assert_allclose(result.grad[LOWER < UPPER], (A @ result.x - B)[LOWER < UPPER], atol=1e-3)
    assert abs(result.grad).max() > 1


@pytest.mark.parametrize("method", ["cg", "lbfgs", "newton-cg"])
def test_each_problem_of_a_batch_has_its_own_bounds(place, method):
    upper = np.array([[0.5, 9], [9, 9], [-1, 9]])
    bounds = None, place.put(upper)
    result = place.minimize(
        rosenbrock(place.xp, 3.0), np.zeros((3, 2)), jac=True, bounds=bounds, method=method, batched=True
    )
    assert result.converged
    assert_allclose(result.x, [[0.5, 0.25], [1, 1], [-1, 1]], atol=1e-4)


@pytest.mark.parametrize("search", ["armijo", "goldstein", "wolfe", "strong-wolfe", "exact"])
def test_every_search_follows_the_bent_line(search):
    result = gpucg.minimize(
        quadratic(A, B), np.zeros(20), jac=True, bounds=(LOWER, UPPER), line_search=search, gtol=1e-5
    )
    assert_allclose(result.x, exact_answer(), atol=1e-4)


def test_search_accepts_a_kink_at_which_the_slope_jumps_over_zero():
    def fun(x):
        return 10 * x[0] + 50 * x[1] ** 2, np.array([10, 100 * x[1]])

    result = gpucg.minimize(
        fun, [5, 0.01], jac=True, bounds=([0, -np.inf], None), maxiter=1, on_failure="ignore"
    )
    assert result.x[0] == 0
    assert result.evaluations < 8


@pytest.mark.parametrize("method", METHODS)
def test_many_bounds_are_met_in_one_step(method):
    slopes = 1 + noise(1000) ** 2
    result = gpucg.minimize(
        lambda x: (slopes @ x, slopes), np.ones(1000), jac=True, bounds=(0, None), method=method
    )
    assert_array_equal(result.x, 0)
    assert result.iterations < 10


@pytest.mark.parametrize("method", METHODS)
def test_bounds_that_are_never_met_change_nothing(method):
    free, bounded = (
        gpucg.minimize(quadratic(A, B), np.zeros(20), jac=True, method=method, bounds=bounds)
        for bounds in (None, scipy.optimize.Bounds(-1e9, 1e9))
    )
    assert_array_equal(bounded.x, free.x)


def test_single_precision_stays_inside_bounds_that_it_cannot_hold():
    fun = guarded(lambda x: (x[0] - x[1], np.float32([1, -1])), np.float64(0.7), np.float64(1.1))
    result = gpucg.minimize(fun, np.ones(2, "f4"), jac=True, bounds=(0.7, 1.1))
    assert_allclose(result.x, [0.7, 1.1], rtol=2e-7)


@pytest.mark.parametrize("limit", range(1, 12, 2))
def test_best_point_under_a_limit_is_inside(limit):
    seen, fun = [], quadratic(A, B)
    result = gpucg.minimize(
        lambda x: seen.append(fun(x)[0]) or fun(x),
        np.zeros(20),
        jac=True,
        bounds=(LOWER, UPPER),
        max_evaluations=limit,
        on_failure="ignore",
    )
    assert result.fun == min(seen) == guarded(fun, LOWER, UPPER)(result.x)[0]
    assert_array_equal(result.grad, fun(result.x)[1])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"bounds": (1, 0)}, ValueError, "leave no room"),
        ({"bounds": (np.nan, 0)}, ValueError, "leave no room"),
        ({"bounds": (np.zeros(3), None)}, ValueError, r"lower bound has shape \(3,\), but x0"),
        ({"bounds": (0, [1, None])}, TypeError, "upper bound is .* inf where"),
        ({"bounds": [(0, 1), (0, 1)]}, ValueError, "SciPy's pair for each variable"),
        ({"bounds": 0}, TypeError, r"pass \(lower, upper\)"),
        ({"bounds": (0, 1), "method": "bfgs"}, ValueError, "takes no bounds; use 'lbfgs'"),
    ],
)
def test_bad_bounds_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        gpucg.minimize(lambda x: 1 / 0, [0.0, 0.0], **options)
