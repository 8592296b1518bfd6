"""Derivatives of a solve in PyTorch, against its own numerical ones."""

import functools
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucg
from gpucg.linear import solver
from gpucg.linear.system import setup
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


func = torch.func
T = torch.asarray(noise(4, seed=3))
B = torch.asarray(noise(4, seed=4))
MORE_FORMS = FORMS | {
    "coalesced": lambda t: FORMS["coo"](t).coalesce(),
    "sum": lambda t: FORMS["coo"](t) + FORMS["coo"](t / 2),
    "product": lambda t: FORMS["coo"](t) * (2 + t[0]),
    "transposed": lambda t: FORMS["coo"](t).t(),
    "from dense": lambda t: dense(t).to_sparse(),
    "csr from dense": lambda t: dense(t).to_sparse_csr(),
    "csr from coo": lambda t: FORMS["coo"](t).to_sparse_csr(),
}
AS_DENSE = {
    "dense stack": FORMS["dense stack"],
    "sparse stack": FORMS["dense stack"],
    "sum": lambda t: dense(t) + dense(t / 2),
    "product": lambda t: dense(t) * (2 + t[0]),
    "constant": lambda t: torch.asarray(PATTERN.toarray()),
}


def along_ones(f):
    return lambda t: func.jvp(f, (t,), (torch.ones_like(t),))[1]


TRANSFORMATIONS = {
    "backward": lambda f: lambda t: torch.autograd.functional.jacobian(f, t),
    "backward twice": lambda f: lambda t: torch.autograd.functional.hessian(f, t),
    "grad": func.grad,
    "jvp": along_ones,
    "jacrev": func.jacrev,
    "jacfwd": func.jacfwd,
    "hessian": func.hessian,
    "jvp of jvp": lambda f: along_ones(along_ones(f)),
    "grad of jvp": lambda f: func.grad(along_ones(f)),
    "jacrev of jacrev": lambda f: func.jacrev(func.jacrev(f)),
    "jacfwd of jacfwd": lambda f: func.jacfwd(func.jacfwd(f)),
    "vmap": lambda f: lambda t: func.vmap(f)(torch.stack([t, t / 3])),
    "vmap of grad": lambda f: lambda t: func.vmap(func.grad(f))(torch.stack([t, t / 3])),
    "grad of vmap": lambda f: func.grad(lambda t: func.vmap(f)(torch.stack([t, t / 3])).sum()),
}


@pytest.mark.parametrize("transformation", TRANSFORMATIONS)
@pytest.mark.parametrize("form", MORE_FORMS)
def test_each_derivative_is_right_or_refused(form, transformation):
    def ours(t):
        return (gpucg.solve(MORE_FORMS[form](t), B * t, rtol=1e-13).x ** 3).sum()

    def theirs(t):  # PyTorch's own solve is wrong in a tangent of a tangent, so this inverts.
        return ((torch.linalg.inv(AS_DENSE.get(form, dense)(t)) @ (B * t)) ** 3).sum()

    transformed = TRANSFORMATIONS[transformation]
    try:
        found = transformed(ours)(T)
    except (RuntimeError, ValueError):
        must_work = (
            form in ("dense", "dense stack", "sparse stack", "constant") or transformation == "backward"
        )
        must_work |= form in ("coo", "csr", "coalesced", "function") and transformation == "backward twice"
        must_work |= form == "function" and not transformation.count("vmap")
        if must_work:
            raise
    else:
        assert_allclose(found, transformed(theirs)(T), rtol=1e-8, atol=1e-12)


def test_time_loop_whose_function_changes_is_refused_and_a_bound_one_is_right():
    def gradient(step):
        K = dense(T).requires_grad_()
        u = B
        for dt in 0.1, 1, 5:
            u = step(lambda V: V + dt * K @ V, dt, K, u)  # noqa: B023
        return torch.autograd.grad(u.sum(), K)[0]

    with pytest.raises(RuntimeError, match="The function A has changed since the solve"):
        gradient(lambda A, dt, K, u: gpucg.solve(A, u).x)
    bound = gradient(lambda A, dt, K, u: gpucg.solve(lambda V: V + dt * K @ V, u).x)
    assert_allclose(
        bound, gradient(lambda A, dt, K, u: torch.linalg.solve(A(torch.eye(4).double()), u)), atol=1e-8
    )


@pytest.mark.parametrize("form", ["dense", "coo", "csr", "numpy", "scipy"])
def test_matrix_may_change_before_the_backward_pass(form):
    A = {"numpy": PATTERN.toarray(), "scipy": PATTERN.copy()}[form] if form not in FORMS else FORMS[form](T)
    expected = np.linalg.solve(dense(T) if form in FORMS else PATTERN.toarray(), np.ones(4))
    b = B.clone().requires_grad_()
    x = gpucg.solve(A, b).x
    A *= 3
    x.sum().backward()
    assert_allclose(b.grad, expected)


def test_nan_cotangent_gives_nan():
    b = B.clone().requires_grad_()
    (gpucg.solve(dense(T), b, on_failure="ignore").x * np.nan).sum().backward()
    assert b.grad.isnan().all()


def test_cotangent_need_not_be_consistent_with_the_nullspace():
    A = torch.asarray(2 * np.eye(4) - np.roll(np.eye(4), 1, 0) - np.roll(np.eye(4), -1, 0))
    b = (B - B.mean()).requires_grad_()
    gpucg.solve(A, b, nullspace=torch.ones(4).double(), on_failure="raise").x[0].backward()
    assert_allclose(b.grad, torch.linalg.pinv(A)[0])


