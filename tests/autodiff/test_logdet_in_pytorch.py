"""Derivatives of log-determinants in PyTorch, against those of its dense `logdet`."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import gpucg
from tests.autodiff.test_pytorch import FORMS, dense, torch
from tests.support.problems import noise

pytestmark = [pytest.mark.filterwarnings("ignore:Sparse"), pytest.mark.filterwarnings("ignore:.*jit.script")]
BASIS = torch.eye(4, dtype=torch.float64)  # With these probes, the estimate is exact.
STORED = [form for form in FORMS if form not in ("function", "constant")]
CASES = [*(("exact", form) for form in STORED), *(("estimate", form) for form in (*STORED, "function"))]


def ours(kind, form):
    def function(t):
        A = FORMS[form](t)
        if kind == "exact":
            return gpucg.logdet(A).sum()
        return gpucg.estimate_logdet(A, BASIS.to(t.dtype), rtol=1e-6).value.sum()

    return function


def theirs(form):
    return lambda t: torch.linalg.slogdet(dense(torch.stack([t, t / 2]) if "stack" in form else t))[1].sum()


def point(dtype=float):
    return torch.asarray(noise(4, dtype)).requires_grad_()


@pytest.mark.parametrize("dtype", [float, complex, "float32"])
@pytest.mark.parametrize(("kind", "form"), CASES)
def test_first_derivatives_are_right_and_second_ones_refused(kind, form, dtype):
    if (form, dtype) == ("csr", complex):
        pytest.skip("PyTorch cannot differentiate its constructor of complex CSR tensors")
    t = point(dtype)
    value, expected = ours(kind, form)(t), theirs(form)(t)
    assert value.dtype == expected.dtype
    [gradient] = torch.autograd.grad(3 * value, t, create_graph=True)
    tolerance = 1e-4 if dtype == "float32" else 1e-9
    assert_allclose(value.item(), expected.item(), rtol=tolerance)
    assert_allclose(gradient.detach(), torch.autograd.grad(3 * expected, t)[0], rtol=tolerance)
    with pytest.raises(RuntimeError, match="only first derivatives"):
        torch.autograd.grad(gradient.real.sum(), t)


@pytest.mark.parametrize(("kind", "form"), [case for case in CASES if case[1] not in ("coo", "csr")])
def test_the_transformations_of_torch_func(kind, form):
    t, function = point().detach(), ours(kind, form)
    expected = torch.func.grad(theirs(form))(t)
    assert_allclose(torch.func.grad(function)(t), expected)
    assert_allclose(torch.func.jacfwd(function)(t), expected)
    with torch.autograd.forward_ad.dual_level():
        dual = function(torch.autograd.forward_ad.make_dual(t, t))
        assert_allclose(torch.autograd.forward_ad.unpack_dual(dual).tangent, expected @ t)
    if form != "function":
        several = torch.stack([t, 2 * t])
        assert_allclose(torch.vmap(function)(several), torch.vmap(theirs(form))(several))
        assert_allclose(torch.vmap(torch.func.grad(function))(several)[0], expected)
    for outer in torch.func.jacfwd, torch.func.jacrev:
        for inner in torch.func.jacfwd, torch.func.jacrev:
            with pytest.raises(RuntimeError, match="only first derivatives"):
                outer(inner(function))(t)


def test_a_second_derivative_is_refused_where_sparse_operations_would_drop_it():
    t = point()
    A = FORMS["coo"](t) * 2.0
    [gradient] = torch.autograd.grad(gpucg.logdet(A) + (t * t).sum(), t, create_graph=True)
    with pytest.raises(RuntimeError, match="only first derivatives"):
        torch.autograd.grad(gradient.sum(), t)


@pytest.mark.usefixtures("fronts")
@pytest.mark.parametrize("has_mirror", [False, True])
def test_a_stored_zero_has_its_derivative(has_mirror):
    A = scipy.sparse.coo_array(gpucg.gallery.poisson((9, 9)))
    places = np.hstack([A.coords, [[3, 70], [70, 3]] if has_mirror else [[3], [70]]])
    values = torch.asarray(np.append(A.data, [0.0] * (1 + has_mirror))).requires_grad_()
    gpucg.logdet(torch.sparse_coo_tensor(places, values, A.shape)).backward()
    assert_allclose(values.grad, np.linalg.inv(A.toarray())[*places])


def test_the_estimated_gradient_is_unbiased_and_leaves_the_value_alone():
    points = torch.linspace(0, 1, 120, dtype=torch.float64)
    scale = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    K = torch.exp(-(points[:, None] - points).abs() / scale) + 0.01 * torch.eye(120)
    z = torch.asarray(noise((40, 120, 16)))
    values, errors = gpucg.estimate_logdet(lambda V: K @ V, z)
    assert not errors.requires_grad
    assert_allclose(values.detach(), gpucg.estimate_logdet(K.detach(), z).value, atol=1e-8)
    slopes = np.array([torch.autograd.grad(value, scale, retain_graph=True)[0] for value in values])
    [expected] = torch.autograd.grad(torch.logdet(K), scale)
    assert abs(slopes.mean() - expected) < 3 * slopes.std() / 40**0.5 < 0.02 * abs(expected)


def test_a_lost_matrix_has_a_gradient_of_nan():
    A = torch.stack([BASIS, -BASIS]).requires_grad_()
    gpucg.estimate_logdet(A, BASIS, on_failure="ignore").value.sum().backward()
    assert_allclose(A.grad[0], BASIS)
    assert A.grad[1].isnan().all()


def test_a_solver_gives_tensors_and_refuses_to_lose_derivatives():
    solver = gpucg.Solver(4 * BASIS.float())
    assert solver.logdet().dtype == solver.inverse_diagonal().dtype == torch.float32
    assert_allclose(solver.inverse @ np.ones(4), 0.25)
    with pytest.raises(ValueError, match="z requires gradients"):
        solver.sample(point())


def test_derivatives_reach_a_sparse_b():
    values = point()
    b = torch.sparse_coo_tensor([[0, 1, 2, 3], [0, 1, 0, 1]], values, (4, 2))
    gpucg.solve(4 * BASIS, b).x.sum().backward()
    assert_allclose(values.grad, 0.25)
