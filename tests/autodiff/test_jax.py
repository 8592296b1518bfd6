"""A solve under JAX's transformations, against its own numerical derivatives."""

import importlib

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucg
from gpucg.linear import solver
from gpucg.linear.system import setup
from tests.support import places
from tests.support.problems import noise, tridiagonal

jax = places.optional("jax")
jnp, sparse = jax.numpy, importlib.import_module("jax.experimental.sparse")
check_grads = importlib.import_module("jax.test_util").check_grads
PATTERN = tridiagonal(4).tocsr()
PLACES = np.stack(PATTERN.tocoo().coords)


@pytest.fixture(autouse=True)
def double_precision():
    jax.config.update("jax_enable_x64", True)  # A callback's thread sees only the global setting.
    yield
    jax.config.update("jax_enable_x64", False)


def dense(t):
    part = jnp.diag(t[:3], 1) + jnp.diag(3 + t * t.conj())
    return part + part.conj().T


def values(t):
    return dense(t)[*PLACES]


FORMS = {
    "dense": dense,
    "bcoo": lambda t: sparse.BCOO((jnp.append(values(t), 0), np.r_[PLACES.T, [[4, 4]]]), shape=(4, 4)),
    "bcsr": lambda t: sparse.BCSR((values(t), PATTERN.indices, PATTERN.indptr), shape=(4, 4)),
    "sparse stack": lambda t: gpucg.SparseStack(PATTERN, jnp.stack([values(t), values(t / 2)])),
    "function": lambda t: dense(t).__matmul__,
    "constant": lambda t: PATTERN,
}


