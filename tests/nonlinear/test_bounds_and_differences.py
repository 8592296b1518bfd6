"""Where bounds, differences, precision and the variables' scales meet."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der
from scipy.special import xlogy

import gpucg
from gpucg import Status
from tests.support.problems import definite, noise

METHODS = ["cg", "lbfgs"]


def test_scipys_bounds_may_be_an_iterator():
    result = gpucg.compat.minimize(
        rosen, [0.0, 0.0], jac=rosen_der, bounds=zip([-1, -1], [0.5, 0.5], strict=True)
    )
    assert_allclose(result.x, [0.5, 0.25], atol=1e-6)


@pytest.mark.parametrize("bounds", [((-5, 5), (-5, 5)), [[-5, 5], [-5, 5]]])
def test_pairs_that_fix_every_variable_get_a_warning(bounds):
    with pytest.warns(UserWarning, match="fixes every variable, and looks like SciPy's pair"):
        gpucg.minimize(rosen, [0, 0], bounds=bounds)


@pytest.mark.parametrize("method", METHODS)
def test_differences_on_a_bound_have_the_right_sign(method):
    expected = gpucg.minimize(rosen, np.full(6, 3.0), jac=rosen_der, bounds=(1.05, 4)).x
    result = gpucg.minimize(
        rosen, np.full(6, 3, np.float32), method=method, bounds=(1.05, 4), on_failure="ignore"
    )
    assert_allclose(result.x, expected, rtol=0.02)


@pytest.mark.parametrize("tau", [3e-3, 2e-6])
@pytest.mark.parametrize("method", METHODS)
def test_differences_suit_a_small_variable(method, tau):
    t = np.linspace(0, 5 * tau, 50)
    readings = 2 * np.exp(-t / tau)

    def misfit(p):
        return np.sum((p[0] * np.exp(-t / p[1]) - readings) ** 2)

    result = gpucg.minimize(
        misfit, [1.0, 2 * tau], bounds=([0, tau / 100], [10, 1]), method=method, on_failure="ignore"
    )
    assert result.converged or tau < 1e-5  # There the error of the differences exceeds gtol.
    assert_allclose(result.x, [2, tau], rtol=1e-5)
    assert result.evaluations < 2000


def test_start_that_is_small_by_chance_does_not_shrink_the_differences():
    assert_allclose(gpucg.minimize(lambda x: 10 + np.sum((x - 1) ** 2), [1e-14, -1e-9]).x, 1, rtol=1e-5)


def test_equal_bounds_fix_a_variable_that_single_precision_cannot_hold():
    result = gpucg.minimize(rosen, np.zeros(2, np.float32), jac=rosen_der, bounds=([0.1, -5], [0.1, 5]))
    assert result.x[0] == np.float32(0.1)
    assert_allclose(result.x[1], 0.01, atol=1e-5)


@pytest.mark.parametrize("bounds", [(-7, 7), None])
@pytest.mark.parametrize("method", METHODS)
def test_a_peak_is_not_unbounded(method, bounds):
    def peak(x):
        height = np.exp(-(x**2).sum(axis=1))
        return -height, 2 * x * height[:, None]

    starts = np.random.default_rng(0).uniform(-6, 6, (200, 2)).astype(np.float32)
    result = gpucg.minimize(
        peak, starts, jac=True, bounds=bounds, method=method, batched=True, on_failure="ignore"
    )
    assert not (result.status == Status.UNBOUNDED).any()
    assert np.mean(result.fun < -0.999) > 0.9


@pytest.mark.parametrize("product", [xlogy, lambda k, m: k * np.log(m)])
@pytest.mark.parametrize("method", METHODS)
def test_bound_on_which_f_is_undefined_does_not_block(method, product):
    k = np.array([0.0, 5.0])
    with np.errstate(all="ignore"):
        result = gpucg.minimize(
            lambda m: np.sum(m - product(k, m)),
            [1.0, 20.0],
            jac=lambda m: 1 - k / m,
            bounds=(0, None),
            method=method,
        )
    assert_allclose(result.x, [0, 5], atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_clipped_step_does_not_meet_xtol(method):
    def fun(x):
        return 1e6 * x[0] + (x[1] - 3) ** 2, np.array([1e6, 2 * (x[1] - 3)])

    result = gpucg.minimize(fun, [1e-7, 1.0], jac=True, bounds=(0, None), xtol=1e-5, method=method)
    assert_allclose(result.x, [0, 3], atol=1e-4)


@pytest.mark.parametrize("method", [*METHODS, "bfgs"])
@pytest.mark.parametrize("distance", [1e-13, 1e-15])
def test_start_at_the_minimum_takes_few_evaluations(method, distance):
    result = gpucg.minimize(rosen, 1 + distance * noise(4), jac=rosen_der, method=method)
    assert result.converged
    assert result.evaluations <= 10


@pytest.mark.parametrize("method", ["lbfgs", "cg", "steepest-descent"])
def test_backtracking_grows_its_step_where_f_curves_down(method):
    def fun(x):
        return -np.sum((x - 3) ** 2), -2 * (x - 3)

    result = gpucg.minimize(fun, [0.1], jac=True, bounds=(-50, 1), method=method, line_search="armijo")
    assert_array_equal(result.x, -50)
    assert result.iterations < 30


@pytest.mark.parametrize("options", [{"maxiter": np.inf}, {"maxfun": np.inf}, {"maxfun": 1e4}, {"maxls": 50}])
def test_options_that_scipy_accepts(options):
    assert gpucg.compat.minimize(rosen, [0.0, 0.0], jac=rosen_der, method="L-BFGS-B", options=options).success


def test_scipys_bfgs_takes_a_complex_start():
    def fun(z):
        return np.sum(abs(z - 1j) ** 2), 2 * (z - 1j)

    assert_allclose(
        gpucg.compat.minimize(fun, np.array([1, 2 + 0j]), jac=True, method="BFGS").x, 1j, atol=1e-6
    )


@pytest.mark.parametrize("x0", [[np.ones((2, 2)), np.ones(2)], iter([np.ones(2)])])
def test_sequence_of_arrays_is_told_to_be_a_dict(x0):
    with pytest.raises(TypeError, match="pass a dict of them"):
        gpucg.minimize(np.sum, x0)


@settings(max_examples=120)
@given(
    st.sampled_from(["float64", "float32"]),
    st.sampled_from(METHODS),
    st.sampled_from(["none", "loose", "active", "fixed"]),
    st.booleans(),
    st.sampled_from([(0, 0), (-3, -3), (-2, 1), (2, 3)]),
    st.integers(0, 999),
)
def test_success_meets_the_optimality_conditions(dtype, method, box, has_jac, decades, seed):
    generator = np.random.default_rng(seed)
    scales = 10 ** generator.uniform(*decades, 4)
    H = definite(4, seed=seed)
    centre = generator.uniform(1, 2, 4)

    def fun(x):
        y = x / scales.astype(x.dtype) - centre.astype(x.dtype)
        return y @ H.astype(x.dtype) @ y / 2 + np.sum(np.cosh(y))

    def jac(x):
        y = x / scales - centre
        return (H @ y + np.sinh(y)) / scales

    lower, upper = {"none": (-np.inf, np.inf), "loose": (0, 5), "active": (1.5, 5), "fixed": (0, 5)}[box]
    lower = lower * scales
    upper = upper * scales
    if box == "fixed":
        lower[0] = upper[0] = 1.1 * scales[0]
    x0 = (generator.uniform(2, 4, 4) * scales).astype(dtype)
    bounds = None if box == "none" else (lower, upper)
    result = gpucg.minimize(
        fun, x0, jac=jac if has_jac else None, bounds=bounds, method=method, on_failure="ignore"
    )
    assert result.status not in (Status.UNBOUNDED, Status.MAX_ITERATIONS)
    assert result.converged or dtype == "float32"
    x = result.x.astype(float)
    step = (np.clip(x - scales**2 * jac(x), lower, upper) - x) / scales
    if result.converged:
        assert abs(step).max() < (1e-4 if dtype == "float64" else 0.1)
