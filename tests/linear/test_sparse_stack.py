"""Stacks of sparse matrices act as dense stacks do."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.lib import NumpyVersion
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg import Status
from tests.support import places
from tests.support.problems import definite, noise, tridiagonal

pytestmark = pytest.mark.usefixtures("tuned")


def matrices(count, dtype=float):
    """Of different difficulties and scales."""
    A, made = gpucg.gallery.diffusion((5, 6)), []
    for number in range(count):
        scale = scipy.sparse.diags_array(np.exp(noise(30, dtype, number) / 3))
        made.append(
            (scale @ (A + number * scipy.sparse.eye_array(30)) @ scale.conj()).astype(dtype).sorted_indices()
        )
    return made


def stacked(listed, put=np.asarray):
    return gpucg.SparseStack(listed[0], put(np.stack([A.data for A in listed])))


@pytest.mark.parametrize(
    ("dtype", "shape"), [("float64", (30,)), ("float32", (5, 30, 2)), ("complex128", (30, 3))]
)
def test_acts_as_the_dense_stack_does(place, dtype, shape):
    listed, b = matrices(5, dtype), noise(shape, dtype)
    listed[3] = listed[3] * 1e-30
    result = place.solve(stacked(listed, place.put), b, M="jacobi", rtol=1e-4)
    expected = gpucg.solve(np.stack([A.toarray() for A in listed]), b, M="jacobi", rtol=1e-4)
    assert (result.converged, result.preconditioner, result.x.dtype) == (True, "jacobi", dtype)
    assert_allclose(result.iterations, expected.iterations, atol=1)
    assert_allclose(
        result.x / abs(expected.x).max(axis=1, keepdims=True),
        expected.x / abs(expected.x).max(axis=1, keepdims=True),
        atol=1e-3,
    )


@pytest.mark.parametrize(
    "options", [{"method": "pipelined"}, {"method": "block"}, {"precision": "mixed"}, {"M": None}], ids=str
)
def test_other_options_on_the_tuned_kernels(options):
    listed, b = matrices(40), noise((40, 30, 2))
    x = gpucg.solve(listed, b, kernels="tuned", **options).x
    assert_allclose([A @ part for A, part in zip(listed, x, strict=True)], b, atol=1e-6)


def test_list_may_mix_patterns_and_formats(place):
    if place.name == "strict":
        pytest.skip("it has no sparse matrices")
    repeated = scipy.sparse.csr_array(([1.0, 1, 1, 1, 3], [1, 0, 0, 0, 1], [0, 3, 5]))
    listed = [scipy.sparse.eye_array(2), repeated, scipy.sparse.coo_array([[4, 0], [0, 2]])]
    result = place.solve([place.put(A) for A in listed], np.array([3.0, 4]))
    assert_allclose(result.x, [[3, 4], [1, 1], [0.75, 2]])


def test_each_system_has_its_own_status(place):
    listed = matrices(3)
    listed[0], listed[1].data[0] = -listed[0], np.nan
    result = place.solve(stacked(listed, place.put), np.ones(30), M="auto")
    assert_array_equal(result.status, [Status.NOT_POSITIVE_DEFINITE, Status.NON_FINITE, Status.CONVERGED])


def test_solver_keeps_its_own_copy():
    stack, b = stacked(matrices(3)), noise(30)
    solver, x = gpucg.Solver(stack), gpucg.solve(stack, b).x
    stack.values *= 2
    assert_array_equal(pickle.loads(pickle.dumps(solver)).solve(b).x, x)
    solver.update(stack)
    assert_allclose(solver.solve(b).x, x / 2)


def test_bad_stacks_are_refused():
    [A, B] = matrices(2)
    B.data[1] *= 2
    for call, error, message in [
        (lambda: gpucg.solve([A, B], np.ones(30)), ValueError, r"A\[1\] is not symmetric.*entry \(0, 1\)"),
        (lambda: gpucg.solve([A, A[1:, 1:]], np.ones(30)), ValueError, r"A\[1\] must be sparse, of shape"),
        (lambda: gpucg.solve([A, A], np.ones(30), M="amg"), ValueError, "cannot serve a stack"),
        (lambda: gpucg.SparseStack(A.tocoo(), [A.data]), TypeError, "in CSR format"),
        (lambda: gpucg.SparseStack(A, A.data), ValueError, rf"pass \(m, {A.nnz}\)"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_iteration_on_a_gpu_is_three_kernels(cuda, counting):
    stack, launches = stacked(matrices(6), cuda.put), []
    for limit in 4, 4, 12:
        with counting() as counts:
            cuda.solve(stack, np.ones(30), M="jacobi", rtol=0, maxiter=limit)
        launches.append(counts.kernel_launches + counts.graph_kernels)
    assert launches[2] - launches[1] == 3 * 8
    with places.checking_races(cuda):
        assert cuda.solve(stack, np.ones(30), M="auto", rtol=1e-2).converged


def test_coo_array_of_three_dimensions_is_a_stack():
    dense = np.stack([np.diag(np.arange(1.0, 8)), tridiagonal(7).toarray(), definite(7)])
    halves = scipy.sparse.coo_array(dense / 2)
    twice = scipy.sparse.coo_array((np.tile(halves.data, 2), np.tile(halves.coords, 2)), dense.shape)
    b = noise((3, 7, 2))
    for result in gpucg.solve(twice, b), gpucg.Solver(twice).solve(b):
        assert_allclose(result.x, np.linalg.solve(dense, b), atol=1e-7)


@pytest.mark.skipif(NumpyVersion(scipy.__version__) < "1.18.0", reason="SciPy has no batched operators yet")
@pytest.mark.parametrize("method", ["cg", "block", "pipelined"])
@pytest.mark.parametrize("shape", [(30,), (30, 40), (3, 30, 2), (2, 1, 30, 3)])
@pytest.mark.parametrize("has_matmat", [True, False])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_batched_linear_operator_is_a_stack(dtype, has_matmat, shape, method):
    dense = np.stack([1e60**seed * definite(30, dtype, 1 + 9 * seed, seed) for seed in range(3)])
    A = scipy.sparse.linalg.aslinearoperator(dense)
    if not has_matmat:
        A = scipy.sparse.linalg.LinearOperator(dense.shape, A.matvec, dtype=dtype)
    b = noise(shape, dtype)
    assert_allclose(gpucg.solve(A, b, method=method, rtol=1e-12).x, np.linalg.solve(dense, b), rtol=1e-7)
    M = scipy.sparse.linalg.aslinearoperator(np.linalg.inv(dense))
    assert gpucg.Solver(A, M=M).solve(b).iterations.max() == 1