def test_matrix_with_identity_rows_has_no_derivatives():
    A = dense(T)
    A[0] = torch.eye(4)[0]
    x = gpucg.solve(A, B.clone().requires_grad_()).x
    with pytest.raises(ValueError, match="not symmetric, so x has no derivatives"):
        x.sum().backward()


@pytest.mark.parametrize("keeps_graph", [False, True])
def test_function_may_use_autograd_itself(keeps_graph):
    t = T.clone().requires_grad_()

    def hessian_times(V):
        gradient = torch.autograd.grad(torch.cosh(t).sum(), t, create_graph=True)[0]
        products = [
            torch.autograd.grad(gradient, t, v, retain_graph=True, create_graph=keeps_graph)[0] for v in V.T
        ]
        return torch.stack(products, dim=1)

    assert_allclose(gpucg.solve(hessian_times, B).x.detach(), B / torch.cosh(T))


def test_constant_solve_inside_a_transformation():
    def scaled(s):
        return s * gpucg.solve(2 * dense(T), B + 0, x0=torch.zeros(4).double()).x.sum()

    assert_allclose(func.grad(scaled)(T[0]), scaled(1.0))


def test_vmap_over_b_is_one_solve_with_more_columns(monkeypatch):
    shapes = []
    solve = solver._solve
    monkeypatch.setattr(
        solver, "_solve", lambda setups, b, *rest: shapes.append(b.shape) or solve(setups, b, *rest)
    )
    loads = torch.asarray(noise((5, 4)))
    assert_allclose(
        func.vmap(lambda b: gpucg.solve(dense(T), b).x)(loads), loads @ torch.linalg.inv(dense(T))
    )
    assert shapes == [(4, 5)]


@pytest.mark.filterwarnings("ignore")
def test_compile_does_not_trace_the_solve():
    graphs = []

    A = dense(T)

    @torch.compile(backend=lambda graph, inputs: graphs.append(graph) or graph)
    def compiled(b):
        result = gpucg.solve(A, 3 * b)
        return 2 * result.x

    torch._dynamo.reset()
    assert_allclose(compiled(B), 6 * torch.linalg.solve(dense(T), B))
    assert len(graphs) == 2
    codes = filter(None, (seen() for seen in torch._dynamo.convert_frame.input_codes.seen))
    assert {code.co_name for code in codes if code.co_filename.startswith(gpucg.__path__[0])} == {"call"}


@pytest.mark.parametrize("form", ["csr from dense", "csr from coo", "scaled csr", "sum of two solves"])
def test_first_derivative_may_keep_its_graph_where_a_second_is_refused(form):
    def loss(t):
        A = MORE_FORMS.get(form, MORE_FORMS["csr from dense"])(t)
        A = A * 1.0 if form == "scaled csr" else A
        loads = [B, B * B] if form == "sum of two solves" else [B]
        return sum((gpucg.solve(A, b, rtol=1e-13).x ** 3).sum() for b in loads)

    t = T.clone().requires_grad_()
    [gradient] = torch.autograd.grad(loss(t), t, create_graph=True)
    assert_allclose(gradient.detach(), torch.autograd.grad(loss(t), t)[0])
    with pytest.raises(RuntimeError, match="A second derivative through this sparse tensor"):
        torch.autograd.grad(gradient.sum(), t)


def test_third_derivative_through_a_function_is_refused():
    def loss(t):
        return (gpucg.solve(FORMS["function"](t), B, rtol=1e-13).x ** 3).sum()

    t = T.clone().requires_grad_()
    [first] = torch.autograd.grad(loss(t), t, create_graph=True)
    [second] = torch.autograd.grad(first.sum(), t, create_graph=True)
    attempts = [lambda: torch.autograd.grad(second.sum(), t)]
    for outer, middle, inner in itertools.product([func.jacrev, func.jacfwd], repeat=3):
        attempts.append(functools.partial(outer(middle(inner(loss))), T))
    for attempt in attempts:
        with pytest.raises(RuntimeError, match="A third derivative through what the function A closes over"):
            attempt()
    # This takes three backward passes for a second derivative.
    assert_allclose(torch.autograd.functional.hvp(loss, T, torch.ones_like(T))[1], second.detach())


@pytest.mark.parametrize("kernels", ["auto", "portable"])
@pytest.mark.parametrize("form", ["function", "dense"])
def test_autocast_does_not_reach_a_solve(form, kernels):
    def solution_and_gradient():
        t = T.float().requires_grad_()
        x = gpucg.solve(FORMS[form](t), B.float(), kernels=kernels).x
        return x, t

    expected, t = solution_and_gradient()
    with torch.autocast("cpu", torch.bfloat16):
        x, own = solution_and_gradient()
        assert_allclose(gpucg.solve(dense(T.float()), B.float(), kernels=kernels).x, x.detach(), rtol=1e-4)
        assert torch.is_autocast_enabled("cpu")
    assert_allclose(x.detach(), expected.detach())
    assert_allclose(torch.autograd.grad(x.sum(), own)[0], torch.autograd.grad(expected.sum(), t)[0])


def test_function_that_returns_half_precision_is_told_so():
    with pytest.raises(TypeError, match="The result of A has dtype bfloat16; cast it"):
        gpucg.solve(lambda V: V.bfloat16(), B.float())
