"""`lstsq` against dense algebra."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import gpucg
from gpucg import Status
from gpucg.cli import main
from gpucg.operators.normal import Normal
from tests.support.problems import noise

pytestmark = pytest.mark.slow_on_gpu
DTYPES = "float64", "complex128", "float32", "complex64"


def by_dense_algebra(A, b, damp=0.0):
    n = A.shape[-1]
    wide = np.promote_types(A.dtype, float)
    damped = np.concatenate([A, np.broadcast_to(damp * np.eye(n), (*A.shape[:-2], n, n))], axis=-2).astype(
        wide
    )
    return np.linalg.pinv(damped, rtol=1e-12)[..., : A.shape[-2]] @ b


def fit(place, A, b, damp=0.0, **options):
    result = gpucg.lstsq(place.put(A), place.put(b), damp, kernels=place.kernels, **options)
    assert result.backend.endswith(place.kernels)
    return result, place.get(result.x)


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 24))]
)
def test_random_problems_against_dense_algebra(place, seed):
    generator = np.random.default_rng(seed)
    dtype = DTYPES[seed // 6]
    is_stack, is_sparse = seed % 2, seed % 4 > 1
    shape = (30, 12) if seed % 3 else (9, 25)
    damp = generator.choice([0.0, 0.3])
    M = generator.choice(["auto", None, "jacobi", "cholesky"]) if damp or seed % 3 else "auto"
    pattern = scipy.sparse.csr_array((generator.random(shape) < 0.4) + np.eye(*shape))
    dense = (noise((3, *shape), dtype, seed) + 3 * np.eye(*shape)) * (pattern.toarray() != 0)
    dense = (dense if is_stack else dense[0]).astype(dtype)
    A = dense
    if is_sparse:
        A = (
            gpucg.SparseStack(pattern, place.put(dense[:, *pattern.nonzero()]))
            if is_stack
            else scipy.sparse.csr_array(dense)
        )
    b = noise((shape[0], (1, 3, 17)[seed % 3]), "complex128" if seed == 5 else dtype, seed)
    b[:, 1:2] = 0
    eps = np.finfo(dtype).eps
    with ThreadPoolExecutor(2) as pool:
        (result, x), (_, again) = pool.map(lambda _: fit(place, A, b, damp, M=M, rtol=100 * eps), range(2))
    assert x.dtype == b.dtype
    assert np.array_equal(x, again)
    assert result.preconditioner == M or M in ("auto", None)
    assert_allclose(x, by_dense_algebra(dense, b, damp), atol=1e4 * eps)
    assert_allclose(result.residual_norm, np.linalg.norm(b - dense @ x, axis=-2), atol=100 * eps)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize(
    ("dtype", "of_A", "of_b"),
    [("float64", 600, 200), ("float64", -700, -900), ("float32", 90, 70), ("float32", -100, 0)],
)
def test_scale_does_not_matter(kind, dtype, of_A, of_b):
    A, b = noise((20, 6), dtype), noise(20, dtype, 1)
    result = gpucg.lstsq(kind(np.ldexp(A, of_A)), np.ldexp(b, of_b), np.ldexp(0.5, of_A))
    expected = by_dense_algebra(A, b, 0.5)
    assert_allclose(np.ldexp(result.x, of_A - of_b), expected, atol=1e-4)
    assert_allclose(np.ldexp(result.residual_norm, -of_b), np.linalg.norm(b - A @ expected), rtol=1e-4)


def test_the_members_of_a_stack_may_differ_in_scale():
    A, b = (
        np.stack([noise((9, 4)), 1e100 * noise((9, 4), seed=1), np.full((9, 4), np.nan)]),
        noise((9, 2), seed=2),
    )
    result = gpucg.lstsq(A, b, 0.5, on_failure="ignore")
    assert result.status.tolist() == [[0, 0], [0, 0], [Status.NON_FINITE] * 2]
    assert_allclose(result.x[:2], by_dense_algebra(A[:2], b, 0.5), rtol=1e-6)


@pytest.mark.parametrize(("dtype", "decades", "error"), [("float64", 6, 1e-9), ("float32", 2.5, 1e-4)])
@pytest.mark.parametrize("options", [{"rtol": 0, "on_failure": "ignore"}, {"history": True}])
def test_the_error_follows_the_condition_number_and_not_its_square(dtype, decades, error, options):
    left, _, right = np.linalg.svd(noise((60, 20)), full_matrices=False)
    A = (left * np.logspace(0, -decades, 20) @ right).astype(dtype)
    b = A @ noise(20, dtype)
    x = gpucg.lstsq(A, b, **options).x
    assert np.abs(x - by_dense_algebra(A, b)).max() < error


def gradient_of_grid(side):
    step = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, -1], shape=(side + 1, side))
    identity = scipy.sparse.eye_array(side)
    return scipy.sparse.csr_array(
        scipy.sparse.vstack([scipy.sparse.kron(step, identity), scipy.sparse.kron(identity, step)])
    )


def test_the_normal_matrix_is_formed_only_where_it_pays_and_fits(monkeypatch):
    A = gradient_of_grid(150)
    b = noise((A.shape[0], 4))
    result = gpucg.lstsq(A, b)
    assert "formed the normal matrix" in result.explain()
    assert result.preconditioner in ("amg", "cholesky")
    assert np.linalg.norm(A.T @ (b - A @ result.x)) <= 1e-8 * np.linalg.norm(A.T @ b)

    monkeypatch.setattr(Normal, "formed", None)
    long_rows = scipy.sparse.random_array(
        (3000, 1000), density=0.1, rng=0, data_sampler=lambda size: noise(size)
    )
    assert gpucg.lstsq(long_rows, noise(3000)).preconditioner == "jacobi"
    monkeypatch.setattr(type(gpucg.get_backend("cpu")), "fits", lambda *_: False)
    result = gpucg.lstsq(A, b[:, 0])
    assert (result.converged, result.preconditioner) == (True, "jacobi")
    assert "would not fit" in result.message


@pytest.mark.parametrize(
    "options",
    [{"M": M} for M in ("amg", "fsai", "block-jacobi", "chebyshev", "nystrom")]
    + [
        {"method": "block"},
        {"method": "pipelined"},
        {"precision": "mixed"},
        {"history": True, "x0": np.ones(144)},
    ],
)
def test_the_options_of_a_solve(options):
    A = gradient_of_grid(12)
    b = noise((A.shape[0], 3))
    result = gpucg.lstsq(A, b, **{"M": "jacobi", **options})
    assert result.preconditioner == options.get("M", "jacobi")
    assert_allclose(result.x, by_dense_algebra(A.toarray(), b), atol=1e-6)


def test_dependent_columns_get_the_least_norm():
    A = noise((40, 5)) @ (noise((5, 8), seed=1) * np.arange(1, 9))
    b = noise(40, seed=2)
    result = gpucg.lstsq(A, b)
    assert "columns are dependent" in result.message
    assert_allclose(result.x, by_dense_algebra(A, b), atol=1e-7)
    null = scipy.linalg.null_space(A)
    assert_allclose(gpucg.lstsq(A, b, nullspace=null).x, result.x, atol=1e-7)


def test_a_b_that_is_orthogonal_to_the_columns_is_solved_by_zero():
    A = noise((12, 3))
    b = scipy.linalg.null_space(A.T)[:, 0]
    assert np.abs(gpucg.lstsq(A, b).x).max() < 1e-14


def test_operators_and_their_faults():
    A, b = noise((15, 6), complex), noise((15, 2))
    operator = LinearOperator(A.shape, lambda v: A @ v, lambda u: A.conj().T @ u, dtype=complex)
    assert_allclose(gpucg.lstsq(operator, b, 0.1).x, by_dense_algebra(A, b, 0.1), atol=1e-7)
    with pytest.raises(TypeError, match="rmatvec"):
        gpucg.lstsq(LinearOperator(A.shape, lambda v: A @ v), b)
    with pytest.raises(ValueError, match="not the adjoint"):
        gpucg.lstsq(LinearOperator(A.shape, lambda v: A @ v, lambda u: A.T @ u), b)
    with pytest.raises(TypeError, match="needs its adjoint"):
        gpucg.lstsq(lambda V: A @ V, b)


def test_awkward_and_bad_inputs():
    repeated = scipy.sparse.csr_array(([1.0, 2, 3, 4], [1, 0, 0, 1], [0, 3, 3, 4]), (3, 3))
    assert_allclose(gpucg.lstsq(repeated, [6, 1, 4], M="cholesky", damp=1e-6).x, [1, 1, 0], atol=1e-9)
    assert gpucg.lstsq(repeated, [6, np.nan, 4], on_failure="ignore").status == Status.NON_FINITE
    assert gpucg.lstsq(np.ones((3, 2)), np.ones((3, 0))).x.shape == (2, 0)
    assert gpucg.lstsq(np.ones((3, 0)), np.ones(3)).residual_norm == 3**0.5
    assert not gpucg.lstsq(np.ones((0, 2)), np.ones(0)).x.any()
    with pytest.raises(ValueError, match=r"b has shape \(2,\), but A has 3 rows"):
        gpucg.lstsq(np.ones((3, 2)), np.ones(2))
    with pytest.raises(ValueError, match="damp"):
        gpucg.lstsq(np.eye(2), np.ones(2), -1)
    for A in np.ones((3, 2)), aslinearoperator(np.ones((3, 2))), [scipy.sparse.eye_array(3, 2)] * 2:
        with pytest.raises(ValueError, match=r"gpucg\.lstsq"):
            gpucg.solve(A, np.ones(3))


def test_the_command(tmp_path, capsys):
    A, b = noise((7, 3)), noise(7, seed=1)
    paths = [str(tmp_path / name) for name in ("A.csv", "b.csv", "x.npy")]
    np.savetxt(paths[0], A, delimiter=",")
    np.savetxt(paths[1], b)
    assert main(["solve", *paths[:2], "--lstsq", "--damp", "0.5", "-o", paths[2]]) == 0
    assert_allclose(np.load(paths[2]).ravel(), by_dense_algebra(A, b, 0.5), atol=1e-7)
    assert main(["solve", *paths[:2]]) == 2
    assert "add --lstsq" in capsys.readouterr().err