@pytest.mark.parametrize(
    ("dtype", "shape"), [(float, (4,)), pytest.param(complex, (4, 2), marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("form", FORMS)
def test_first_and_second_derivatives(form, dtype, shape):
    def solution(t, b):
        return gpucg.solve(FORMS[form](t), b, rtol=1e-13).x

    inputs = jnp.asarray(noise(4, dtype)), jnp.asarray(noise(shape, dtype, 1))
    assert_allclose(jax.jit(solution)(*inputs), solution(*inputs))
    check_grads(jax.jit(solution), inputs, order=2)


@pytest.mark.parametrize("form", ["dense", "bcoo", "function"])
def test_vmap_and_the_traced_fields(form):
    def run(t, b):
        result = gpucg.solve(FORMS[form](t), b, x0=np.ones(4), M=None)
        return result.x, result.converged, result.iterations

    t, b = noise((3, 4)), noise((3, 4), seed=1)
    x, converged, iterations = jax.jit(jax.vmap(run))(t, b)
    assert_allclose(x, [np.linalg.solve(dense(each), rhs) for each, rhs in zip(t, b, strict=True)], rtol=1e-6)
    assert (converged.tolist(), iterations.tolist()) == ([True] * 3, [4] * 3)


def test_gradient_shares_the_setup(monkeypatch):
    made, start = [], setup.Setup.__init__
    monkeypatch.setattr(setup.Setup, "__init__", lambda *given: made.append(1) or start(*given))
    gradient = jax.jit(jax.grad(lambda t: gpucg.solve(FORMS["bcoo"](t), jnp.ones(4)).x.sum()))
    for seed in 1, 2:
        expected = jax.grad(lambda t: jnp.linalg.solve(dense(t), jnp.ones(4)).sum())(t := noise(4, seed=seed))
        assert_allclose(gradient(t), expected, rtol=1e-6)
        assert len(made) == seed


def test_failure_under_a_trace_is_not_silent():
    def first(b, on_failure):
        return gpucg.solve(np.diag([1.0, 2, 3]), b, M=None, maxiter=1, on_failure=on_failure).x.sum()

    with pytest.warns(gpucg.ConvergenceWarning, match="MAX_ITERATIONS"):
        jax.jit(first, static_argnums=1)(jnp.ones(3), "warn").block_until_ready()
    with pytest.raises(Exception, match="The solve for a derivative failed"):
        jax.grad(first)(jnp.eye(3)[0], "raise").block_until_ready()


@pytest.mark.parametrize("form", ["function", "matrix"])
def test_start_and_preconditioner_may_be_traced(form):
    @jax.jit
    def counts(d, x0):
        M = jnp.diag(1 / d) if form == "matrix" else lambda V: V / d[:, None]
        results = [gpucg.solve(jnp.diag(d), d, **given) for given in ({"M": M}, {"x0": x0}, {"M": None})]
        assert repr(results[0]) == "SolveResult(status=traced, x=(3,) float64)"
        return jnp.stack([result.iterations for result in results])

    assert counts(jnp.arange(1.0, 4), jnp.ones(3)).tolist() == [1, 0, 3]


def test_double_precision_is_not_rounded_away_under_a_trace():
    jax.config.update("jax_enable_x64", False)
    with pytest.raises(TypeError, match="jax_enable_x64"):
        jax.jit(lambda b: gpucg.solve(PATTERN, b).x)(jnp.ones(4))


def along_ones(f):
    return lambda t: jax.jvp(f, (t,), (jnp.ones_like(t),))[1]


def over_two(f):
    return lambda t: jax.vmap(f)(jnp.stack([t, t / 3])).sum(axis=0)


TRANSFORMATIONS = {"jit": jax.jit, "jacrev": jax.jacrev, "jvp": along_ones, "vmap": over_two}


@pytest.mark.parametrize("outer", TRANSFORMATIONS)
@pytest.mark.parametrize("inner", ["jacrev", "jvp", "vmap"])
@pytest.mark.parametrize("form", ["dense", "function", "constant"])
def test_pairs_of_transformations(form, inner, outer):
    matrix = (lambda t: PATTERN.toarray()) if form == "constant" else dense

    def transformed(solve):
        return TRANSFORMATIONS[outer](TRANSFORMATIONS[inner](lambda t: solve(t) ** 3))(jnp.asarray(noise(4)))

    found = transformed(lambda t: gpucg.solve(FORMS[form](t), 1 + t, rtol=1e-13).x)
    assert_allclose(found, transformed(lambda t: jnp.linalg.solve(matrix(t), 1 + t)), rtol=1e-8, atol=1e-12)


def test_nan_cotangent_gives_nan():
    gradient = jax.grad(lambda b: (gpucg.solve(PATTERN, b, on_failure="ignore").x * np.nan).sum())(
        jnp.ones(4)
    )
    assert np.isnan(gradient).all()


@pytest.mark.parametrize("form", ["dense", "function"])
def test_constant_arrays_inside_jit(form):
    A = FORMS[form](jnp.ones(4))
    b = jnp.arange(4.0)
    expected = 2 * jnp.linalg.solve(dense(jnp.ones(4)), b)
    assert_allclose(jax.jit(lambda s: s * gpucg.solve(A, b).x)(2.0), expected)
    assert_allclose(jax.jit(lambda s: gpucg.Solver(A).solve(s * b).x)(2.0), expected)


def test_nullspace_made_inside_jit_and_a_loss_that_is_not_consistent():
    A = 2 * np.eye(4) - np.roll(np.eye(4), 1, 0) - np.roll(np.eye(4), -1, 0)

    def first(b):
        return gpucg.solve(A, b, nullspace=jnp.ones(4), on_failure="raise").x[0]

    b = jnp.array([1.0, 2, -4, 1])
    assert_allclose(jax.jit(jax.grad(first))(b), np.linalg.pinv(A)[0])
    with pytest.raises(ValueError, match="nullspace is being differentiated"):
        jax.grad(lambda s: gpucg.solve(A, b, nullspace=s * jnp.ones(4)).x[0])(1.0)


@pytest.mark.parametrize("use", [lambda solve: solve, lambda solve: jax.grad(lambda b: solve(b).sum())])
def test_compiled_function_refuses_an_updated_solver(use):
    solver = gpucg.Solver(PATTERN)
    compiled = jax.jit(use(lambda b: solver.solve(b).x))
    assert_allclose(PATTERN @ compiled(jnp.ones(4)), 1)
    solver.update(2 * PATTERN)
    with pytest.raises(Exception, match="The Solver has been updated since JAX compiled"):
        compiled(jnp.ones(4)).block_until_ready()


def test_backward_pass_uses_the_matrix_of_its_forward_pass():
    A = PATTERN.copy()
    solver = gpucg.Solver(A)
    _, backward = jax.vjp(lambda b: gpucg.solve(A, b).x + solver.solve(b).x, jnp.ones(4))
    A *= 3
    solver.update(A)
    assert_allclose(PATTERN @ backward(jnp.ones(4))[0], 2)


def test_vmap_over_b_is_one_solve_with_more_columns(monkeypatch):
    shapes = []
    solve = solver._solve
    monkeypatch.setattr(
        solver, "_solve", lambda setups, b, *rest: shapes.append(b.shape) or solve(setups, b, *rest)
    )
    loads = jnp.asarray(noise((5, 4)))
    assert_allclose(jax.vmap(lambda b: gpucg.solve(PATTERN, b).x)(loads) @ PATTERN.toarray(), loads)
    assert shapes == [(4, 5)]


@pytest.mark.parametrize("transformed", [jax.grad, jax.jacfwd, lambda f: jax.jit(jax.grad(f))])
@pytest.mark.parametrize("solve", [gpucg.solve, lambda A, b, **options: gpucg.Solver(A).solve(b, **options)])
def test_function_closes_over_a_tracer_while_b_is_numpys(solve, transformed):
    b, t = noise(4), jnp.asarray(noise(4, seed=1))
    found = transformed(lambda t: solve(lambda V: dense(t) @ V, b, rtol=1e-13).x.sum())(t)
    assert_allclose(found, jax.grad(lambda t: jnp.linalg.solve(dense(t), b).sum())(t), rtol=1e-9)
