"""Inputs on which other minimisers fail, and the worked examples, on every array library."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpucg import Status
from gpucg.nonlinear.directions.beta import RULES
from gpucg.nonlinear.directions.choice import METHODS
from tests.support.problems import rosenbrock

pytestmark = pytest.mark.slow_on_gpu

START = [-1.2, 1.0]
FAST_METHODS = [method for method in METHODS if method != "steepest-descent"]


def start_for(method):
    """The valley is slow on the simulated devices, and these cases are about its end."""
    return START if method == "cg" else [0.9, 0.8]


def altered(fun, change):
    return lambda x: change(*fun(x))


@pytest.mark.parametrize("method", FAST_METHODS)
def test_large_constant_does_not_hide_the_minimiser(place, method):
    result = place.minimize(
        altered(rosenbrock(place.xp), lambda f, g: (f + 1e10, g)), start_for(method), jac=True, method=method
    )
    assert result.converged
    assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("search", [None, "armijo"])
def test_negated_gradient_is_diagnosed(place, search):
    result = place.minimize(
        altered(rosenbrock(place.xp), lambda f, g: (f, -g)), START, jac=True, line_search=search
    )
    assert result.status == Status.LINE_SEARCH_FAILED
    assert "gradient seems not to match f" in result.message
    assert_allclose(result.x, START)


@pytest.mark.parametrize("beta", RULES)
def test_morse_potential_with_every_rule(place, beta):
    def morse(x):
        decay = place.xp.exp(-1.5 * (x - 0.5))
        return 2.5 * (1 - decay) ** 2, 7.5 * (1 - decay) * decay

    assert_allclose(place.minimize(morse, [1.0], jac=True, beta=beta).x, 0.5, atol=1e-6)


@pytest.mark.parametrize("search", [None, "armijo"])
@pytest.mark.parametrize("beta", ["hestenes-stiefel", "dai-yuan", "hager-zhang", "dai-kou"])
def test_equal_gradients_give_no_nan(place, beta, search):
    def fun(x):
        with np.errstate(over="ignore"):
            return place.xp.exp(x - 50) - x, place.xp.exp(x - 50) - 1

    assert_allclose(place.minimize(fun, [0.0], jac=True, beta=beta, line_search=search).x, 50, atol=1e-5)


def test_infinite_value_with_zero_gradient(place):
    assert place.minimize(lambda x: (np.inf, 0 * x), [1.0], jac=True).status == Status.NON_FINITE


@pytest.mark.parametrize("method", METHODS)
def test_unbounded_is_found_promptly(place, method):
    result = place.minimize(lambda x: (-x[0], -place.xp.ones_like(x)), [0.0], jac=True, method=method)
    assert result.status == Status.UNBOUNDED
    assert result.evaluations < 30
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize("method", FAST_METHODS)
def test_single_precision_throughout(place, method):
    def fun(x):
        assert x.dtype == place.xp.float32
        return rosenbrock(place.xp)(x)

    result = place.minimize(fun, np.float32(start_for(method)), jac=True, method=method)
    assert result.converged
    assert result.x.dtype == result.grad.dtype == result.fun.dtype == np.float32
    assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize("method", FAST_METHODS)
def test_nan_in_a_batch_fails_only_that_problem(place, method):
    poison = place.put(np.array([1.0, np.nan, 1.0]))
    fun = altered(rosenbrock(place.xp), lambda f, g: (f * poison, g * poison[:, None]))
    result = place.minimize(fun, [[1.02, 1.03], START, [0.98, 0.97]], jac=True, batched=True, method=method)
    assert_array_equal(result.status, [0, Status.NON_FINITE, 0])
    assert_allclose(result.x, [[1, 1], START, [1, 1]], atol=1e-5)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_non_finite_trial_shortens_the_step(place, bad):
    def fun(x):
        return place.xp.where(x < 100.001, (x - 100) ** 4, bad), 4 * (x - 100) ** 3

    result = place.minimize(fun, [99.0], jac=True)
    assert result.converged
    assert_allclose(result.x, 100, atol=1e-2)


def test_worked_example_with_the_exact_search(place):
    centre, powers, weights = (place.put(np.array(row)) for row in ([4.0, 3, -5], [4.0, 2, 4], [1.0, 1, 4]))

    def fun(x):
        return place.xp.sum(weights * (x - centre) ** powers), weights * powers * (x - centre) ** (powers - 1)

    states, gradient = [], np.array([0.0, -2, 1024])
    result = place.minimize(
        fun,
        [4.0, 2, -1],
        jac=True,
        beta="hestenes-stiefel",
        line_search="exact",
        restart=None,
        callback=states.append,
    )
    first, second = (place.get(state.x) for state in states[:2])
    assert_allclose(states[0].step, 3.9671e-3, rtol=2e-5)
    assert_allclose(first, [4, 2.007934, -5.062334], atol=1e-6)
    direction = (second - first) / states[1].step
    assert_allclose((direction + place.get(states[0].grad))[2] / -gradient[2], 3.754e-6, rtol=2e-4)
    assert_allclose(result.x, [4, 3, -5], atol=5e-3)


def test_armijo_reaches_the_minimiser_that_mere_decrease_misses(place):
    result = place.minimize(
        lambda x: (x * x, 2 * x), [2.0], jac=True, method="steepest-descent", line_search="armijo"
    )
    assert result.converged
    assert abs(result.x) < 1e-6


def test_steepest_descent_crawls_where_newton_needs_a_handful(place):
    fun = rosenbrock(place.xp, steepness=10.0)
    newton = place.minimize(fun, [0.0, 0.0], jac=True, method="newton")
    crawl = place.minimize(
        fun, [0.0, 0.0], jac=True, method="steepest-descent", line_search="exact", maxiter=30
    )
    assert newton.iterations <= 10
    assert_allclose(newton.x, 1, atol=1e-6)
    assert crawl.status == Status.MAX_ITERATIONS
    assert 1e-5 < crawl.fun < 0.1


@pytest.mark.parametrize("method", ["cg", "lbfgs", "newton"])
def test_default_gtol_needs_the_gradient_to_fall(place, method):
    fun = altered(rosenbrock(place.xp), lambda f, g: (1e-10 * f, 1e-10 * g))
    assert_allclose(place.minimize(fun, [0.9, 0.8], jac=True, method=method).x, 1, atol=1e-4)
    assert place.minimize(fun, [0.9, 0.8], jac=True, method=method, gtol=1e-6).iterations == 0


def test_start_at_the_minimiser_to_rounding_converges(place):
    def fun(x):
        return place.xp.sum(place.xp.cosh(x * x - 2)), 2 * x * place.xp.sinh(x * x - 2)

    result = place.minimize(fun, [np.sqrt(2.0)], jac=True)
    assert result.converged
    assert result.evaluations < 50


@pytest.mark.parametrize("rounded", [np.float32, lambda value: float(np.float32(value))])
def test_differences_are_sized_by_the_precision_of_the_value(place, rounded):
    result = place.minimize(lambda x: rounded(float(place.xp.sum((x - 3) ** 2)) + 1000), np.zeros(2))
    assert result.converged
    assert_allclose(result.x, 3, atol=0.02)


@pytest.mark.parametrize("start", [0.0, 3.0])
def test_default_gtol_is_no_finer_than_differences_resolve(place, start):
    def fun(x):
        return place.xp.sum((x - 3) ** 2) + 1e6

    result = place.minimize(fun, np.full(2, start))
    assert result.converged
    assert_allclose(result.x, 3, atol=1e-4)
    assert not place.minimize(fun, np.full(2, start), gtol=1e-6).converged


@pytest.mark.parametrize("method", ["newton", "newton-cg"])
@pytest.mark.parametrize("start", [[0.0, 0.0], [1.0, 0.0]])
def test_newton_follows_negative_curvature(place, method, start):
    xp, quartic = place.xp, place.put(np.array([0.0, 1.0]))

    def fun(x):
        return xp.sum(quartic * (x**4 - 2 * x**2) + x**2), quartic * (4 * x**3 - 4 * x) + 2 * x

    def hess(x):
        return place.put(np.eye(2)) * (quartic * (12 * x**2 - 4) + 2)

    result = place.minimize(fun, start, jac=True, hess=hess, method=method)
    assert result.converged
    assert_allclose(abs(result.x), [0, 0.5**0.5], atol=1e-6)
