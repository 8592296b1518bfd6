"""What the theory says of each rule, search and direction."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg import line_search
from gpucg.line_search.bracket import Bracket, decreases, open_bracket, set_point
from gpucg.nonlinear.directions import beta, dense
from gpucg.nonlinear.directions.beta import RULES
from gpucg.nonlinear.directions.choice import METHODS
from gpucg.nonlinear.directions.modification import MODIFICATIONS
from gpucg.nonlinear.problems import record
from tests.support.problems import definite, noise, quadratic, rosenbrock

pytestmark = pytest.mark.slow_on_gpu

ROSENBROCK = rosenbrock(np)


def path(fun, x0, **options):
    """The states from x0 on, as (x, f, g, step)."""
    states = [(np.array(x0), *fun(np.array(x0)), None)]
    gpucg.minimize(
        fun,
        x0,
        jac=True,
        callback=lambda s: states.append((s.x, s.fun, s.grad, s.step)),
        on_failure="ignore",
        **options,
    )
    return states


@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize(
    "options", [{"beta": rule} for rule in RULES] + [{"method": "bfgs"}, {"method": "lbfgs"}], ids=str
)
def test_quadratic_ends_in_n_steps(options, preconditioned):
    M = definite(7, seed=1, condition=3) if preconditioned and options.get("method") != "bfgs" else None
    result = gpucg.minimize(
        quadratic(definite(7, condition=50), noise(7)),
        np.zeros(7),
        jac=True,
        line_search="exact",
        M=M,
        gtol=1e-7,
        **options,
    )
    assert result.iterations == 7


@pytest.mark.parametrize("rule", RULES)
def test_beta_is_the_published_formula(rule):
    (x0, _, g, _), (x1, _, h, step), (x2, _, _, next_step) = path(
        ROSENBROCK,
        [0.3, -0.4, 0.8],
        beta=rule,
        restart=None,
        maxiter=2,
        line_search=line_search.StrongWolfe(c2=0.4),
    )
    d, y = (x1 - x0) / step, h - g
    expected = {
        "fletcher-reeves": h @ h / (g @ g),
        "polak-ribiere": h @ y / (g @ g),
        "polak-ribiere+": max(0, h @ y / (g @ g)),
        "hestenes-stiefel": h @ y / (d @ y),
        "dai-yuan": h @ h / (d @ y),
        "hager-zhang": (y - 2 * d * (y @ y) / (d @ y)) @ h / (d @ y),
        "dai-kou": (y - d * (y @ y) / (d @ y)) @ h / (d @ y),
    }[rule]
    assert_allclose((x2 - x1) / next_step, -h + expected * d, rtol=1e-8)


@pytest.mark.parametrize("restart", ["periodic", "powell", "descent"])
def test_restart_happens_exactly_when_its_test_holds(restart):
    states = path(
        ROSENBROCK,
        [-1.2, 1, 0.5],
        beta="fletcher-reeves",
        restart=restart,
        maxiter=30,
        M=np.eye(3),  # Which keeps the variables from being rescaled.
        line_search=line_search.StrongWolfe(c2=0.9),
    )
    outcomes, age = [], 0
    for (x0, _, g, _), (x1, _, h, step), (x2, _, _, next_step) in zip(
        states, states[1:], states[2:], strict=False
    ):
        kept, age = -h + h @ h / (g @ g) * (x1 - x0) / step, age + 1
        due = (
            kept @ h >= 0
            or {
                "periodic": age >= 3,
                "powell": abs(h @ g) >= 0.2 * h @ h,
                "descent": not 0.2 <= -(kept @ h) / (h @ h) <= 2,
            }[restart]
        )
        assert_allclose((x2 - x1) / next_step, -h if due else kept, rtol=1e-5)
        outcomes.append(due)
        age *= not due
    assert set(outcomes) == {False, True}


CONDITIONS = {
    line_search.Armijo(c1=0.3): lambda drop, slope: drop >= 0.3,
    line_search.Goldstein(c=0.3): lambda drop, slope: 0.3 <= drop <= 0.7,
    line_search.Wolfe(c1=0.1, c2=0.4): lambda drop, slope: drop >= 0.1 and slope <= 0.4,
    line_search.StrongWolfe(c1=0.01, c2=0.05): lambda drop, slope: drop >= 0.01 and abs(slope) <= 0.05,
    line_search.HagerZhang(c1=0.1, c2=0.5): lambda drop, slope: -0.8 <= slope <= 0.5 and drop > 0,
    line_search.Exact(): lambda drop, slope: drop > 0 and abs(slope) < 1e-8,
}


@pytest.mark.parametrize("search", CONDITIONS, ids=lambda search: search.name)
@given(st.integers(0, 10**6), st.sampled_from(["cg", "bfgs"]), st.integers(-200, 200))
def test_each_step_meets_its_conditions(search, seed, method, power):
    """`drop` and `slope` are the decrease and the final slope, as fractions of what the first slope gives."""

    def fun(x):
        value, gradient = ROSENBROCK(x)
        return np.ldexp(value + 9 * np.sin(3 * x).sum(), power), np.ldexp(
            gradient + 27 * np.cos(3 * x), power
        )

    states = path(fun, 2 * noise(4, seed=seed), line_search=search, method=method, maxiter=4, gtol=0)
    assert len(states) == 5
    for (x, f, g, _), (new_x, new_f, new_g, _) in itertools.pairwise(states):
        predicted = g @ (new_x - x)
        assert CONDITIONS[search]((new_f - f) / predicted, new_g @ (new_x - x) / predicted)


def test_armijo_rejects_the_alternating_steps_in_the_end():
    """On x² from 2, steps of 2 + 3/2^(k+1) always lower f, yet leave |x| above 1."""
    x = 1 + 0.5 ** np.arange(30)
    line, accepted = record(Bracket), np.zeros(30, bool)
    for k, step in enumerate(2 + 3 / 2 ** np.arange(1, 31)):
        open_bracket(line, x[k] ** 2, -2 * x[k])
        set_point(line.trial, step, (x[k] - step) ** 2, 2 * (step - x[k]))
        assert line.trial.value < x[k] ** 2
        accepted[k] = decreases(line, line_search.Armijo().c1)
    assert accepted[:10].all()
    assert not accepted[15:].any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("search", [None, "armijo"])
def test_batch_equals_loop(method, search):
    starts, calls = noise((5, 4)), []
    options = {
        "jac": True,
        "method": method,
        "line_search": search,
        "maxiter": 12,
        "memory": 3,
        "on_failure": "ignore",
    }
    starts[2] = 1
    batch = gpucg.minimize(lambda x: calls.append(x.shape) or ROSENBROCK(x), starts, batched=True, **options)
    loop = [gpucg.minimize(ROSENBROCK, start, **options) for start in starts]
    assert_allclose(batch.x, [single.x for single in loop], atol=1e-5)
    assert_array_equal(batch.iterations, [single.iterations for single in loop])
    assert set(calls) == {(5, 4)}
    if "newton" not in method:  # No line search holds up another.
        assert_array_equal(batch.evaluations, [single.evaluations for single in loop])
        assert len(calls) <= batch.evaluations.max() + 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("power", [-800, 800])
def test_scale_of_f_changes_nothing(method, power):
    plain, scaled = (
        gpucg.minimize(
            lambda x, p=p: [np.ldexp(part, p) for part in ROSENBROCK(x)],
            [-1.2, 1],
            jac=True,
            method=method,
            gtol=0,
            maxiter=8,
            on_failure="ignore",
        )
        for p in (0, power)
    )
    assert_allclose(scaled.x, plain.x, rtol=1e-6)
    assert_allclose(np.ldexp(scaled.grad, -power), plain.grad, rtol=1e-3)


@pytest.mark.parametrize("modification", MODIFICATIONS)
def test_newton_converges_quadratically_with_unit_steps(modification):
    states = path(
        ROSENBROCK,
        [-1.2, 1],
        method="newton",
        hess=scipy.optimize.rosen_hess,
        modification=modification,
        gtol=1e-11,
    )
    errors = [np.linalg.norm(x - 1) for x, *_ in states[-4:]]
    assert [step for *_, step in states[-3:]] == [1, 1, 1]
    assert errors[-1] < 1e-12
    assert all(new <= 50 * old**2 + 1e-15 for old, new in itertools.pairwise(errors))


@pytest.mark.parametrize("modification", MODIFICATIONS)
def test_modification_descends_from_an_indefinite_start(place, modification):
    start = np.array([0.0, 1.0, 2.0])
    assert np.linalg.eigvalsh(scipy.optimize.rosen_hess(start))[0] < 0
    result = place.minimize(
        rosenbrock(place.xp), start, jac=True, method="newton", modification=modification, history=True
    )
    assert (np.diff(result.fun_history) < 0).all()
    assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("modification", MODIFICATIONS.values())
def test_modification_is_definite_and_leaves_a_definite_matrix_alone(modification):
    good, identity = definite(5, condition=1e6), np.eye(5)[:, :, None]
    assert_allclose(modification(np, np.stack([good] * 5), identity)[:, :, 0] @ good, np.eye(5), atol=1e-8)
    assert (
        np.linalg.eigvalsh(modification(np, np.stack([good - 900 * np.eye(5)] * 5), identity)[:, :, 0])[0] > 0
    )


@pytest.mark.parametrize(("method", "kind"), [("bfgs", dense.Bfgs), ("sr1", dense.SymmetricRankOne)])
def test_secant_condition(monkeypatch, method, kind):
    matrices, solve = [], kind.solve
    monkeypatch.setattr(
        kind, "solve", lambda self, *given: matrices.append(self.matrix[0]) or solve(self, *given)
    )
    states = path(ROSENBROCK, [-1.2, 1, 0.5], method=method, maxiter=12)
    assert len(matrices) == 12
    for (x, _, g, _), (new_x, _, new_g, _), matrix in zip(states, states[1:], matrices[1:], strict=False):
        s, y = new_x - x, new_g - g
        assert_allclose(*((matrix @ y, s) if method == "bfgs" else (matrix @ s, y)), rtol=1e-6)


@pytest.mark.parametrize("method", ["newton", "newton-cg"])
@pytest.mark.parametrize(
    "second",
    [
        {"hess": scipy.optimize.rosen_hess},
        {"hess": lambda x: scipy.sparse.csr_array(scipy.optimize.rosen_hess(x))},
        {"hess": lambda x: scipy.sparse.linalg.aslinearoperator(scipy.optimize.rosen_hess(x))},
        {"hessp": scipy.optimize.rosen_hess_prod},
    ],
)
def test_given_second_derivatives_replace_differences(method, second):
    exact, differenced = (
        gpucg.minimize(ROSENBROCK, np.full(6, 0.5), jac=True, method=method, **given)
        for given in (second, {})
    )
    assert_allclose(exact.x, 1, atol=1e-5)
    assert exact.evaluations < differenced.evaluations / 2


@pytest.mark.parametrize("method", ["cg", "steepest-descent", "lbfgs", "newton-cg"])
@pytest.mark.parametrize(
    "form", [np.diag, scipy.sparse.diags_array, lambda d: lambda g: d * g, lambda d: lambda V: d[:, None] * V]
)
def test_exact_preconditioner_needs_a_step_or_two(method, form):
    diagonal = np.geomspace(1, 1e6, 20)
    result = gpucg.minimize(
        quadratic(np.diag(diagonal), noise(20)), np.zeros(20), jac=True, method=method, M=form(1 / diagonal)
    )
    assert result.iterations <= 3


@pytest.mark.parametrize(
    ("rule", "bound"), [("polak-ribiere+", 0), ("hager-zhang", -0.4), ("dai-kou", -0.25)]
)
def test_beta_is_bounded_below(rule, bound):
    sums = beta.Sums(new_new=1, old_old=1, new_y=-8, yy=1, new_slope=-0.5, old_slope=-1, dy=0.5, dd=1)
    assert RULES[rule](sums) == bound


def test_lbfgs_with_one_pair_is_one_bfgs_update_of_a_scaled_identity():
    states = path(ROSENBROCK, [-1.2, 1, 0.5], method="lbfgs", memory=1, maxiter=6)
    for (x0, _, g0, _), (x1, _, g1, _), (x2, _, _, step) in zip(states, states[1:], states[2:], strict=False):
        s, y = x1 - x0, g1 - g0
        V = np.eye(3) - np.outer(y, s) / (s @ y)
        assert_allclose(
            (x2 - x1) / step, -((s @ y) / (y @ y) * V.T @ V + np.outer(s, s) / (s @ y)) @ g1, rtol=1e-7
        )


@pytest.mark.parametrize("method", ["cg", "lbfgs"])
def test_learnt_scaling_repays_itself_on_badly_scaled_variables(method):
    fun = quadratic(np.diag(np.geomspace(1, 1e9, 30)), noise(30))
    learnt, fixed = (
        gpucg.minimize(
            fun, np.zeros(30), jac=True, method=method, memory=5, M=M, maxiter=600, on_failure="ignore"
        )
        for M in (None, np.eye(30))
    )
    assert learnt.converged
    assert learnt.iterations < 0.7 * fixed.iterations


def test_truncated_newton_converges_faster_than_linearly():
    A = definite(60, condition=1e3)
    result = gpucg.minimize(
        quadratic(A, noise(60)),
        np.zeros(60),
        jac=True,
        hessp=lambda x, v: A @ v,
        method="newton-cg",
        history=True,
    )
    assert result.history[-1] < 0.01 * result.history[-2]


def test_default_search_is_exact_on_a_quadratic():
    assert (
        gpucg.minimize(quadratic(definite(7, condition=50), noise(7)), np.zeros(7), jac=True).iterations == 7
    )


def test_rescaling_leaves_an_obstacle_problem_alone():
    """Its steps are smooth and its gradients rough, which only looks like a matter of scales."""
    A, load = gpucg.gallery.poisson((60, 60)), np.full(3600, 1e-3)
    learning, plain = (
        gpucg.minimize(
            lambda x: (x @ (A @ x / 2 - load), A @ x - load),
            np.zeros(3600),
            jac=True,
            method="lbfgs",
            M=M,
            bounds=(None, 0.1),
        )
        for M in (None, lambda v: v)
    )
    assert learning.evaluations <= 1.1 * plain.evaluations
