"""Operators, shapes, dtypes and options of `solve` and `Solver`."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg import Status
from tests.support.problems import (
    DTYPES,
    Q,
    definite,
    noise,
    relative_residual,
    residual_norms,
    tridiagonal,
    wiggle,
)

METHODS = ["cg", "block", "pipelined", "steepest-descent"]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", ["dense", "sparse", "function"])
def test_precision_is_kept(place, kind, dtype):
    A, b = definite(12, dtype), noise((12, 3), dtype)
    dense = place.put(A)
    given = {"dense": A, "sparse": scipy.sparse.csr_array(A), "function": lambda V: dense @ V}[kind]
    result = place.solve(given, b, M="auto")
    assert result.x.dtype == dtype
    assert result.backend.endswith(place.kernels)
    assert relative_residual(A, b, result.x) <= (1.1e-5 if dtype in ("float32", "complex64") else 1e-8)


@pytest.mark.parametrize(
    ("first", "second"), [("float32", "float64"), ("float64", "complex64"), ("complex64", "float64")]
)
def test_mixtures_promote(place, first, second):
    A, b = scipy.sparse.csr_array(definite(6, first)), noise((6, 3), second)
    result = place.solve(A, b)
    assert result.x.dtype == np.promote_types(first, second)
    assert relative_residual(A, b, result.x) <= 1e-8


@pytest.mark.parametrize("form", ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"])
def test_every_scipy_format(form):
    for container in (scipy.sparse.csr_array, scipy.sparse.csr_matrix):
        assert_allclose(gpucg.solve(container(Q).asformat(form), [3, 0, 1]).x, [1, 0, 0], atol=1e-12)


def test_linear_operator_written_for_vectors_only():
    weights, b = np.arange(1.0, 6), noise((5, 5))
    operator = scipy.sparse.linalg.LinearOperator((5, 5), matvec=lambda v: weights * v, dtype=float)
    assert_allclose(gpucg.solve(operator, b).x, b / weights[:, None])


@pytest.mark.parametrize("kernels", ["portable", "tuned"])
def test_function_may_reuse_its_output_and_spoil_its_input(kernels):
    A, b, buffers = definite(8), noise((8, 3)), {}

    def multiply(V):
        out = np.matmul(A, V, out=buffers.setdefault(V.shape, np.empty(V.shape)))
        V[:] = np.nan
        return out

    assert relative_residual(A, b, gpucg.solve(multiply, b, M=multiply, kernels=kernels).x) <= 1e-8


@pytest.mark.parametrize(
    ("a_batch", "b_shape"),
    [
        ((), (2, 4, 3)),
        ((3,), (4,)),
        ((3,), (4, 2)),
        ((3,), (3, 4, 1)),
        ((2, 1), (3, 4, 2)),
        ((1,), (4, 2)),
        ((0,), (4, 2)),
        ((), (4, 0)),
    ],
)
@pytest.mark.parametrize("method", ["cg", "block"])
def test_shapes_broadcast_as_in_linalg_solve(place, a_batch, b_shape, method):
    A = np.reshape([definite(4, seed=seed) for seed in range(int(np.prod(a_batch)))], (*a_batch, 4, 4))
    b = noise(b_shape)
    result, expected = place.solve(A, b, M="auto", method=method, rtol=1e-11), np.linalg.solve(A, b)
    assert result.converged
    assert_allclose(result.x, expected, atol=1e-9, strict=True)
    assert result.status.shape == expected.sum(axis=-1 if b.ndim == 1 else -2).shape


def test_matrices_of_a_stack_are_independent(place):
    A = np.stack(
        [definite(5) * 1e200, -np.eye(5), definite(5, seed=1) * 1e-200, np.full((5, 5), np.nan)] * 10
    )
    result = place.solve(A, np.ones(5), M="auto")
    assert_array_equal(result.status, [0, Status.NOT_POSITIVE_DEFINITE, 0, Status.NON_FINITE] * 10)
    assert_allclose(result.x[::2], np.linalg.solve(A[::2], np.ones(5)), rtol=1e-6)


def test_empty_system(place):
    result = place.solve(np.zeros((0, 0)), np.zeros(0), M="auto")
    assert result.converged
    assert result.x.shape == (0,)


def test_warm_start(place):
    A, b = tridiagonal(20), noise((20, 3))
    b[:, 2] = 0
    guess = np.column_stack([np.linalg.solve(A.toarray(), b[:, 0]), np.ones(20), np.ones(20)])
    result = place.solve(A, b, x0=guess)
    assert result.converged
    assert_array_equal(result.iterations > 0, [False, True, False])
    assert not result.x[:, 2].any()
    assert not np.shares_memory(result.x, guess)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("maxiter", [0, 1, 19])
def test_limit_is_exact_and_gives_the_last_iterate(place, method, maxiter):
    A, b, iterates = tridiagonal(60), wiggle(60), [np.zeros(60)]
    place.solve(
        A, b, method=method, maxiter=maxiter + 1, callback=lambda state: iterates.append(place.get(state.x))
    )
    result = place.solve(A, b, method=method, maxiter=maxiter)
    assert (result.status, result.iterations, result.method) == (Status.MAX_ITERATIONS, maxiter, method)
    assert_allclose(result.x, iterates[maxiter], rtol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_methods_solve_hermitian_systems(place, method):
    A, b = definite(10, complex, condition=4), noise((10, 3), complex)
    result = place.solve(A, b, M="jacobi", method=method)
    assert result.method == method
    assert relative_residual(A, b, result.x) <= 1e-8


@pytest.mark.parametrize("M", [None, "jacobi", "chebyshev"])
def test_pipelined_takes_the_steps_of_plain_cg(place, M):
    A, b = gpucg.gallery.diffusion((7, 8)), noise((56, 2))
    plain, pipelined = (place.solve(A, b, M=M, method=method, history=True) for method in ("cg", "pipelined"))
    assert (pipelined.converged, pipelined.method) == (True, "pipelined")
    assert_allclose(pipelined.iterations, plain.iterations, atol=1)
    assert_allclose(pipelined.history[:8], plain.history[:8], rtol=1e-6)


def test_hand_over_to_plain_cg_is_reported():
    stack = gpucg.solve(np.stack([Q, 2 * Q]), np.ones(3), method="block")
    indefinite = gpucg.solve(
        np.diag([1.0, -1.0]), np.ones(2), M=None, method="pipelined", on_failure="ignore"
    )
    assert (stack.method, indefinite.method) == ("cg", "pipelined, then cg")
    assert "Plain CG took over from method 'pipelined'" in indefinite.message
    assert "took over" not in gpucg.solve(Q, np.ones(3), method="pipelined").message


def test_absolute_tolerance():
    result = gpucg.solve(tridiagonal(200), wiggle(200), M="jacobi", rtol=0, atol=0.5)
    assert result.converged
    assert 0.05 < result.residual_norm <= 0.5


def test_callback_sees_every_iteration_and_can_stop(place):
    A, b, states = tridiagonal(30), noise((30, 3)), []

    def watch(state):
        states.append(state)
        if state.iteration == 4:
            raise StopIteration

    result = place.solve(A, b, callback=watch)
    assert [state.iteration for state in states] == [1, 2, 3, 4]
    assert_array_equal(result.status, Status.STOPPED)
    assert_array_equal(result.x, place.get(states[-1].x))
    assert_allclose(states[1].residual_norm, residual_norms(A, b, place.get(states[1].x)))


@pytest.mark.parametrize("method", ["cg", "pipelined"])
def test_history_and_estimates(place, method):
    A, b = 1e60 * tridiagonal(70), np.column_stack([wiggle(70), np.zeros(70), np.ones(70)]) * 1e-70
    result, norms = place.solve(A, b, history=True, method=method), [np.linalg.norm(b, axis=0)]
    gpucg.solve(A, b, M=None, callback=lambda state: norms.append(state.residual_norm))
    assert result.history.shape == (result.iterations.max() + 1, 3)
    assert_allclose(result.history[:69, 0], np.array(norms)[:69, 0], rtol=1e-6)
    assert_array_equal(result.history[-1], result.residual_norm)
    spectrum = np.linalg.eigvalsh(A.toarray())[[0, -1]]
    assert_allclose(result.eigenvalue_estimates[:, 0], spectrum, rtol=1e-6)
    assert_allclose(result.condition_estimate[0], spectrum[1] / spectrum[0], rtol=1e-6)


@pytest.mark.parametrize("scale", [1.0, 1e100])
def test_error_estimate_is_near_the_error(scale):
    A, exact = scale * gpucg.gallery.diffusion((30, 30)), noise(900)
    result = gpucg.solve(A, A @ exact, M="jacobi", history=True, rtol=1e-6)
    error = np.sqrt((result.x - exact) @ A @ (result.x - exact))
    assert error <= result.error_estimate <= 20 * error
    assert 1 < result.eigenvalue_estimates[1] < 2


def test_progress_bar(capsys):
    gpucg.solve(tridiagonal(30), wiggle(30), M="jacobi", progress=True)
    assert "30 iterations" in capsys.readouterr().err


def test_failure_policies():
    with pytest.warns(gpucg.ConvergenceWarning, match="MAX_ITERATIONS.*maxiter") as caught:
        gpucg.solve(Q, [1, 2, 3], M="jacobi", maxiter=1)
    assert caught[0].filename == __file__
    with pytest.raises(gpucg.ConvergenceError) as raised:
        gpucg.Solver(Q, M="jacobi").solve([1, 2, 3], maxiter=1, on_failure="raise")
    assert pickle.loads(pickle.dumps(raised.value)).result.iterations == 1


def test_solver_serves_any_width_and_dtype(place):
    solver = gpucg.Solver(place.put(tridiagonal(8)), kernels=place.kernels)
    for b in (wiggle(8), noise((8, 3), complex), noise((8, 3), "float32")):
        assert relative_residual(tridiagonal(8), b, place.get(solver.solve(place.put(b)).x)) <= 1e-8


def test_solution_too_large_for_its_dtype_is_no_success(place):
    result = place.solve(1e-300 * np.eye(2), np.full(2, 1e300))
    assert result.status == Status.NON_FINITE
    assert np.isfinite(result.x).all()


def test_mixed_precision_meets_the_double_tolerance(place):
    A, b = gpucg.gallery.diffusion((9, 9)) * 1e50, noise((81, 3))
    result = place.solve(A, b, M="jacobi", precision="mixed", rtol=1e-12)
    assert (result.x.dtype, result.precision) == (np.float64, "mixed")
    assert relative_residual(A, b, result.x) <= 1e-12
    if place.name == "gpu":
        assert any(name.startswith("sparse_product<float, float,") for name in place.launched)


def test_mixed_precision_gives_way_when_single_cannot_hold_the_matrix(place):
    A = np.array([[1 + 1e-9, 1], [1, 1 + 1e-9]])
    result = place.solve(A, [1.0, -1.0], precision="mixed", rtol=1e-6)
    assert (result.converged, result.precision) == (True, "mixed, then full")
    assert "Full precision took over" in result.message
    assert_allclose(result.x, [1e9, -1e9], rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"A": np.ones((2, 3))}, ValueError, r"A has shape \(2, 3\)"),
        ({"A": "Q"}, TypeError, "A is str"),
        ({"A": [[1, 2], [3]]}, ValueError, "A is not a rectangular"),
        ({"A": Q.astype("float16")}, TypeError, "A has dtype float16"),
        ({"A": lambda V: V[:, 0]}, ValueError, "A returned shape"),
        ({"A": lambda V: None}, TypeError, "A returned NoneType"),
        ({"A": lambda V: V, "M": "jacobi"}, ValueError, "no known diagonal"),
        ({"A": lambda V: V, "M": "amg"}, ValueError, "needs the entries"),
        ({"A": np.stack([Q, Q]), "M": "fsai"}, ValueError, "stack"),
        ({"A": np.stack([Q, np.triu(Q)])}, ValueError, r"A\[1\] is not symmetric"),
        ({"A": np.array([[1, 1j], [1j, 2]]), "b": [1, 1]}, ValueError, "not Hermitian"),
        ({"b": np.ones((2, 3))}, ValueError, r"b has shape \(2, 3\).*b\.T"),
        ({"b": 1.0}, ValueError, "b is a scalar"),
        ({"b": None}, TypeError, "b is NoneType"),
        ({"x0": scipy.sparse.eye_array(3)}, TypeError, "x0 is a sparse"),
        ({"x0": np.ones(2)}, ValueError, "x0 has shape"),
        ({"M": "ilu"}, ValueError, "M is 'ilu'.*'jacobi'"),
        ({"M": np.eye(2)}, ValueError, "M has 2 rows"),
        ({"M": gpucg.preconditioners.AMG}, TypeError, "instance"),
        ({"rtol": -1}, ValueError, "rtol is -1"),
        ({"atol": np.nan}, ValueError, "atol is nan"),
        ({"maxiter": 1.5}, TypeError, "maxiter is 1.5"),
        ({"method": "gmres"}, ValueError, "method is 'gmres'"),
        ({"device": "tpu"}, ValueError, "device is 'tpu'"),
        ({"kernels": "fast"}, ValueError, "kernels is 'fast'"),
        ({"precision": "half"}, ValueError, "precision is 'half'"),
        ({"callback": 3}, TypeError, "callback is 3"),
        ({"on_failure": "panic"}, ValueError, "on_failure is 'panic'"),
        ({"comm": "world"}, TypeError, "comm is 'world'"),
        ({"nullspace": np.ones(3)}, ValueError, "not in the nullspace"),
        ({"nullspace": np.ones((3, 2))}, ValueError, "dependent"),
    ],
)
def test_bad_arguments_name_their_cause(arguments, error, words):
    with pytest.raises(error, match=words):
        gpucg.solve(**{"A": Q, "b": np.ones(3), **arguments})
