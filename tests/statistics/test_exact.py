"""Determinants, variances and samples from each form of the factor, against dense algebra."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg.factor import size
from gpucg.factor.lapack import survey
from gpucg.factor.lapack.dense import DensePlan
from gpucg.factor.lapack.superlu import SuperLuPlan
from gpucg.linear.statistics import exact
from gpucg.preconditioners import cholesky
from tests.support import places
from tests.support.problems import definite, neumann, noise, shuffled, tree, tridiagonal

pytestmark = pytest.mark.slow_on_gpu

DTYPES = "float64", "complex128", "float32", "complex64"
FRONTS = cholesky.CholeskyByFronts()


def factor_of(solver):
    return solver._setups.made[None].definite_factor.operator


def varied(pattern, generator, dtype, count):
    """Definite matrices on the pattern, with rows of different sizes: (count, n, n)."""
    n = pattern.shape[0]
    entries = noise((count, n, n), np.promote_types(dtype, float), generator.integers(1000))
    entries = (entries + entries.conj().mT) * (pattern.toarray() != 0) * (1 - np.eye(n))
    entries += (np.abs(entries).sum(axis=-1, keepdims=True) + 0.1) * np.eye(n)
    scales = 2.0 ** generator.integers(-3, 4, (count, n, 1))
    return (scales * entries * scales.mT).astype(dtype)


def given(place, dense, pattern, is_stack):
    """`pattern` is None for a dense A."""
    if pattern is None:
        return place.put(dense if is_stack else dense[0])
    if is_stack:
        return gpucg.SparseStack(pattern, place.put(dense[:, *pattern.nonzero()]))
    return place.put(scipy.sparse.csr_array(dense[0]))


def assert_right(place, solver, dense, width=3, z_dtype=None):
    """`dense` has the shape of the solver's A."""
    dtype = dense.dtype
    tolerance = 300 * np.finfo(dtype).eps
    wide = dense.astype(np.promote_types(dtype, float))
    inverse = np.linalg.inv(wide)
    variances = np.diagonal(inverse, 0, -2, -1).real
    n = dense.shape[-1]
    z = noise((n, width), z_dtype or dtype)
    jobs = solver.logdet, solver.inverse_diagonal, lambda: solver.sample(place.put(np.eye(n, dtype=dtype)))
    with ThreadPoolExecutor(2) as pool:
        logdet, diagonal, R = (place.get(each) for each in pool.map(lambda job: job(), jobs))
    assert logdet.dtype == diagonal.dtype == np.finfo(dtype).dtype
    assert (logdet.shape, diagonal.shape, R.dtype) == (dense.shape[:-2], dense.shape[:-1], dtype)
    assert_allclose(logdet, np.linalg.slogdet(wide)[1], rtol=tolerance, atol=tolerance)
    assert_allclose(diagonal, variances, rtol=tolerance)
    roots = np.sqrt(variances)[..., None]
    assert_allclose((R / roots) @ (R / roots).conj().mT, inverse / roots / roots.mT, atol=tolerance)
    assert_allclose(place.get(solver.sample(place.put(z))) / roots, R @ z / roots, atol=10 * tolerance)


