"""Derivatives of log-determinants in JAX, against those of its dense `slogdet`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucg
from tests.autodiff.test_jax import PATTERN, PLACES, dense, double_precision, jax, jnp, sparse  # noqa: F401
from tests.support.problems import noise


def padded(t):
    """One entry is split in two, and one is JAX's padding."""
    values = dense(t)[*PLACES]
    places = np.vstack([PLACES.T, PLACES.T[:1], [4, 4]])
    return sparse.BCOO(
        (jnp.concat([values.at[0].divide(2), values[:1] / 2, values[:1]]), places), shape=(4, 4)
    )


FORMS = {
    "dense": dense,
    "dense stack": lambda t: jnp.stack([dense(t), dense(t / 2)]),
    "bcoo": padded,
    "sparse stack": lambda t: gpucg.SparseStack(PATTERN, jnp.stack([dense(t), dense(t / 2)])[:, *PLACES]),
    "function": lambda t: lambda V: dense(t) @ V,
}
CASES = [
    (kind, form) for kind in ("exact", "estimate") for form in FORMS if (kind, form) != ("exact", "function")
]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("kind", "form"), CASES)
def test_first_derivatives_are_right_and_second_ones_refused(kind, form, dtype):
    def ours(t):
        A = FORMS[form](t)
        if kind == "exact":
            return gpucg.logdet(A).sum()
        return gpucg.estimate_logdet(A, np.eye(4), rtol=1e-6).value.sum()  # These probes make it exact.

    def theirs(t):
        return jnp.linalg.slogdet(FORMS["dense stack" if "stack" in form else "dense"](t))[1].sum()

    t = jnp.asarray(noise(4, dtype))
    value, gradient = jax.value_and_grad(theirs)(t)
    assert_allclose([ours(t), jax.jit(ours)(t), jax.jit(lambda: ours(t))()], value)
    assert_allclose(jax.grad(ours)(t), gradient)
    assert_allclose(jax.jit(jax.vmap(jax.grad(ours)))(jnp.stack([2 * t, t]))[1], gradient)
    assert_allclose(jax.jvp(ours, [t], [t]), jax.jvp(theirs, [t], [t]))
    with pytest.raises(ValueError, match="only first derivatives"):
        jax.jvp(jax.grad(ours), [t], [t])
    with pytest.raises(ValueError, match="only first derivatives"):
        jax.grad(lambda t: jax.jit(jax.grad(ours))(t).real.sum())(t)


def test_single_precision_and_probes_that_are_traced():
    A = dense(jnp.arange(4, dtype="float32"))
    estimate = jax.jit(lambda key: gpucg.estimate_logdet(A, jax.random.normal(key, (4, 64), "float32"), None))
    value, error = estimate(jax.random.key(0))
    assert value.dtype == error.dtype == jax.jit(gpucg.logdet)(A).dtype == np.float32
    assert abs(value - gpucg.logdet(A)) < 3 * error < 1
    assert isinstance(gpucg.Solver(A).inverse_diagonal(), jax.Array)


def test_an_indefinite_matrix_is_refused_under_grad():
    with pytest.raises(np.linalg.LinAlgError, match="indefinite"):
        jax.grad(gpucg.logdet)(-jnp.eye(2))


def test_derivatives_reach_a_sparse_b():
    def total(values):
        return gpucg.solve(
            4 * jnp.eye(3), sparse.BCOO((values, np.array([[0, 1], [2, 0]])), shape=(3, 2))
        ).x.sum()

    assert_allclose(jax.grad(total)(jnp.ones(2)), 0.25)
