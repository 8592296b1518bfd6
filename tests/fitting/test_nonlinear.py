"""`least_squares`, against SciPy and against what it promises."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import gpucg
from gpucg import Status
from tests.support.problems import noise

pytestmark = pytest.mark.slow_on_gpu
T = np.linspace(0, 4, 20)
START = np.array([1.0, 1.0, 0.1])
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def decay(x, y, xp=np, t=T):
    return x[..., :1] * xp.exp(-x[..., 1:2] * t) + x[..., 2:] - y


def slopes(x, y, xp=np, t=T):
    fading = xp.exp(-x[..., 1:2] * t)
    return xp.stack([fading, -x[..., :1] * t * fading, xp.ones_like(fading)], axis=-1)


def measured(count=None, seed=0):
    generator = np.random.default_rng(seed)
    truth = generator.uniform([1, 0.5, -0.2], [3, 2, 0.3], (count or 1, 3))
    y = decay(truth, 0) + 0.05 * generator.standard_normal((count or 1, len(T)))
    return y if count else y[0]


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 10))]
)
def test_random_batches_against_scipy(place, seed):
    dtype = ("float64", "float32")[seed % 2]
    loss = ("linear", "soft_l1", "huber", "cauchy", "arctan")[seed % 5]
    bounds = ([0, 0, 0], [2.5, 1.6, 1]) if seed % 3 else (-np.inf, np.inf)
    y = measured(5, seed)
    y[:, 7] += 1
    t, data = place.put(T.astype(dtype)), place.put(y.astype(dtype))
    keeps_all = seed % 4 == 2

    def bound(function):
        return lambda x, *own: function(x, data if keeps_all else own[0], place.xp, t)

    result = gpucg.least_squares(
        bound(decay), place.put(np.tile(START, (5, 1)).astype(dtype)),
        None if seed in (1, 4) else bound(slopes),
        bounds=bounds, loss=loss, f_scale=0.3, batched=True, batch_args=() if keeps_all else (data,),
    )  # fmt: skip
    x, covariance = place.get(result.x), place.get(result.covariance())
    assert x.dtype == covariance.dtype == result.fun.dtype == dtype
    tolerance = 3e-3 if dtype == "float32" else 1e-5
    assert_allclose(place.get(result.residuals), decay(x, y), atol=tolerance)
    for own, row in enumerate(y):
        theirs = scipy.optimize.least_squares(
            decay, START, slopes, bounds, loss=loss, f_scale=0.3, args=(row,), **TIGHT
        )
        assert_allclose(x[own], theirs.x, atol=tolerance)
        expected = np.linalg.inv(theirs.jac.T @ theirs.jac) * 2 * theirs.cost / 17
        assert_allclose(covariance[own], expected, atol=10 * tolerance * np.abs(expected).max())


FORMS = {
    "dense": slopes,
    "differences": None,
    "sparse": lambda x, y: scipy.sparse.csr_array(slopes(x, y)),
    "operator": lambda x, y: aslinearoperator(slopes(x, y)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("loss", ["linear", "cauchy"])
@pytest.mark.parametrize("upper", [np.inf, 0.7])
def test_each_form_of_the_jacobian_against_curve_fit(form, loss, upper):
    y = measured()
    bounds = -np.inf, np.array([np.inf, upper, np.inf])
    seen = []
    result = gpucg.least_squares(
        lambda x, y: seen.append(x) or decay(x, y), START, FORMS[form], y, bounds, loss
    )
    assert result.evaluations == len(seen)
    assert np.max(seen, axis=0)[1] <= upper
    x, covariance = scipy.optimize.curve_fit(
        lambda t, *x: decay(np.array(x), 0),
        T,
        y,
        np.minimum(START, upper),
        method="trf",
        bounds=bounds,
        loss=loss,
        **TIGHT,
    )
    assert_allclose(result.x, x, atol=1e-5)
    assert_allclose(result.covariance(), covariance, rtol=1e-3)
    assert_allclose(result.grad[[0, 2]], 0, atol=1e-5)


def test_a_sparse_jacobian_goes_through_one_solver(place, monkeypatch):
    if place.name == "strict":
        pytest.skip("it has no sparse matrices")
    made, make = [], gpucg.Solver.__init__
    monkeypatch.setattr(
        gpucg.Solver, "__init__", lambda *given, **options: made.append(1) or make(*given, **options)
    )
    n = 30
    step = scipy.sparse.diags_array([-1.0, 2.0], offsets=[-1, 0], shape=(n, n), format="csr")

    def fun(x):
        return place.put(step) @ x + x**3 - 2

    def jac(x):
        return place.put(scipy.sparse.csr_array(step + scipy.sparse.diags_array(3 * place.get(x) ** 2)))

    result = gpucg.least_squares(fun, place.put(np.zeros(n)), jac)
    assert result.fun < 1e-25
    assert len(made) == 1


@pytest.mark.parametrize("form", ["dense", "differences", "sparse"])
@pytest.mark.parametrize("exponent", [-200, 200])
def test_units_do_not_matter(form, exponent):
    y, units = measured(), np.ldexp(1.0, [-40, 0, 60])

    def jac(x):
        J = np.ldexp(slopes(x / units, y) / units, exponent)
        return scipy.sparse.csr_array(J) if form == "sparse" else J

    plain = gpucg.least_squares(decay, START, FORMS[form], y)
    scaled = gpucg.least_squares(
        lambda x: np.ldexp(decay(x / units, y), exponent), START * units, FORMS[form] and jac
    )
    assert scaled.evaluations == plain.evaluations
    assert_allclose(scaled.x / units, plain.x, rtol=1e-7)


@pytest.mark.parametrize("jac", [slopes, None])
@pytest.mark.parametrize(("offset", "level"), [(0, 0.05), (0, 0), (0, 1e-4), (300, 0.05)])
def test_no_good_fit_fails_in_single_precision(jac, offset, level):
    t = T.astype("float32")
    truth = np.random.default_rng(0).uniform([1, 0.5, 0], [3, 2, 0.3], (300, 3))
    y = (decay(truth, -offset) + level * noise((300, 20))).astype("float32")
    x0 = np.tile(START.astype("float32"), (300, 1))
    result = gpucg.least_squares(
        lambda x, y: decay(x, 0, t=t) + offset - y, x0, jac and (lambda x, y: jac(x, y, t=t)),
        batched=True, batch_args=y, on_failure="ignore",
    )  # fmt: skip
    wide = gpucg.least_squares(decay, truth, slopes, batched=True, batch_args=y.astype(float) - offset)
    assert result.converged, result.message
    assert (result.fun <= 1.01 * wide.fun + 1e-11).all()


def test_each_problem_ends_by_itself_and_then_costs_nothing():
    y = measured(40)
    y[3, 5] = np.nan
    rows = []

    def fun(x, y, numbers):
        rows.extend(numbers)
        return decay(x, y)

    options = {"batched": True, "on_failure": "ignore", "history": True}
    x0 = np.tile(START, (40, 1))
    result = gpucg.least_squares(
        fun, x0, lambda x, y, _: slopes(x, y), batch_args=(y, np.arange(40)), **options
    )
    assert np.flatnonzero(result.status).tolist() == [3]
    assert "NON_FINITE in problem 3" in result.message
    assert_array_equal(result.x[3], START)
    assert np.isinf(result.covariance()[3]).all()
    assert_array_equal(np.bincount(rows), result.evaluations)
    assert len(set(result.evaluations)) > 2
    assert_array_equal(result.fun_history[-1], result.fun)
    alone = gpucg.least_squares(decay, x0[:1], slopes, batch_args=y[9:10], **options)
    assert_allclose(alone.x[0], result.x[9], rtol=1e-12)
    together = gpucg.least_squares(decay, x0, slopes, y, **options)
    assert_allclose(together.x, result.x, rtol=1e-12)
    assert_array_equal(together.evaluations, result.evaluations)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("culprit", ["fun", "jac"])
def test_nan_at_a_trial_point_shortens_the_step(culprit, batched):
    trials = []

    def fun(x):
        trials.append(x.item())
        return np.where((x > 0.2) | (culprit != "fun"), np.arctan(x - 0.3), np.nan)

    def jac(x):
        return np.where((x > 0.2) | (culprit != "jac"), 1 / (1 + (x - 0.3) ** 2), np.nan)

    result = gpucg.least_squares(fun, [[2.0]], jac, batched=batched)
    assert min(trials) < 0.2
    assert_allclose(result.x, 0.3)


@pytest.mark.parametrize("jac", [lambda x: np.stack([T * x[..., 1:], T * x[..., :1]], axis=-1), None])
@pytest.mark.parametrize("batched", [False, True])
def test_a_singular_jacobian_gives_an_infinite_covariance(jac, batched):
    x0 = [[1.0, 3.0]] if batched else [1.0, 3.0]
    result = gpucg.least_squares(
        lambda x: x[..., :1] * x[..., 1:] * T - 2 * T + noise(20), x0, jac, batched=batched
    )
    assert_allclose(result.x.prod(), 2 - noise(20) @ T / (T @ T))
    assert np.isinf(pickle.loads(pickle.dumps(result)).covariance()).all()


@pytest.mark.parametrize(("x0", "answer"), [(0.0, 1e9), (1e-12, 5.0)])
def test_a_difference_that_rounding_swallows_is_no_zero_slope(x0, answer):
    result = gpucg.least_squares(lambda x: [x[0] - answer, x[1] - 2, 0 if x[2] < 9 else np.nan], [x0, 1, 1])
    assert_allclose(result.x, [answer, 2, 1])


@pytest.mark.parametrize("jac", [None, lambda x: 2 * x])
@pytest.mark.parametrize("x0", [0.7, 3.3])
def test_a_column_may_vanish_at_the_minimum(jac, x0):
    assert abs(gpucg.least_squares(lambda x: x**2 + 1, [x0], jac).x) < 1e-4


def test_a_wrong_jacobian_is_no_success():
    with pytest.warns(gpucg.ConvergenceWarning, match="jac may be wrong"):
        result = gpucg.least_squares(decay, START, lambda x, y: -slopes(x, y), measured())
    assert result.status == Status.STAGNATED
    assert_array_equal(result.x, START)


def test_limits_callbacks_dicts_and_pairs():
    y = measured()
    whole = gpucg.least_squares(decay, START, slopes, y)
    quietly = {"args": y, "on_failure": "ignore"}
    assert gpucg.least_squares(decay, START, slopes, maxiter=1, **quietly).iterations == 1
    for most in 4, 9, 13:
        result = gpucg.least_squares(decay, START, max_evaluations=most, **quietly)
        assert (result.status, most - 4 < result.evaluations <= most) == (Status.MAX_ITERATIONS, True)

    def stop(state):
        assert_allclose(state.fun, np.sum(decay(state.x, y) ** 2) / 2)
        raise StopIteration

    result = gpucg.least_squares(decay, START, slopes, callback=stop, **quietly)
    assert (result.status, result.iterations) == (Status.STOPPED, 1)
    assert_array_equal(gpucg.least_squares(lambda x: (decay(x, y), slopes(x, y)), START, True).x, whole.x)
    named = gpucg.least_squares(
        lambda x: x["a"] * np.exp(-x["rate"] * T) + x["c"] - y, {"a": 1.0, "rate": 1.0, "c": 0.1}
    )
    assert_allclose(named.x["rate"], whole.x[1], rtol=1e-5)
    own = gpucg.least_squares(decay, START, slopes, y, loss=lambda z: np.stack([z, 1 + 0 * z, 0 * z]))
    assert_allclose(own.x, whole.x)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"batch_args": np.ones(3)}, "needs batched=True"),
        ({"batched": True, "batch_args": np.ones(2)}, "there are 3 problems"),
        ({"jac": lambda x: np.eye(2)}, r"must have shape \(3, 3\)"),
        ({"loss": "l1"}, "soft_l1"),
        ({"bounds": (1, 0)}, "no room"),
        ({"f_scale": 0}, "f_scale"),
    ],
)
def test_bad_arguments(options, text):
    with pytest.raises(ValueError, match=text):
        gpucg.least_squares(lambda x, *_: x - 2, np.ones(3), **options)


def test_a_batch_waits_for_the_gpu_once_in_an_iteration(cuda, counting):
    t, y, x0 = cuda.put(T), cuda.put(measured(6)), cuda.put(np.tile(START, (6, 1)))

    def waits(maxiter):
        with counting() as counts:
            result = gpucg.least_squares(
                lambda x, y: decay(x, y, cuda.xp, t), x0, lambda x, y: slopes(x, y, cuda.xp, t),
                bounds=(0, 2.5), batched=True, batch_args=y, maxiter=maxiter, on_failure="ignore",
            )  # fmt: skip
        assert len(set(result.evaluations)) > 1 or maxiter == 1
        return counts.synchronizations, result.evaluations.max()

    waits(1)
    (few, few_rounds), (many, many_rounds) = waits(4), waits(50)
    assert many_rounds > few_rounds
    assert many - few == many_rounds - few_rounds
