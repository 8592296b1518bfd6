"""The inverse of the coarsest level. The host makes it sooner than a GPU could launch its kernels."""

import functools

import numpy as np
import scipy.linalg

from gpucg.backends.host import HOST
from gpucg.backends.storage import Csr, HostArray
from gpucg.kernels.cpu.runtime.blas import check_room_for_buffers, run_limited
from gpucg.kernels.portable.sparse import SparseKernels, peak, pointers, row_numbers
from gpucg.operators.local_rows import LocalRows
from gpucg.operators.sparse import moved
from gpucg.preconditioners.base import safe_eigenvalues


def inverse_of(sparse: SparseKernels, A: LocalRows, noise: float) -> tuple[LocalRows, float]:
    """That of a small matrix with a unit diagonal, and the norm of its rows that are here."""
    matrix, halo, partition = A
    n = partition.total
    first = partition.first
    owned = partition.owned
    matrix = Csr.of(matrix, sparse.backend.to_numpy)
    dense = np.zeros((n, n), matrix.data.dtype)
    dense[row_numbers(np, matrix) + first, halo.global_numbers(matrix.indices)] = matrix.data
    dense = A.comm.on(HOST).allreduce(dense) if partition.owners > 1 else dense
    np.fill_diagonal(dense, 1)
    inverse = dense[:0]
    if owned:
        check_room_for_buffers(1)
        # Once woken, the threads of BLAS would spin on our cores through the first cycles.
        inverse = run_limited(functools.partial(_inverted, dense, min(noise, 0.01)), 1)[first : first + owned]
    columns = np.arange(owned * n, dtype=np.int32) % n
    matrix = Csr(pointers(np, np.full(owned, n)), columns, inverse.ravel(), (owned, n), ordered=False)
    rows = LocalRows.of(moved(matrix, sparse.backend), partition, partition, sparse.backend)
    return rows, peak(np.abs(inverse).sum(axis=1))


def _inverted(dense: HostArray, noise: float) -> HostArray:
    values, vectors = scipy.linalg.eigh(dense, driver="evd", check_finite=False)
    gemm = scipy.linalg.get_blas_funcs("gemm", dtype=dense.dtype)
    inverse = gemm(0.5, vectors / safe_eigenvalues(np, values, noise), vectors, trans_b=2)
    return np.ascontiguousarray(inverse + inverse.conj().T)
