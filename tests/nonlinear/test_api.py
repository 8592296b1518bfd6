import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg import Status, line_search
from gpucg.nonlinear.directions.choice import METHODS
from tests.support.problems import noise, rosenbrock

pytestmark = pytest.mark.slow_on_gpu

ROSENBROCK = rosenbrock(np)


@pytest.mark.parametrize("shape", [(), (1,), (2, 3), (2, 1, 2)])
@pytest.mark.parametrize("method", ["cg", "newton"])
def test_fun_sees_the_shape_of_x0(place, shape, method):
    target = np.asarray(noise(shape))

    def fun(x, centre):
        assert x.shape == shape
        return place.xp.sum((x - centre) ** 2)

    result = place.minimize(fun, np.zeros(shape, int), args=place.put(target), method=method)
    assert_allclose(result.x, target, atol=1e-6, strict=True)


def test_central_differences_in_a_batch():
    result = gpucg.minimize(lambda x: ROSENBROCK(x)[0], [[-1.2, 1], [2, 2], [0, 0]], batched=True)
    assert_allclose(result.x, 1, atol=1e-4)
    assert result.fun.shape == result.status.shape == result.evaluations.shape == (3,)


def test_differences_lost_to_rounding_are_no_success():
    result = gpucg.minimize(lambda x: 1e13 + ROSENBROCK(x)[0], [-1.2, 1], on_failure="ignore")
    assert not result.converged


@pytest.mark.parametrize("method", METHODS)
def test_functions_may_spoil_x_and_reuse_their_gradient(method):
    buffer, start = np.empty(3), np.array([3.0, 2.0, 1.0])

    def fun(x):
        value = x @ (x * [1, 2, 3])
        x[:] = np.nan
        return value

    result = gpucg.minimize(fun, start, jac=lambda x: np.multiply(x, [2, 4, 6], out=buffer), method=method)
    assert_allclose(result.x, 0, atol=1e-6)
    assert not np.shares_memory(result.grad, buffer)
    assert_array_equal(start, [3, 2, 1])


@pytest.mark.parametrize("seed", range(8))
def test_failure_returns_the_lowest_point_seen(seed):
    seen = []

    def bumpy(x):
        seen.append(x @ x + np.sin(40 * x).sum())
        return seen[-1], 2 * x + 40 * np.cos(40 * x)

    result = gpucg.minimize(bumpy, 3 * noise(3, seed=seed), jac=True, maxiter=2, on_failure="ignore")
    assert result.status == Status.MAX_ITERATIONS
    assert result.evaluations == len(seen)
    assert result.fun == min(seen) == bumpy(result.x)[0]
    assert_array_equal(result.grad, bumpy(result.x)[1])


@pytest.mark.parametrize("method", ["cg", "lbfgs", "newton"])
def test_unreachable_gtol_ends_soon(method):
    result = gpucg.minimize(
        lambda x: (np.cosh(x * x - 2).sum(), 2 * x * np.sinh(x * x - 2)),
        [1.0, 2.0],
        jac=True,
        gtol=0,
        method=method,
        on_failure="ignore",
    )
    assert result.status in (Status.STAGNATED, Status.LINE_SEARCH_FAILED)
    assert result.evaluations < 1000
    assert_allclose(abs(result.x), np.sqrt(2))


def test_small_step_converges_when_asked():
    loose, tight = (gpucg.minimize(ROSENBROCK, [-1.2, 1], jac=True, xtol=xtol) for xtol in (1e-2, 0))
    assert loose.converged
    assert loose.iterations < tight.iterations
    assert "xtol" in loose.message


def test_start_at_the_minimiser_and_zero_limit():
    assert gpucg.minimize(ROSENBROCK, [1, 1], jac=True).evaluations == 1
    with pytest.raises(gpucg.ConvergenceError, match="MAX_ITERATIONS") as raised:
        gpucg.minimize(ROSENBROCK, [0, 0], jac=True, maxiter=0, on_failure="raise")
    assert_array_equal(raised.value.result.x, 0)


def test_callback_history_and_progress(capsys):
    states = []

    def watch(state):
        states.append(state)
        if state.iteration == 5:
            raise StopIteration

    with pytest.warns(gpucg.ConvergenceWarning, match="STOPPED"):
        result = gpucg.minimize(ROSENBROCK, [-1.2, 1], jac=True, callback=watch, history=True, progress=True)
    assert [state.iteration for state in states] == [1, 2, 3, 4, 5]
    assert_allclose(result.history, [215.6, *(abs(state.grad).max() for state in states)])
    assert_allclose(result.fun_history, [24.2, *(ROSENBROCK(state.x)[0] for state in states)])
    assert "5 iterations" in capsys.readouterr().err


