"""The factors that need no compiler. Each test asserts which of them has run."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg import Status
from gpucg.backends.host import HOST
from gpucg.factor.lapack import survey
from tests.support.problems import (
    DTYPES,
    definite,
    differing,
    neumann,
    noise,
    relative_residual,
    shuffled,
    tree,
    tridiagonal,
)


def arrow(n):
    spokes = scipy.sparse.coo_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))
    links = spokes + scipy.sparse.coo_array(
        (np.ones(n - 1), (np.arange(n - 1), (np.arange(n - 1) + 9) % n)), (n, n)
    )
    links = links + links.T
    return scipy.sparse.csr_array(scipy.sparse.diags_array(links.sum(axis=1) + 0.5) - links)


FORMS = {
    "dense, by LAPACK": lambda: scipy.sparse.csr_array(definite(70)),
    "half-width 11, by LAPACK": lambda: gpucg.gallery.diffusion((25, 11)),
    "half-width 1, by LAPACK": lambda: shuffled(gpucg.gallery.poisson(300) + scipy.sparse.eye_array(300)),
    "half-width 36, by LAPACK": lambda: gpucg.gallery.diffusion((17, 6, 6)),
    "minimum-degree ordering, by SuperLU": lambda: tree(3000, 20),
    "an envelope, by SuperLU": lambda: arrow(2000),
}


def turned(A, dtype):
    phases = np.exp(1j * noise(A.shape[0])) if np.dtype(dtype).kind == "c" else np.ones(A.shape[0])
    S = scipy.sparse.diags_array(phases)
    return scipy.sparse.csr_array(S @ A @ S.conj()).astype(dtype)


def solver_by(form, A, **options):
    solver = gpucg.Solver(A, M="cholesky", **options)
    assert form in repr(solver)
    return solver


@pytest.fixture(autouse=True)
def _always_surveyed(monkeypatch):
    """These matrices are so small that any band would do. A stack of them might repay the fronts."""
    monkeypatch.setattr("gpucg.preconditioners.cholesky.COMPILING_PRICE", 1.0)
    monkeypatch.setattr(survey, "_WORTH_SURVEYING", 0)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", FORMS)
def test_is_the_inverse(form, dtype):
    A = turned(FORMS[form](), dtype)
    solver = solver_by(form, A)
    rtol = 2e-4 if dtype in ("float32", "complex64") else 1e-11
    for columns, load_dtype in (1, dtype), (5, dtype), (90, dtype), (2, np.result_type(dtype, "complex64")):
        b = A @ noise((A.shape[0], columns), load_dtype)
        result = solver.solve(b, rtol=rtol)
        assert (result.x.dtype, result.backend) == (b.dtype, "cpu/portable")
        assert_array_equal(result.iterations, 1)
        assert relative_residual(A, b, result.x) <= rtol


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("form", ["half-width 11, by LAPACK", "half-width 1, by LAPACK"])
def test_tuned_kernels_sweep_a_narrow_band(monkeypatch, form, dtype):
    monkeypatch.setattr("gpucg.factor.lapack.banded._Band.solve", None)
    A = turned(FORMS[form](), dtype)
    solver = solver_by(form, A, kernels="tuned")
    for b in noise(A.shape[0], dtype), noise((A.shape[0], 19), dtype), noise((A.shape[0], 2), complex):
        assert_array_equal(solver.solve(b, rtol=1e-11).iterations, 1)


@pytest.mark.parametrize("form", FORMS)
def test_each_member_of_a_stack_has_its_own_ending(form):
    listed = differing(FORMS[form](), 5)
    n = listed[0].shape[0]
    listed[1] = listed[1].tolil()
    listed[1][n // 2, n // 2] *= -1
    listed[2] = listed[2] - scipy.sparse.diags_array(listed[2].sum(axis=1) * (form != "dense, by LAPACK"))
    listed[3] = listed[3] * np.nan
    listed = [scipy.sparse.csr_array(A) for A in listed]
    b = np.stack([np.nan_to_num(A @ noise((n, 2)), nan=1.0) for A in listed])
    result = solver_by(form, listed, check=False).solve(b, on_failure="ignore")
    assert_array_equal(result.status[:, 0], [0, Status.NOT_POSITIVE_DEFINITE, 0, Status.NON_FINITE, 0])
    assert f"negative pivot in row {n // 2}." in result.message
    assert_array_equal(result.iterations[[0, 4]], 1)
    assert max(relative_residual(listed[member], b[member], result.x[member]) for member in (0, 2, 4)) <= 1e-8


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("form", "make"),
    [
        ("half-width 9,", lambda: neumann(20, 9)),
        ("half-width 36,", lambda: neumann(12, 6, 6)),
        ("half-width 5,", lambda: scipy.sparse.block_diag([neumann(5, 5)] * 300, "csr")),
        ("SuperLU", lambda: tree(3000, shift=0)),
        ("SuperLU", lambda: scipy.sparse.block_diag([tree(3000, shift=0), [[0.0]], tree(600, 9, 0)], "csr")),
        ("dense", lambda: noise((200, 150)) @ noise((200, 150)).T),
    ],
    ids=["narrow", "wide", "many pieces", "tree", "forest", "low rank"],
)
def test_semidefinite(form, make, dtype):
    A = make().astype(dtype)
    b = A @ noise(A.shape[0], dtype)
    result = solver_by(form, A).solve(b)
    assert (result.converged, result.preconditioner) == (True, "cholesky")
    assert result.iterations <= 3
    assert abs(result.x).max() < 1e3


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("is_dense", [False, True])
def test_seed_leaves_no_trace(is_dense, dtype):
    A = scipy.sparse.block_diag([gpucg.gallery.poisson((8, 6, 6))] * 2, "csr").astype(dtype)
    b = np.append(np.ones(288), np.zeros(288)).astype(dtype)
    solver = solver_by("dense" if is_dense else "half-width 36,", A.toarray() if is_dense else A)
    assert_array_equal(solver.solve(b).x[288:], 0)


@pytest.mark.parametrize("pieces", [20, 2000])
def test_many_slightly_negative_pivots_are_left_to_the_fronts(monkeypatch, pieces):
    monkeypatch.setattr("gpucg.factor.lapack.base._PINNING_SECONDS", 0)
    A = scipy.sparse.block_diag([neumann(4) - 1e-7 * scipy.sparse.eye_array(4)] * pieces, "csr")
    result = solver_by("fronts", A).solve(A @ np.tile([1.0, -1, 1, -1], pieces), rtol=1e-5)
    assert (result.iterations, result.backend) == (1, "cpu/tuned" if pieces > 20 else "cpu/portable")


def test_users_arrays_are_left_alone():
    A = tree(3000)
    b = np.asfortranarray(noise((3000, 3)))
    for array in A.data, A.indices, A.indptr, b:
        array.flags.writeable = False
    assert_array_equal(gpucg.solve(A, b, M="cholesky").iterations, 1)


def test_band_that_does_not_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(HOST, "fits", lambda size: False)
    with pytest.raises(MemoryError, match="the factor of A has 1,000 entries"):
        gpucg.solve(tridiagonal(500), np.ones(500), M="cholesky")
    assert gpucg.solve(tridiagonal(500), np.ones(500)).message.count("did not fit in memory") == 1


@pytest.mark.parametrize("kernels", ["auto", "tuned"])
def test_long_thin_matrix_gets_a_band_at_any_size(kernels):
    A = gpucg.gallery.poisson((150_000, 2)) - 1.999 * scipy.sparse.eye_array(300_000) / 2
    solver = gpucg.Solver(A, kernels=kernels)
    assert "half-width 2, by LAPACK" in repr(solver)
    assert solver.solve(noise(300_000)).iterations == 1


def test_update_keeps_the_survey_only_for_the_same_pattern(monkeypatch):
    surveys, by_breadth = [], survey._by_breadth
    monkeypatch.setattr(survey, "_by_breadth", lambda *given: surveys.append(1) or by_breadth(*given))
    A = shuffled(gpucg.gallery.diffusion((20, 20)))
    solver = gpucg.Solver(A)
    for new, count in (A + scipy.sparse.eye_array(400), 1), (A @ A, 2):
        solver.update(new)
        assert (solver.solve(new @ noise(400)).iterations, len(surveys)) == (1, count)


@pytest.mark.parametrize("seed", range(40))
def test_factors_cross_the_other_features(seed):
    generator = np.random.default_rng(seed)

    def any_of(*choices):
        return choices[generator.integers(len(choices))]

    form = any_of(*list(FORMS)[:5])
    dtype = any_of(*DTYPES)
    count = any_of(0, 0, 3)
    base = FORMS[form]()
    n = base.shape[0]
    is_singular = any_of(False, False, "dense" not in form and not count)
    if is_singular:
        base = base - scipy.sparse.diags_array(base.sum(axis=1))
    scale = any_of(1.0, 2.0**-40, 2.0**40)
    matrices = [scale * turned(A, dtype) for A in (differing(base, count) if count else [base])]
    expected = noise((len(matrices), n, any_of(1, 3, 17)), dtype)
    b = np.stack([A @ x for A, x in zip(matrices, expected, strict=True)]).astype(dtype)
    rtol = 1e-4 if dtype in ("float32", "complex64") else 1e-10
    options = {
        "method": any_of("cg", "cg", "block", "pipelined"),
        "rtol": rtol,
        "history": any_of(False, True),
    }
    set_up = {"kernels": any_of("auto", "portable"), "precision": any_of("full", "full", "mixed")}

    def given(factor):
        listed = [(factor * A).astype(dtype) for A in matrices]
        return listed if count else listed[0]

    solver = solver_by(form, given(2), recycle=0 if count else any_of(0, 3), **set_up)
    solver.update(given(1))
    loads = b if count else b[0]
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda _: solver.solve(loads, **options), range(2)))
    results.append(pickle.loads(pickle.dumps(solver)).solve(loads, **options))
    for result in results:
        x = result.x.reshape(b.shape)
        assert (result.preconditioner, x.dtype) == ("cholesky", dtype)
        for A, own_b, own_x in zip(matrices, b, x, strict=True):
            assert (
                relative_residual(A.astype(complex) / scale, own_b.astype(complex) / scale, own_x)
                <= 1.01 * rtol
            )
        if not is_singular:
            assert_allclose(x, expected, atol=3e4 * rtol)
