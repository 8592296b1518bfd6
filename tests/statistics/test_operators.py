"""A Solver inside the solvers of SciPy and CuPy, and sparse right-hand sides."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import linalg

import gpucg
from tests.support.problems import definite, neumann, noise, relative_residual, shuffled

pytestmark = pytest.mark.slow_on_gpu

GRID = gpucg.gallery.diffusion((25, 24))
N = GRID.shape[0]


@pytest.mark.parametrize("M", ["amg", "cholesky"])
def test_scipys_solvers_take_both_operators(M):
    solver = gpucg.Solver(GRID, M=M)
    least = np.linalg.eigvalsh(GRID.toarray())[:3]
    assert_allclose(np.sort(linalg.eigsh(GRID, 3, sigma=0, OPinv=solver.inverse)[0]), least)
    values, _ = linalg.lobpcg(
        GRID, noise((N, 3)), M=solver.preconditioner, largest=False, tol=1e-7, maxiter=60
    )
    assert_allclose(values, least)
    b = noise(N)
    for method, options in (linalg.minres, {"maxiter": 30}), (linalg.gmres, {"maxiter": 2}):
        x, failure = method(GRID, b, M=solver.preconditioner, rtol=1e-12, **options)
        assert not failure
        assert relative_residual(GRID, b, x) < 1e-8


@pytest.mark.slow
def test_cupys_solvers_take_both_operators(cuda):
    from cupyx.scipy.sparse import linalg as on_gpu

    A = gpucg.gallery.diffusion((7, 6))
    solver = gpucg.Solver(cuda.put(A), M="cholesky")
    assert isinstance(solver.inverse, on_gpu.LinearOperator)
    least = np.linalg.eigvalsh(A.toarray())[:2]
    assert_allclose(np.sort(1 / cuda.get(on_gpu.eigsh(solver.inverse, 2, ncv=8, tol=1e-6)[0])), least)
    start = cuda.put(noise((42, 2)))
    values, _ = on_gpu.lobpcg(cuda.put(A), start, M=solver.preconditioner, largest=False, tol=1e-6)
    assert_allclose(cuda.get(values), least)
    b = noise(42)
    for method, options in (on_gpu.minres, {}), (on_gpu.gmres, {"restart": 1}):
        x, _ = method(cuda.put(A), cuda.put(b), M=solver.preconditioner, maxiter=3, **options)
        assert relative_residual(A, b, cuda.get(x)) < 1e-8


@pytest.mark.parametrize("M", ["auto", None, "jacobi", "amg", "cholesky", "fsai", "chebyshev", "nystrom"])
def test_the_preconditioner_is_linear_hermitian_and_fixed(single_pays, M):
    single_pays(True)
    solver = gpucg.Solver(GRID, M=M, recycle=2)
    operator = solver.preconditioner
    u, v = noise((2, N), complex)
    image = operator @ u
    assert_allclose(
        operator @ (u + np.pi * v), image + np.pi * (operator @ v), atol=1e-12 * np.abs(image).max()
    )
    assert_allclose(np.vdot(v, image), np.vdot(operator.H @ v, u), rtol=1e-11)
    solver.solve(v.real)
    solver.logdet()
    solver.update(2 * GRID)
    solver.solve(u.real)
    assert_array_equal(operator @ u, image)


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_a_stack_is_block_diagonal_in_the_users_units(place, dtype):
    stack = np.stack([2.0 ** (70 * seed) * definite(5, dtype, seed=seed) for seed in range(2)]).astype(dtype)
    solver = gpucg.Solver(place.put(stack[::-1].copy()), M="cholesky", kernels=place.kernels)
    solver.update(place.put(stack))
    v = noise((10, 3), dtype)
    put = place.put if place.name == "gpu" else np.asarray
    for operator in solver.inverse, solver.preconditioner:
        assert (operator.shape, operator.dtype) == ((10, 10), dtype)
        found = gpucg.get_backend("cpu").asarray(operator @ put(v))
        assert_allclose(stack @ found.reshape(2, 5, 3), v.reshape(2, 5, 3), atol=1e-4)


def test_the_preconditioner_undoes_each_change_of_variables(tuned):
    A = shuffled(gpucg.gallery.diffusion((180, 180)))
    solver = gpucg.Solver(A * 2.0**400, M="jacobi")
    assert "renumbered" in repr(solver)
    assert_allclose(solver.preconditioner @ A.diagonal(), 2.0**-400)
    own = 2.0**-500 * definite(4)
    assert_allclose(gpucg.Solver(np.eye(4), M=own).preconditioner @ np.eye(4), own)
    image = gpucg.Solver(neumann(30), M="jacobi", nullspace=np.ones(30)).preconditioner @ np.eye(30)
    assert_allclose([image.sum(axis=0), image.sum(axis=1)], 0, atol=1e-14)


def test_an_operator_must_tell_its_size():
    b = noise(N)
    assert relative_residual(GRID, b, gpucg.Solver(linalg.aslinearoperator(GRID)).inverse @ b) < 1e-8
    solver = gpucg.Solver(lambda V: GRID @ V)
    with pytest.raises(TypeError, match="solve once first"):
        solver.inverse @ b
    x = solver.solve(b).x
    assert_array_equal(solver.inverse @ b, x)


@pytest.mark.parametrize(
    "kind", ["csr_array", "csc_matrix", "coo_array", "dia_array", "lil_matrix", "dok_array"]
)
def test_b_may_be_sparse(kind):
    dense = np.eye(N, 3, dtype=int)
    x = gpucg.solve(GRID, getattr(scipy.sparse, kind)(dense)).x
    assert type(x) is np.ndarray
    assert_array_equal(x, gpucg.solve(GRID, dense).x)


def test_a_sparse_b_may_be_a_vector_and_is_checked():
    b = np.eye(N)[7]
    assert gpucg.Solver(GRID).solve(scipy.sparse.coo_array(b)).x.shape == (N,)
    malformed = scipy.sparse.csr_array(np.eye(N, 2))
    malformed.indices[0] = 10**8
    with pytest.raises(ValueError, match="b is a malformed"):
        gpucg.solve(GRID, malformed)


def test_a_sparse_b_stays_on_the_gpu(cuda):
    A = definite(5)
    b = scipy.sparse.csr_array(np.eye(5, 2))
    assert_allclose(cuda.get(gpucg.solve(cuda.put(A), cuda.put(b)).x), np.linalg.inv(A)[:, :2], atol=1e-7)
