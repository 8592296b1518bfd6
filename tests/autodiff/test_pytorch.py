"""Derivatives of a solve in PyTorch, against its own numerical ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucg
from gpucg.linear import setup, solver
from tests.support import places
from tests.support.problems import noise, tridiagonal

torch = places.optional("torch")
pytestmark = [pytest.mark.filterwarnings("ignore:Sparse"), pytest.mark.filterwarnings("ignore:.*jit.script")]
PATTERN = tridiagonal(4).tocsr()
PLACES = torch.as_tensor(np.stack(PATTERN.tocoo().coords)).long()


def dense(t):
    part = torch.diag_embed(t[..., :3], 1) + torch.diag_embed(3 + t * t.conj())
    return part + part.mH


def values(t):
    return dense(t)[..., PLACES[0], PLACES[1]]


FORMS = {
    "dense": dense,
    "dense stack": lambda t: dense(torch.stack([t, t / 2])),
    "coo": lambda t: torch.sparse_coo_tensor(PLACES, values(t), (4, 4)),
    "csr": lambda t: torch.sparse_csr_tensor(PATTERN.indptr, PATTERN.indices, values(t), (4, 4)),
    "sparse stack": lambda t: gpucg.SparseStack(PATTERN, values(torch.stack([t, t / 2]))),
    "function": lambda t: (lambda A: lambda V: A @ V / 2 + A.mH @ V / 2)(dense(t)),
    "constant": lambda t: PATTERN,
}


@pytest.mark.parametrize(("dtype", "shape"), [(float, (4,)), (complex, (4, 2))])
@pytest.mark.parametrize("form", FORMS)
def test_first_and_second_derivatives(form, dtype, shape):
    if (form, dtype) == ("csr", complex):
        pytest.skip("PyTorch cannot differentiate its constructor of complex CSR tensors")
    inputs = [
        torch.asarray(noise(size, dtype, seed)).requires_grad_() for seed, size in enumerate((4, shape))
    ]

    def solution(t, b):
        return gpucg.solve(FORMS[form](t), b, rtol=1e-13).x

    # PyTorch's own sparse tensors have no forward mode.
    assert torch.autograd.gradcheck(
        solution, inputs, check_forward_ad=form not in ("coo", "csr"), fast_mode=True
    )
    assert torch.autograd.gradgradcheck(solution, inputs, fast_mode=True)


@pytest.mark.parametrize("form", ["dense", "coo", "function"])
def test_backward_is_one_more_solve_with_the_same_setup(monkeypatch, form):
    made, results, start, run = [], [], setup.Setup.__init__, solver._solve
    monkeypatch.setattr(setup.Setup, "__init__", lambda *given: made.append(1) or start(*given))
    monkeypatch.setattr(solver, "_solve", lambda *given: results.append(run(*given)) or results[-1])
    t = torch.asarray(noise(4)).requires_grad_()
    gpucg.solve(FORMS[form](t), torch.ones(4).double(), x0=torch.ones(4)).x.sum().backward()
    assert (len(made), sum(bool(result.iterations.any()) for result in results)) == (1, 2)
    assert_allclose(
        t.grad, torch.autograd.grad(torch.linalg.solve(dense(t), 1 + 0 * t).sum(), t)[0], rtol=1e-6
    )


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr], ids=str)
def test_sparse_gradient_stays_on_the_pattern(layout):
    n = 300_000
    places = torch.arange(n).expand(2, n)
    A = (
        torch.sparse_coo_tensor(places, torch.full((n,), 2.0), (n, n))
        .to_sparse(layout=layout)
        .requires_grad_()
    )
    gpucg.solve(A, torch.ones(n)).x.sum().backward()
    assert A.grad.layout == layout
    assert_allclose(A.grad.to_sparse_coo().coalesce().values(), np.full(n, -0.25))


def test_values_of_a_large_csr_tensor_get_their_gradient():
    entries, places = torch.full((300_000,), 2.0, requires_grad=True), torch.arange(300_001)
    A = torch.sparse_csr_tensor(places, places[:-1], 1 * entries, (300_000, 300_000))
    gpucg.solve(A, torch.ones(300_000)).x.sum().backward()
    assert_allclose(entries.grad, -0.25)


def test_functional_transforms_and_a_solver():
    t, b = (torch.asarray(noise(4, seed=seed)) for seed in range(2))
    for transform in torch.func.grad, lambda f: lambda t: torch.func.jvp(f, (t,), (b,))[1]:
        ours = transform(lambda t: gpucg.solve(dense(t), b, rtol=1e-12).x.sum())(t)
        assert_allclose(ours, transform(lambda t: torch.linalg.solve(dense(t), b).sum())(t))
    kept = gpucg.Solver(PATTERN)
    assert torch.autograd.gradcheck(lambda b: kept.solve(b, rtol=1e-12).x, b.requires_grad_())


def test_failed_backward_solve_obeys_on_failure():
    A, b = torch.diag(torch.tensor([1.0, 2, 3])), torch.tensor([1.0, 0, 0], requires_grad=True)
    x = gpucg.solve(A, b, M=None, maxiter=1, on_failure="raise").x
    with pytest.raises(gpucg.ConvergenceError, match=r"The solve for a derivative failed\. .*MAX_ITERATIONS"):
        x.sum().backward()


def test_memory_does_not_grow_with_the_iterations():
    A, kept = torch.asarray(tridiagonal(200).toarray()).to_sparse().requires_grad_(), []
    for limit in 2, 90:
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t, sizes=sizes: sizes.append(t.shape) or t, lambda t: t
        ):
            result = gpucg.solve(
                A, torch.ones(200).double(), M="jacobi", rtol=0, maxiter=limit, on_failure="ignore"
            )
        assert result.iterations == limit
        kept.append(sizes)
    assert kept[0] == kept[1] != []
