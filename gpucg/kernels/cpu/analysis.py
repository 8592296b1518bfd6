"""Compiled passes over a matrix on the host, made once at set-up."""

import numpy as np

from gpucg.backends.storage import Csr, HostArray
from gpucg.kernels.cpu.layout import Fault
from gpucg.kernels.cpu.runtime.program import run_over_rows
from gpucg.kernels.cpu.runtime.threads import thread_count
from gpucg.kernels.protocol import MatrixProperties


def inspect_sparse(matrix: Csr, tolerance: float) -> MatrixProperties:
    n, arrays = matrix.shape[0], (matrix.indptr, matrix.indices, matrix.data)
    diagonal, upper, faults = np.zeros(n), np.empty(n, matrix.indptr.dtype), np.zeros(len(Fault), np.int64)
    run_over_rows("find_diagonal", n, 2 * matrix.entries, *arrays, n, diagonal, upper, faults)
    if faults.any():
        return MatrixProperties(in_bounds=not faults[Fault.OUT_OF_BOUNDS])
    run_over_rows("compare_sparse", 1, 0, *arrays, n, diagonal, upper, np.array([tolerance]), faults)
    return MatrixProperties(True, True, not faults[Fault.NOT_HERMITIAN], diagonal, not faults.any())


def dense_is_hermitian(stack: HostArray, tolerance: float) -> bool:
    count, n, _ = stack.shape
    faults = np.zeros(len(Fault), np.int64)
    run_over_rows("compare_dense", count * n, stack.size, stack, n, np.array([tolerance]), faults)
    return not faults[Fault.NOT_HERMITIAN]


def inverse_factor(matrix: Csr, starts: HostArray, pattern: HostArray) -> HostArray:
    """FSAI's lower factor on a sorted pattern; NaN marks a row whose part of A is indefinite."""
    most = int(np.diff(starts).max(initial=1))
    factor = np.zeros(len(pattern), matrix.data.dtype)
    work = np.zeros((thread_count(), most, most), matrix.data.dtype)
    arguments = matrix.indptr, matrix.indices, matrix.data, starts, pattern, factor, work, most
    run_over_rows("inverse_factor_rows", matrix.shape[0], 4 * most * len(pattern), *arguments)
    return factor
