"""Validating a stored matrix, and bringing its magnitude near 1."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpucg.backends.base import Backend, dtype_of
from gpucg.backends.choice import backend_of
from gpucg.backends.storage import FLOAT32, Array, Csr, DType, HostArray, epsilon
from gpucg.comm.base import COMM_SELF, Communicator
from gpucg.kernels import columns
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.protocol.setup import MatrixProperties
from gpucg.operators.base import Operator
from gpucg.operators.dense import Dense, Stack
from gpucg.operators.sparse import Sparse

_ROWS_LISTED = 5


class AsymmetryError(ValueError):
    """A stored matrix is not Hermitian."""


def symmetry_tolerance(dtype: DType) -> float:
    """Assembly leaves errors of many roundings; a wrong matrix is wrong by far more."""
    return float(epsilon(dtype) ** (2 / 3))


def require_square(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) < 2 or shape[-1] != shape[-2]:
        advice = " For least squares, use gpucg.lstsq." if name == "A" and len(shape) > 1 else ""
        raise ValueError(
            f"{name} has shape {shape}; it must be square: (n, n), or a stack (..., n, n).{advice}"
        )


def stored_operator(name: str, matrix: Any, kernels: Kernels, check: bool, mixed: bool) -> Operator:
    shape = tuple(matrix.shape)
    require_square(name, shape)
    source = backend_of(matrix) or kernels.backend
    kernels.backend.require_dtype(dtype_of(matrix, name))
    if not source.is_sparse(matrix):
        if source != kernels.backend:
            kernels.backend.reserve(name, math.prod(shape) * dtype_of(matrix, name).itemsize)
        return _dense_operator(name, kernels.backend.asarray(matrix), kernels, check, mixed)
    csr, properties = checked_csr(name, read_csr(name, matrix, kernels.backend), kernels, check)
    scale = scale_of(kernels, COMM_SELF, properties.diagonal[:, None], dtype_of(csr.data, name), mixed)
    return sparse_operator(kernels.backend, csr, properties.diagonal, scale)


def read_csr(name: str, matrix: Any, backend: Backend) -> Csr:
    """A sparse matrix of any library as floating-point CSR on `backend`, with valid row pointers."""
    source = backend_of(matrix) or backend
    if len(matrix.shape) != 2:
        raise ValueError(
            f"{name} is sparse with shape {tuple(matrix.shape)}; pass a list of matrices, or a SparseStack."
        )
    dtype = dtype_of(matrix, name)
    try:
        with source.activate():
            csr = source.csr_of(matrix)
            if not source.pointers_are_valid(csr):
                raise ValueError("its row pointers do not fit its entries")
    except ValueError as error:
        raise ValueError(f"{name} is a malformed sparse matrix: {error}.") from error
    backend.reserve(name, 0 if source == backend else csr.entries * (dtype.itemsize + 4))
    csr = Csr.of(csr, backend.asarray)
    csr.data = backend.cast(csr.data, dtype)
    return csr


def checked_csr(name: str, csr: Csr, kernels: Kernels, check: bool) -> tuple[Csr, MatrixProperties]:
    backend = kernels.backend
    tolerance = symmetry_tolerance(dtype_of(csr.data, name))
    properties = kernels.inspect(csr, tolerance)
    if not properties.in_bounds:
        raise ValueError(f"{name} has a column index outside 0 to {csr.shape[1] - 1}; rebuild the matrix.")
    if not properties.canonical:
        csr = backend.canonical(csr)
        properties = kernels.inspect(csr, tolerance)
    if check and not properties.hermitian:
        raise asymmetry_error(name, backend.csr_to_host(csr))
    csr.hermitian = properties.exactly_hermitian
    return csr, properties


def sparse_operator(backend: Backend, csr: Csr, diagonal: Array, scale: "Scale") -> Sparse:
    if exponent := scale.exponent[0]:
        csr = Csr(csr.indptr, csr.indices, scaled(backend, csr.data, -exponent), csr.shape, csr.hermitian)
    operator = Sparse(backend, csr, scaled(backend, diagonal[:, None], -exponent))
    operator.exponent = exponent
    operator.scale_range = scale.range
    operator.may_have_empty_columns = scale.has_zero
    return operator


class Scale(NamedTuple):
    exponent: HostArray  # For each matrix, the power of two midway in its diagonal, if that is extreme.
    range: float  # The largest ratio of two entries within any one diagonal.
    has_zero: bool  # Some diagonal entry is zero or NaN.


def scale_of(kernels: Kernels, comm: Communicator, diagonal: Array, dtype: DType, mixed: bool) -> Scale:
    largest = np.zeros(diagonal.shape[1])
    smallest = smallest_nonzero = np.full(diagonal.shape[1], np.inf)
    if diagonal.shape[0]:
        largest, smallest, smallest_nonzero = kernels.backend.size_range(diagonal)
    top, bottom, least = np.abs(comm.allreduce_max(np.array([largest, -smallest_nonzero, -smallest])))
    range_dtype = FLOAT32 if mixed else dtype
    exponent = columns.extreme_exponent(top, range_dtype) | columns.extreme_exponent(bottom, range_dtype)
    if np.count_nonzero(exponent):  # Otherwise the middle is not extreme either.
        centre = (columns.exponent_of(top) + columns.exponent_of(bottom)) // 2
        exponent = columns.if_extreme(centre, range_dtype)
    return Scale(exponent, np.fmax.reduce(top / bottom, initial=1.0), not (least == bottom).all())


def scaled(backend: Backend, array: Array, exponent: HostArray) -> Array:
    """In the widest precision, because a GPU flushes subnormal single-precision numbers to zero."""
    dtype = dtype_of(array, "A")
    for factor in columns.power_of_two_factors(exponent, dtype):
        wide = backend.cast(array, np.promote_types(dtype, backend.sum_dtype))
        array = backend.cast(wide * backend.cast(np.asarray(factor), backend.sum_dtype), dtype)
    return array


def _dense_operator(name: str, array: Array, kernels: Kernels, check: bool, mixed: bool) -> Operator:
    backend = kernels.backend
    xp = kernels.xp
    dtype = dtype_of(array, name)
    *batch_shape, n, _ = array.shape
    stack = xp.reshape(backend.cast(array, dtype), (math.prod(batch_shape), n, n))
    if check and math.prod(stack.shape) and not kernels.is_hermitian(stack, dtype, symmetry_tolerance(dtype)):
        host = backend.to_numpy(stack)
        gaps = np.nan_to_num(np.abs(host - host.conj().mT).max(axis=(1, 2)) / np.abs(host).max(axis=(1, 2)))
        worst = int(gaps.argmax())
        index = ", ".join(map(str, np.unravel_index(worst, batch_shape))) if batch_shape else ""
        raise asymmetry_error(f"{name}[{index}]" if index else name, host[worst])
    diagonal = backend.cast(xp.real(xp.linalg.diagonal(stack)).mT, backend.sum_dtype, copy=True)
    exponent, scale_range, has_zero = scale_of(kernels, COMM_SELF, diagonal, dtype, mixed)
    stack = scaled(backend, stack, -exponent[:, None, None])
    diagonal = scaled(backend, diagonal, -exponent)
    operator: Operator
    if batch_shape:
        operator = Stack(backend, stack, dtype, diagonal, tuple(batch_shape))
    else:
        operator = Dense(backend, stack[0, :, :], dtype, diagonal)
        exponent = exponent[0]
    operator.exponent = exponent
    operator.scale_range = scale_range
    operator.may_have_empty_columns = has_zero
    return operator


def asymmetry_error(name: str, host_matrix: Any) -> AsymmetryError:
    import scipy.sparse

    matrix = scipy.sparse.csr_array(host_matrix)
    kind = "Hermitian" if matrix.dtype.kind == "c" else "symmetric"
    gap = abs(matrix - matrix.conj().T).tocoo()
    worst = np.nan_to_num(gap.data).argmax()
    row = int(gap.row[worst])
    column = int(gap.col[worst])
    message = (
        f"{name} is not {kind}: the asymmetry is largest where entry ({row}, {column}) is "
        f"{matrix[row, column]:.6g} and entry ({column}, {row}) is {matrix[column, row]:.6g}."
    )
    above = scipy.sparse.triu(matrix, 1).count_nonzero()
    below = scipy.sparse.tril(matrix, -1).count_nonzero()
    is_held = (matrix != 0).sum(axis=1) == 1
    held = np.flatnonzero(is_held & (matrix.diagonal() != 0) & ((matrix != 0).sum(axis=0) > 1))
    if bool(above) == bool(below) and (row in held or column in held):
        return AsymmetryError(f"{message} {held_rows_advice(held.tolist())}")
    if bool(above) != bool(below):
        message += " It seems that only one triangle is stored; pass T + T.conj().T - diag(T)."
    return AsymmetryError(f"{message} CG needs a {kind} matrix; check=False skips this test.")


def held_rows_advice(rows: list[int]) -> str:
    listed = ", ".join(map(str, rows[:_ROWS_LISTED])) + (", ..." if len(rows) > _ROWS_LISTED else "")
    return (
        f"These rows hold only their diagonal entry, but their columns were kept: {listed}. Move those "
        "columns, times the boundary values, to the right-hand side."
    )
