"""What CuPy asks of cuBLAS, cuSOLVER, cuSPARSE and cuRAND."""

from typing import Any

import cupy
import cupyx.scipy.linalg
import cupyx.scipy.sparse
import cupyx.scipy.sparse.linalg
import numpy as np
import scipy.sparse

from tests.support.selftests import agree, random, same


def _matrices(*shape: int, dtype: Any = float) -> Any:
    values = random.standard_normal((*shape, 2))
    return (values.view(complex) if np.dtype(dtype).kind == "c" else values)[..., 0].astype(dtype)


def _adjoint(a: Any) -> Any:
    return a.conj().swapaxes(-1, -2)


def test_matmul() -> None:
    for dtype, tolerance in ((float, 1e-11), (complex, 1e-11), (np.float32, 1e-5)):
        a, b = _matrices(3, 4, 5, dtype=dtype), _matrices(3, 5, 2, dtype=dtype)
        agree(
            lambda xp, a, b: (a @ b, a[0] @ b[0], b[1].T @ a[1].T, a[2] @ a[0, 0]), a, b, tolerance=tolerance
        )
    agree(lambda xp, a, b: a[0] @ b, _matrices(1, 4, 5), _matrices(3, 5, 2))


def test_factorisations() -> None:
    """Alone and in a batch. Vectors are not unique, so they are multiplied back."""
    for dtype, batch in ((float, ()), (complex, ()), (float, (2,))):
        root = _matrices(*batch, 5, 5, dtype=dtype)
        a, b = root @ _adjoint(root) + np.eye(5), _matrices(*batch, 5, 3, dtype=dtype)
        agree(lambda xp, a: (xp.linalg.cholesky(a), xp.linalg.eigvalsh(a)), a)
        agree(lambda xp, a, b: (xp.linalg.solve(a, b), xp.linalg.inv(a)), root, b, tolerance=1e-9)
        values, vectors = map(cupy.asnumpy, cupy.linalg.eigh(cupy.asarray(a)))
        same(vectors * values[..., None, :] @ _adjoint(vectors), a)
        for tall_or_wide in (b, _adjoint(b)):
            q, r = map(cupy.asnumpy, cupy.linalg.qr(cupy.asarray(tall_or_wide)))
            same(q @ np.triu(r), tall_or_wide)
            for full in (False, True):
                u, s, v_h = map(cupy.asnumpy, cupy.linalg.svd(cupy.asarray(tall_or_wide), full))
                same(u[..., :3] * s[..., None, :] @ v_h[..., :3, :], tall_or_wide)


def test_triangles() -> None:
    a, b = np.tril(_matrices(5, 5)) + 4 * np.eye(5), _matrices(5, 2)
    found = cupyx.scipy.linalg.solve_triangular(cupy.asarray(a), cupy.asarray(b), lower=True, trans="T")
    same(found, np.linalg.solve(a.T, b))
    assert np.isnan(cupy.linalg.cholesky(cupy.asarray(-np.eye(3))).get()).any()  # CuPy does not raise.


def _sparse(rows: int, columns: int) -> tuple[Any, Any]:
    """The same COO matrix on the device and on the host, with repeated entries in no order."""
    i, j = (random.integers(size, size=150, dtype=np.int32) for size in (rows, columns))
    values, shape = random.standard_normal(150), (rows, columns)
    there = cupyx.scipy.sparse.coo_matrix((cupy.asarray(values), (cupy.asarray(i), cupy.asarray(j))), shape)
    return there, scipy.sparse.coo_matrix((values, (i, j)), shape)


def test_sparse_conversions() -> None:
    there, here = _sparse(20, 30)
    for found in (there.tocsr(), there.tocsc(), there.tocsr().tocsc().tocoo(), there.tocsr().T.tocsr().T):
        same(found.get(), here)
        assert found.nnz == here.tocsr().nnz
    same(there.tocsr(), here)
    same(cupyx.scipy.sparse.csr_matrix(cupy.asarray(here.toarray())).get(), here)
    arrays = map(cupy.asarray, ([1.0, 2, 3, 0], np.int32([2, 0, 2, 1]), np.int32([0, 3, 4])))
    repeated = cupyx.scipy.sparse.csr_matrix(tuple(arrays), (2, 3))
    repeated.sort_indices()
    same(repeated.data, [2, 1, 3, 0])
    repeated.sum_duplicates()
    repeated.eliminate_zeros()
    same(repeated.data, [2, 4])


def test_sparse_algebra() -> None:
    (a, host_a), (b, host_b), x = _sparse(20, 30), _sparse(30, 20), _matrices(30, 3)
    for operand in (a.tocsr(), a.tocsc()):
        same(operand @ cupy.asarray(x), host_a @ x)
        same(operand @ cupy.asarray(x[:, 0]), host_a @ x[:, 0])
    a, b = a.tocsr(), b.tocsr()
    same((a @ b).get(), host_a @ host_b)
    same((a - b.T).get(), host_a - host_b.T)
    assert (a - a).nnz == a.nnz  # As in cuSPARSE, entries that cancel are kept.


def test_vector_routines() -> None:
    """CuPy's Lanczos iteration calls cuBLAS directly, with scalars on the host and on the device."""
    a = scipy.sparse.diags([-1.0, 3, -1], [-1, 0, 1], (40, 40)).tocsr() + scipy.sparse.diags(np.arange(40.0))
    values, _ = cupyx.scipy.sparse.linalg.eigsh(cupyx.scipy.sparse.csr_matrix(a), 2, tol=1e-10)
    same(values, np.linalg.eigvalsh(a.toarray())[-2:], 1e-9)


def test_random_numbers() -> None:
    for source in (cupy.random.RandomState, cupy.random.default_rng):
        x = source(1).standard_normal(4001).get()
        same(source(1).standard_normal(4001), x)
        same([x.mean(), x.std()], [0, 1], 0.05)
        assert x[0] != source(2).standard_normal(1).get()
    for x in (cupy.random.RandomState(1).rand(4000).get(), cupy.random.default_rng(1).random(4000).get()):
        same(np.quantile(x, [0, 0.5, 1]), [0, 0.5, 1], 0.03)
    same(np.unique(cupy.random.default_rng(1).integers(3, 9, 500).get()), np.arange(3, 9))
    same(np.sort(cupy.random.permutation(50).get()), np.arange(50))