def test_history_of_a_batch_is_by_iteration():
    starts = [[-1.2, 1], [0.9, 0.9]]
    batch = gpucg.minimize(ROSENBROCK, starts, jac=True, batched=True, history=True)
    single = gpucg.minimize(ROSENBROCK, starts[1], jac=True, history=True)
    assert_allclose(batch.history[: len(single.history), 1], single.history, atol=1e-6)
    assert_array_equal(batch.fun_history[-1], batch.fun)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"fun": lambda x: (1.0, np.ones(3))}, ValueError, r"gradient has shape \(3,\).*\(2,\)"),
        ({"fun": lambda x: (x, x)}, ValueError, "must return a scalar"),
        ({"fun": lambda x: (1j, x)}, TypeError, "complex"),
        ({"fun": lambda x: 1.0}, TypeError, r"\(value, gradient\)"),
        ({"fun": lambda x: None, "jac": None}, TypeError, "value of fun is None"),
        ({"fun": 3}, TypeError, "fun is 3"),
        ({"jac": None}, TypeError, "jac=True"),
        ({"jac": "3-point"}, TypeError, "jac is '3-point'"),
        ({"x0": [1j, 0], "bounds": (0, 1)}, ValueError, "x0 is complex"),
        ({"x0": 1.0, "batched": True}, ValueError, "axis 0"),
        ({"fun": lambda x: (1.0, x), "batched": True}, ValueError, r"must have shape \(2,\)"),
        ({"method": "adam"}, ValueError, "method is 'adam'"),
        ({"beta": "fr"}, ValueError, "beta is 'fr'"),
        ({"restart": "often"}, ValueError, "restart is 'often'"),
        ({"line_search": "golden"}, ValueError, "line_search is 'golden'"),
        ({"gtol": -1}, ValueError, "gtol is -1"),
        ({"M": np.eye(3)}, ValueError, "M has shape"),
        ({"M": "jacobi"}, ValueError, "M is 'jacobi'"),
        ({"method": "newton", "hess": lambda x: x}, ValueError, "hess has shape"),
        *(
            ({"method": dense, "x0": np.zeros(10**5)}, ValueError, "'lbfgs' or 'newton-cg'")
            for dense in ("newton", "bfgs", "sr1")
        ),
    ],
)
def test_bad_arguments_name_their_cause(arguments, error, words):
    with pytest.raises(error, match=words):
        gpucg.minimize(**{"fun": ROSENBROCK, "x0": [0.0, 0.0], "jac": True, **arguments})


@pytest.mark.parametrize(
    "make",
    [
        lambda: line_search.Armijo(shrink=1),
        lambda: line_search.Goldstein(c=0.5),
        lambda: line_search.Wolfe(c1=0.5, c2=0.4),
        lambda: line_search.Exact(0),
    ],
)
def test_bad_constants_are_refused(make):
    with pytest.raises(ValueError, match=r"^(shrink|c|c2|tolerance) is"):
        make()


@pytest.mark.parametrize("keep", [lambda x: x, lambda x: x[::2], memoryview], ids=["array", "view", "buffer"])
def test_points_that_fun_keeps_are_never_overwritten(keep):
    kept, weights = [], np.linspace(1, 9, 20_000)

    def fun(x):
        kept.append((keep(x), np.array(keep(x))))
        return weights @ np.cosh(x), weights * np.sinh(x)

    assert gpucg.minimize(fun, np.ones(20_000), jac=True).converged
    assert all(np.array_equal(held, copy) for held, copy in kept)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("jac", [True, None])
def test_max_evaluations_is_exact_and_gives_the_best_point(method, jac):
    for limit in range(5, 24, 3):
        seen = []

        def fun(x, seen=seen):
            seen.append(ROSENBROCK(x)[0])
            return ROSENBROCK(x) if jac else seen[-1]

        result = gpucg.minimize(
            fun, [-1.2, 1], jac=jac, method=method, max_evaluations=limit, on_failure="ignore"
        )
        assert (result.status, result.evaluations, len(seen)) == (Status.MAX_ITERATIONS, limit, limit)
        assert "max_evaluations" in result.message
        assert result.fun == ROSENBROCK(result.x)[0]
        assert_allclose(result.grad, ROSENBROCK(result.x)[1], atol=1e-5)
        assert result.fun == min(seen) or not jac or "newton" in method
