"""Stacks of sparse matrices act as dense stacks do."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg import Status
from tests.support import places
from tests.support.problems import noise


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
            cuda.solve(stack, np.ones(30), M="auto", rtol=0, maxiter=limit)
        launches.append(counts.kernel_launches + counts.graph_kernels)
    assert launches[2] - launches[1] == 3 * 8
    with places.checking_races(cuda):
        assert cuda.solve(stack, np.ones(30), M="auto", rtol=1e-2).converged