def assert_inverse_on_pattern(place, A, dense, pattern, M):
    solver = gpucg.Solver(A, M=M, kernels=place.kernels)
    is_dense = pattern is None or (place.name == "strict" and dense.ndim == 2)
    found = place.get(exact.inverse_on(solver._setups, None if is_dense else pattern.nonzero()))
    inverse = np.linalg.inv(dense.astype(complex))
    expected = inverse if is_dense else inverse[..., *pattern.nonzero()]
    assert_allclose(found, expected, atol=300 * np.finfo(dense.dtype).eps * np.abs(expected).max())


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 8))]
)
def test_the_fronts_against_dense_algebra(place, monkeypatch, seed):
    monkeypatch.setattr("gpucg.kernels.cuda.schedule._TALLEST_SMALL_FRONT", (12, 192, 0)[seed % 3])
    generator = np.random.default_rng(seed)
    dtype = DTYPES[seed // 2]
    is_stack = seed % 2 == 1
    n = generator.integers(40, 60)
    links = np.eye(n, k=1) * (generator.random(n) < 0.9) + (generator.random((n, n)) < 1 / n)
    clique = generator.choice(n, 36 if seed % 4 == 0 else 5, replace=False)
    links[np.ix_(clique, clique)] = 1
    pattern = scipy.sparse.csr_array(links + links.T + np.eye(n))
    stored = None if seed in (3, 6) else pattern
    count = 2 if is_stack else 1
    first = given(place, varied(pattern, generator, dtype, count), stored, is_stack)
    solver = gpucg.Solver(first, M=FRONTS, kernels=place.kernels, recycle=0 if is_stack else 2)
    dense = varied(pattern, generator, dtype, count)
    A = given(place, dense, stored, is_stack)
    dense = dense if is_stack else dense[0]
    solver.update(A)
    assert_right(place, solver, dense, (1, 3, 17)[seed % 3], "complex128" if seed == 1 else None)
    forms = {"tuned": "TunedFactor", "gpu": "FusedFactor"}
    assert type(factor_of(solver)).__name__ == forms.get(place.name, "LevelledFactor")
    assert_inverse_on_pattern(place, A, dense, stored, FRONTS)


def band(n, reach):
    return scipy.sparse.csr_array(np.abs(np.subtract.outer(np.arange(n), np.arange(n))) <= reach)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("is_stack", [False, True])
@pytest.mark.parametrize(
    ("pattern", "form"),
    [
        (band(270, 270), "dense"),
        (band(30, 28), "dense"),
        (band(201, 2), "half-width 2"),
        (shuffled(band(400, 1)), "half-width 1"),
        (band(450, 40), "half-width 40"),
        (tree(150), "SuperLU"),
    ],
)
def test_lapacks_forms_against_dense_algebra(monkeypatch, pattern, form, is_stack, dtype):
    cheapest = {"SuperLU": SuperLuPlan, "dense": DensePlan}.get(form)
    if cheapest:
        monkeypatch.setattr(cheapest, "seconds", lambda *_: 0.0)
        monkeypatch.setattr(survey, "_WORTH_SURVEYING", 0)
    with places.opened("numpy") as place:
        pattern = scipy.sparse.csr_array(pattern.astype(float)).sorted_indices()
        dense = varied(pattern, np.random.default_rng(0), dtype, 2 if is_stack else 1)
        stored = None if pattern.shape[0] == 270 else pattern
        A = given(place, dense, stored, is_stack)
        dense = dense if is_stack else dense[0]
        solver = gpucg.Solver(A, M=cholesky.CholeskyByLapack())
        assert_right(place, solver, dense, z_dtype=np.promote_types(dtype, "complex64"))
        assert form in factor_of(solver).description
        assert factor_of(solver).can_invert == (form != "SuperLU")
        assert_inverse_on_pattern(place, A, dense, stored, cholesky.CholeskyByLapack())


@pytest.mark.parametrize("dtype", ["float64", pytest.param("complex64", marks=pytest.mark.slow)])
def test_cusolvers_factor(cuda, monkeypatch, dtype):
    monkeypatch.setattr(size, "_LEAST_FOR_POTRF", 8)
    dense = varied(band(20, 20), np.random.default_rng(0), dtype, 1)[0]
    solver = gpucg.Solver(cuda.put(dense), M="cholesky")
    assert_right(cuda, solver, dense, z_dtype="complex128")
    assert type(factor_of(solver)).__name__ == "CusolverFactor"
    assert_inverse_on_pattern(cuda, cuda.put(dense), dense, None, "cholesky")


def arrow(n=600, hubs=40):
    links = np.eye(n)
    links[-hubs:] = links[:, -hubs:] = 1
    return scipy.sparse.csr_array(links)


@pytest.mark.parametrize("name", ["numpy", "tuned", pytest.param("gpu", marks=pytest.mark.slow)])
def test_fronts_without_pivots_pass_the_inverse_on(name):
    dense = varied(arrow(), np.random.default_rng(0), "float64", 1)[0]
    with places.opened(name) as place:
        solver = gpucg.Solver(place.put(scipy.sparse.csr_array(dense)), M=FRONTS, kernels=place.kernels)
        assert_allclose(place.get(solver.inverse_diagonal()), np.linalg.inv(dense).diagonal())
    assert (factor_of(solver).layout.pivots == 0).any()


def test_threads_share_the_tree_and_a_scattered_mesh_keeps_its_order(tuned, monkeypatch):
    monkeypatch.setattr("gpucg.kernels.cpu.vectors.thread_count", lambda: 3)
    monkeypatch.setattr("gpucg.factor.walking._WORK_PER_CALL", 1e7)
    A = shuffled(gpucg.gallery.diffusion((180, 180)))
    n = A.shape[0]
    solver = gpucg.Solver(A, M="amg")
    variances = solver.inverse_diagonal()
    assert "renumbered" in repr(solver)
    assert factor_of(solver).plan.route.parts == 3
    rows = np.arange(0, n, 4001)
    loads = scipy.sparse.eye_array(n, format="csc")[:, rows]
    assert_allclose(variances[rows], solver.solve(loads, rtol=1e-11).x[rows].diagonal())
    z = noise((n, 3))
    x = solver.sample(z)
    assert_allclose(x.T @ (A @ x), z.T @ z, atol=1e-6)
    assert_allclose(solver.logdet(), np.log(np.abs(scipy.sparse.linalg.splu(A.tocsc()).U.diagonal())).sum())
    assert solver.solve(z).preconditioner == "amg"


@pytest.mark.parametrize(("dtype", "exponent"), [("float64", 901), ("float64", -900), ("float32", -101)])
def test_the_units_are_the_users(place, dtype, exponent):
    base = definite(6)
    stack = np.stack([np.ldexp(base, exponent), base]).astype(dtype)
    for dense in stack, stack[0]:
        assert_right(place, gpucg.Solver(place.put(dense), kernels=place.kernels), dense)


@pytest.mark.parametrize("M", ["auto", "cholesky", "amg"])
def test_a_factor_in_single_precision_is_not_used_and_updates_make_only_one(
    fronts, single_pays, monkeypatch, M
):
    single_pays(True)
    A = gpucg.gallery.diffusion((40, 40))
    solver = gpucg.Solver(A, M=M)
    assert M != "cholesky" or "float32" in repr(solver)
    expected = np.linalg.slogdet(A.toarray())[1]
    assert_allclose(solver.logdet(), expected, rtol=1e-13)
    made, make = [], cholesky.sound_factor
    monkeypatch.setattr(cholesky, "sound_factor", lambda *arguments: made.append(1) or make(*arguments))
    solver.update(2 * A)
    assert solver.solve(np.ones(1600)).preconditioner == ("amg" if M == "amg" else "cholesky")
    assert_allclose(solver.logdet(), expected + 1600 * np.log(2), rtol=1e-13)
    solver.inverse_diagonal()
    solver.sample(np.ones(1600))
    assert len(made) == 1
    assert_allclose(pickle.loads(pickle.dumps(solver)).logdet(), solver.logdet(), rtol=1e-13)


def well(n):
    """It is singular, and yet has no small pivot, as its null vector is tiny where the elimination ends."""
    null = 0.5 ** np.arange(n)
    A = -(np.eye(n, k=1) + np.eye(n, k=-1))
    return A + np.diag(-(A @ null) / null)


def gram(n, rank, seed):
    root = noise((n, rank), seed=seed)
    return root @ root.T


SINGULAR = [
    neumann(30),
    neumann(9, 11),
    neumann(4, 4, 4),
    well(40),
    np.zeros((3, 3)),
    gram(30, 29, 1),
    gram(30, 4, 2),
]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("M", ["auto", FRONTS])
@pytest.mark.parametrize("A", SINGULAR)
def test_a_singular_matrix_is_refused(A, M, dtype):
    solver = gpucg.Solver((A / 3).astype(dtype), M=M)
    for job in solver.logdet, solver.inverse_diagonal, lambda: solver.sample(np.ones(A.shape[0])):
        with pytest.raises(LinAlgError, match=r"A is (singular in|indefinite).*identity"):
            job()


def test_a_nearly_singular_matrix_is_not_refused():
    A = neumann(12, 12).toarray() + 1e-12 * np.eye(144)
    assert_allclose(gpucg.logdet(scipy.sparse.csr_array(A)), np.linalg.slogdet(A)[1], atol=0.01)


@pytest.mark.parametrize(
    ("entry", "fault"), [(-1.0, "is indefinite"), (np.nan, "has an entry that is NaN"), (1.0, "is singular")]
)
def test_the_error_names_the_matrix_of_a_stack(place, entry, fault):
    stack = np.array([[[1.0, 1], [1, 2]]] * 6).reshape(2, 3, 2, 2)
    stack[1, 2, 1, 1] = entry
    with pytest.raises(LinAlgError, match=rf"A\[1, 2\] {fault}"):
        gpucg.logdet(place.put(stack), kernels=place.kernels)


def test_what_has_no_factor_is_told_what_to_do(monkeypatch):
    A = gpucg.gallery.poisson((20, 20))
    with pytest.raises(TypeError, match=r"is an operator; use gpucg\.estimate_logdet"):
        gpucg.logdet(lambda V: V)
    with pytest.raises(TypeError, match="random signs"):
        gpucg.Solver(scipy.sparse.linalg.aslinearoperator(A)).inverse_diagonal()
    with pytest.raises(LinAlgError, match="nullspace"):
        gpucg.Solver(neumann(5), nullspace=np.ones(5)).logdet()
    with pytest.raises(ValueError, match=r"z has shape \(3,\)"):
        gpucg.Solver(A).sample(np.ones(3))
    solver, factorised = gpucg.Solver(A, M="jacobi"), gpucg.Solver(A, M="cholesky")
    with monkeypatch.context() as patch:
        patch.setattr(type(gpucg.get_backend("cpu")), "fits", lambda *_: False)
        with pytest.raises(MemoryError, match=r"logdet needs a factor, but .* MiB.*estimate_logdet"):
            solver.logdet()
        with pytest.raises(MemoryError, match="Inverting the factor"):
            factorised.inverse_diagonal()
    assert_allclose(solver.logdet(), factorised.logdet())


def test_boundary_rows_that_keep_their_columns():
    A = scipy.sparse.csr_array(tridiagonal(6)).toarray()
    A[0] = [3, 0, 0, 0, 0, 0]
    solver = gpucg.Solver(A)
    assert_allclose(solver.logdet(), np.linalg.slogdet(A)[1])
    assert_allclose(solver.inverse_diagonal(), np.linalg.inv(A).diagonal())
    with pytest.raises(ValueError, match="no precision matrix"):
        solver.sample(np.ones(6))


def test_empty_matrices_and_integers():
    assert gpucg.logdet(np.zeros((0, 0))) == 0
    assert gpucg.logdet(np.zeros((0, 3, 3))).shape == (0,)
    assert gpucg.Solver(np.zeros((2, 0, 0))).inverse_diagonal().shape == (2, 0)
    assert gpucg.Solver(np.eye(2)).sample(np.zeros((2, 0))).shape == (2, 0)
    assert_array_equal(gpucg.Solver([[4, 0], [0, 16]]).sample([1, 1]), [0.5, 0.25])
    assert isinstance(gpucg.logdet([[1]]), float)


def test_small_work_compiles_nothing(monkeypatch):
    monkeypatch.setattr("gpucg.kernels.select._cpu_kernels", None)
    A = gpucg.gallery.poisson((30, 30))
    with places.opened("numpy") as place:
        monkeypatch.delenv("GPUCG_KERNELS")
        assert_right(place, gpucg.Solver(A), A.toarray())
    gpucg.estimate_logdet(A, noise((900, 8)))


def interpreted(_, loop, *arguments):
    loop(*(each.data if isinstance(each, np.ndarray) else each for each in arguments))


@pytest.mark.parametrize("name", ["numpy", "tuned"])
def test_a_dense_matrix_in_a_chain_of_fronts(monkeypatch, name):
    monkeypatch.setattr("gpucg.kernels.graphs.fronts._MOST_FLOPS", 0)
    monkeypatch.setattr(
        "gpucg.kernels.host_loops.HostLoops.run", interpreted
    )  # Compiled loops would keep the limit.
    dense = definite(600, complex)
    with places.opened(name) as place:
        solver = gpucg.Solver(dense, M=FRONTS, kernels=place.kernels)
        assert_allclose(exact.inverse_on(solver._setups, None), np.linalg.inv(dense), atol=1e-12)
    assert len(factor_of(solver).layout.pivots) > 1
