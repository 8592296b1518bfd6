"""Compiled passes over a matrix on the host, made once at set-up."""

import numpy as np

from gpucg.backends.storage import Csr, HostArray
from gpucg.kernels.cpu.layout import Fault
from gpucg.kernels.cpu.runtime.program import run_over_rows
from gpucg.kernels.portable.sparse import pointers
from gpucg.kernels.protocol.setup import MatrixProperties


def inspect_sparse(matrix: Csr, tolerance: float) -> MatrixProperties:
    n = matrix.shape[0]
    arrays = (matrix.indptr, matrix.indices, matrix.data)
    diagonal = np.zeros(n)
    upper = np.empty(n, matrix.indptr.dtype)
    faults = np.zeros(len(Fault), np.int64)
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


def breadth_first_order(matrix: Csr) -> tuple[HostArray, HostArray]:
    """The rows in an order that keeps neighbours close, and each row's place in it."""
    n = matrix.shape[0]
    index = matrix.indices.dtype
    order = np.empty(n + 1, index)
    numbers = np.full(n, -1, index)
    run_over_rows("search_by_breadth", 1, 0, matrix.indptr, matrix.indices, n, order, numbers)
    return order[:n], numbers


def permuted(matrix: Csr, order: HostArray, numbers: HostArray) -> Csr:
    starts = pointers(np, np.diff(matrix.indptr)[order])
    result = Csr(
        starts, np.empty_like(matrix.indices), np.empty_like(matrix.data), matrix.shape, ordered=False
    )
    run_over_rows("permute", len(order), 8 * matrix.entries, *matrix.arrays, order, numbers, *result.arrays)
    return result
