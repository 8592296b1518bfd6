"""Minima that rounding, or the steps of differences, keep from having a small gradient."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

import gpucg
from gpucg import Status
from tests.support.problems import definite, noise, rosenbrock

pytestmark = [
    pytest.mark.filterwarnings("ignore:.* encountered in:RuntimeWarning"),  # Trials may overflow.
    pytest.mark.slow_on_gpu,
]
TIMES = np.linspace(0, 1500, 100)


def decays(count, seed=0, scatter=5.0):
    generator = np.random.default_rng(seed)
    a, tau, c = generator.uniform([100, 150, 900], [500, 600, 1100], (count, 3)).T[..., None]
    data = a * np.exp(-TIMES / tau) + c + scatter * generator.standard_normal((count, len(TIMES)))
    return data.astype(np.float32), np.hstack([a, tau, c]) * generator.uniform(0.8, 1.2, (count, 3))


def misfit(xp, times, data):
    def fun(x):
        a, tau, c = x[..., 0:1], x[..., 1:2], x[..., 2:3]
        decay = xp.exp(-times / tau)
        r = a * decay + c - data
        slopes = [xp.sum(r * part, axis=-1) for part in (decay, a * decay * times / tau**2, 1.0)]
        return xp.sum(r * r, axis=-1) / 2, xp.stack(slopes, axis=-1)

    return fun


def assert_at_minima(data, result, which=slice(None)):
    exact = misfit(np, TIMES, data.astype(float))
    best = gpucg.minimize(
        exact, result.x.astype(float), jac=True, method="bfgs", batched=data.ndim > 1, on_failure="ignore"
    )
    assert (exact(result.x.astype(float))[0] <= (1 + 1e-4) * best.fun)[which].all()


@pytest.mark.parametrize("method", ["cg", "lbfgs", "bfgs"])
@pytest.mark.parametrize("batched", [False, True])
def test_fits_in_single_precision_converge_promptly(batched, method):
    data, starts = decays(300 if batched else 20)
    evaluations = {"float32": [], "float64": []}
    for dtype, counts in evaluations.items():
        for rows in [slice(None)] if batched else range(20):
            fun = misfit(np, TIMES.astype(dtype), data[rows].astype(dtype))
            result = gpucg.minimize(fun, starts[rows].astype(dtype), jac=True, method=method, batched=batched)
            assert_at_minima(data[rows], result, ...)
            counts.append(result.evaluations)
    assert np.mean(evaluations["float32"]) <= 4 * np.mean(evaluations["float64"])


@pytest.mark.parametrize("bounds", [None, (None, [np.inf, 300, np.inf])])
def test_fits_on_every_kernel_set(place, bounds):
    data, starts = decays(4)
    fun = misfit(place.xp, place.put(TIMES.astype(np.float32)), place.put(data))
    options = {"jac": True, "method": "lbfgs", "batched": True, "bounds": bounds}
    result = place.minimize(fun, starts.astype(np.float32), **options)
    assert result.converged
    assert "no further progress is possible" in result.message
    assert_allclose(result.x, gpucg.minimize(misfit(np, TIMES, data), starts, **options).x, rtol=1e-3)


def test_plateau_is_no_minimum():
    """With so short a τ, the exponential has vanished from all but the first reading."""
    data, starts = decays(20)
    fun = misfit(np, TIMES.astype(np.float32), data)
    starts[:, 1] = 0.1
    result = gpucg.minimize(fun, starts.astype(np.float32), jac=True, batched=True, on_failure="ignore")
    assert not result.converged
    assert (abs(result.grad).max(axis=1) <= 1e-4)[result.status == Status.CONVERGED].all()


def test_double_precision_has_a_floor_too():
    data, starts = decays(20)
    starts[:, 2] += 1e12
    result = gpucg.minimize(
        misfit(np, TIMES, 1e12 + data.astype(float)), starts, jac=True, batched=True, method="bfgs"
    )
    assert "no further progress is possible" in result.message
    result.x[:, 2] -= 1e12
    assert_at_minima(data, result)


def test_given_gtol_is_still_the_only_way_to_converge():
    data, starts = decays(20)
    fun = misfit(np, TIMES.astype(np.float32), data)
    result = gpucg.minimize(
        fun, starts.astype(np.float32), jac=True, batched=True, gtol=1e-4, on_failure="ignore"
    )
    assert not result.converged
    assert (abs(result.grad).max(axis=1) <= 1e-4)[result.status == Status.CONVERGED].all()


@pytest.mark.parametrize("n", [8, 30, 31, 400])
@pytest.mark.parametrize("method", ["cg", "lbfgs", "newton-cg"])
def test_regression_of_any_size_in_single_precision(method, n):
    J = (100 * noise((3 * n, n))).astype(np.float32)
    y = (J @ (10 + noise(n)) + noise(3 * n, seed=1)).astype(np.float32)

    def fun(x):
        r = J @ x - y
        return r @ r / 2, J.T @ r

    result = gpucg.minimize(fun, np.zeros(n, np.float32), jac=True, method=method)
    assert abs(result.grad).max() > 1e-4
    assert_allclose(result.x, np.linalg.lstsq(J.astype(float), y)[0], rtol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_slope_of_a_valley_is_not_taken_for_noise(seed):
    """The walls are so steep that their rounding errors drown the slope along the floor."""
    generator = np.random.default_rng(seed)
    n = int(generator.integers(2, 7))
    dtype, digits = [("float32", 7), ("float64", 16)][seed % 2]
    J = (definite(n, condition=10 ** (digits / 2), seed=seed) * 1e3).astype(dtype)
    centre = (100 + noise(n)).astype(dtype)
    steep = rosenbrock(np, 10.0**digits)

    def straight(x):
        r = (x - centre) @ J
        return np.sum(r * r, axis=-1) / 2, r @ J.T

    for fun, minimum in (straight, centre), (steep, np.ones(n, dtype)):
        starts = (minimum + noise((20, n), seed=seed) / 3).astype(dtype)
        method = ["cg", "lbfgs", "steepest-descent"][seed % 3]
        result = gpucg.minimize(
            fun, starts, jac=True, batched=True, method=method, maxiter=300, on_failure="ignore"
        )
        errors = abs(result.x - minimum).max(axis=1)
        reach = 100 * np.finfo(dtype).eps ** 0.5 * abs(minimum).max()
        assert (errors <= reach)[result.status == Status.CONVERGED].all()


def gaussian_process(seed, nugget=1e-4):
    generator = np.random.default_rng(seed)
    points = generator.uniform(0, 10, (150, 1))
    y = np.sin(points[:, 0]) + nugget**0.5 * generator.standard_normal(150)

    def fun(logs):
        K = np.exp(logs[0] - (points - points.T) ** 2 / (2 * np.exp(2 * logs[1]))) + nugget * np.eye(150)
        L = np.linalg.cholesky(K)
        return np.sum(scipy.linalg.solve_triangular(L, y, lower=True) ** 2) / 2 + np.log(L.diagonal()).sum()

    return fun


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("nugget", [1e-2, 1e-4, 1e-6])
def test_differences_stop_at_the_noise_in_f(nugget, seed):
    fun = gaussian_process(seed, nugget)
    result = gpucg.minimize(fun, np.zeros(2), method="lbfgs", on_failure="ignore")
    assert result.evaluations <= 400
    assert (
        result.fun <= scipy.optimize.minimize(fun, np.zeros(2), method="Nelder-Mead").fun + 1e-6 / nugget**0.5
    )
    assert result.converged or nugget < 1e-4


@pytest.mark.parametrize("start", [1e-4, 1e-3, 1e-2])
@pytest.mark.parametrize("method", ["cg", "lbfgs"])
def test_differences_learn_a_scale_that_x0_did_not_show(place, method, start):
    times = np.geomspace(1e-6, 1e-1, 60)
    data = 2 * np.exp(-times / 3e-5) + 0.01 * noise(60)
    xp, on_device = place.xp, (place.put(times), place.put(data))
    result = place.minimize(
        lambda x: xp.sum((x[0] * xp.exp(-on_device[0] / x[1]) - on_device[1]) ** 2),
        [1.0, start],
        bounds=([0, 1e-7], [10, 1]),
        method=method,
    )
    best = scipy.optimize.curve_fit(lambda t, a, tau: a * np.exp(-t / tau), times, data, [2, 3e-5])[0]
    assert result.converged, result.message
    assert_allclose(result.x, best, rtol=1e-4)


@pytest.mark.parametrize("limit", range(14, 50, 3))
def test_looks_keep_to_max_evaluations(limit):
    data, starts = decays(3)
    fun, calls = misfit(np, TIMES.astype(np.float32), data), []
    options = {
        "jac": True,
        "batched": True,
        "method": "lbfgs",
        "max_evaluations": limit,
        "on_failure": "ignore",
    }
    result = gpucg.minimize(lambda x: calls.append(x) or fun(x), starts.astype(np.float32), **options)
    assert result.evaluations.max() == len(calls) <= limit
