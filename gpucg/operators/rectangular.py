"""A matrix of any shape as two operators: itself and its adjoint. An operator's `rows` are its result's."""

import copy
import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from gpucg.backends.base import Backend, dtype_of
from gpucg.backends.choice import backend_of_operator
from gpucg.backends.stack import SparseStack
from gpucg.backends.storage import Array, Block, Csr, DType, HostArray, double_dtype, epsilon, starts_of
from gpucg.kernels import columns
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.select import sparse_kernels_for
from gpucg.operators.base import Casts, Operator
from gpucg.operators.dense import Dense
from gpucg.operators.function import Function, block_action
from gpucg.operators.placement import Placement, declared_dtype
from gpucg.operators.sparse import Sparse, moved
from gpucg.operators.sparse_stack import StackedSparse, gram_of_stack, without_duplicates
from gpucg.operators.stored import read_csr, scaled


class Rectangular:
    """Both operators have been divided by 2**exponent, which has an entry for each matrix of a stack."""

    forward: Operator
    adjoint: Operator
    exponent: HostArray
    largest: HostArray  # A lower bound on the norm of each matrix.
    squares: Array = None  # The squared lengths of the columns, as (columns, matrices), if they are known.
    gram_terms = 0.0  # The products that make Aᴴ A, for one matrix.

    def gram(self, kernels: Kernels, damps: HostArray) -> Csr | Array:
        """Aᴴ A + damp² I, summed in double precision. A dense one is (matrices, columns, columns)."""
        raise NotImplementedError

    def _settle_scale(self, peaks: HostArray, damp: float, dtype: DType) -> None:
        """The squares of the entries must stay well within range."""
        self.exponent = columns.if_extreme(2 * columns.exponent_of(np.maximum(peaks, damp)), dtype) // 2
        self.largest = np.ldexp(peaks, -self.exponent)


def _peaks(kernels: Kernels, block: Array, dtype: DType) -> HostArray:
    return columns.read(kernels, kernels.max_abs(kernels.view(block, dtype)))


class DenseRectangular(Rectangular):
    def __init__(self, array: Array, kernels: Kernels, damp: float, range_dtype: DType) -> None:
        backend = kernels.backend
        xp = kernels.xp
        dtype = dtype_of(array, "A")
        *batch_shape, m, n = array.shape
        count = math.prod(batch_shape)
        stack = xp.reshape(backend.cast(backend.asarray(array), dtype), (count, m, n))
        sizes = xp.reshape(xp.abs(stack), (count, m * n))
        peaks = columns.read(kernels, xp.max(sizes, axis=1)) if m * n else np.zeros(count)
        del sizes
        self._settle_scale(peaks, damp, range_dtype)
        self.stack = scaled(backend, stack, -self.exponent[:, None, None])
        adjoint = backend.cast((xp.conj(self.stack) if dtype.kind == "c" else self.stack).mT, dtype)
        self.squares = backend.cast(xp.real(xp.vecdot(adjoint, adjoint)).mT, backend.sum_dtype)
        self.gram_terms = float(m) * n * n
        self.forward, self.adjoint = (
            _DenseStack(backend, each, tuple(batch_shape))
            if batch_shape
            else Dense(backend, each[0, ...], dtype)
            for each in (self.stack, adjoint)
        )
        self.forward.entries = self.adjoint.entries = count * m * n

    def gram(self, kernels: Kernels, damps: HostArray) -> Array:
        backend = kernels.backend
        xp = kernels.xp
        wide = backend.cast(self.stack, np.promote_types(self.forward.dtype, backend.sum_dtype))
        gram = (xp.conj(wide) if self.forward.dtype.kind == "c" else wide).mT @ wide
        identity = xp.eye(gram.shape[-1], dtype=gram.dtype, device=backend.device)
        return gram + identity * backend.cast(damps[:, None, None] ** 2, backend.sum_dtype)


class _DenseStack(Operator):
    """Column j of a block belongs to the matrix ``owners[j]``. Those of one matrix share a product."""

    def __init__(self, backend: Backend, matrices: Array, batch_shape: tuple[int, ...]) -> None:
        super().__init__(backend, matrices.shape[1], dtype_of(matrices, "A"))
        self.batch_shape = batch_shape
        self._assign(matrices, np.arange(matrices.shape[0]))

    def _assign(self, matrices: Array, owners: HostArray) -> None:
        used, self.owners, counts = np.unique(owners, return_inverse=True, return_counts=True)
        is_whole = len(used) == matrices.shape[0]
        self.matrices = Casts(
            self.backend, matrices if is_whole else self.backend.take(matrices, used, axis=0)
        )
        order = np.argsort(self.owners, kind="stable")
        slots = np.empty_like(order)
        slots[order] = np.arange(len(order)) - starts_of(counts)[self.owners[order]]
        self.width = int(counts.max(initial=0))
        places = self.owners * self.width + slots
        sources = np.zeros(len(used) * self.width, np.int64)
        sources[places] = np.arange(len(order))
        self.places = self.backend.asarray(places)
        self.sources = self.backend.asarray(sources)

    def for_columns(self, columns: HostArray) -> Operator:
        chosen = copy.copy(self)
        chosen._assign(self.matrices.array, self.owners[columns])
        return chosen

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        kernels.assign(out, self._product(v, v.dtype))

    def residual(self, kernels: Kernels, x: Block, rhs: Block, out: Block, precise: bool = False) -> None:
        dtype = np.promote_types(x.dtype, self.backend.sum_dtype) if precise else x.dtype
        kernels.assign(out, rhs.array - self._product(x, dtype))

    def _product(self, v: Block, dtype: DType) -> Array:
        xp = self.backend.xp
        matrices = self.matrices(dtype)
        count = matrices.shape[0]
        vectors = xp.take(self.backend.cast(v.array, dtype).mT, self.sources, axis=0)
        products = xp.reshape(vectors, (count, self.width, v.rows)) @ matrices.mT
        return xp.take(xp.reshape(products, (count * self.width, self.rows)), self.places, axis=0).mT


class SparseRectangular(Rectangular):
    def __init__(self, matrix: Any, kernels: Kernels, damp: float, range_dtype: DType) -> None:
        backend = kernels.backend
        xp = kernels.xp
        dtype = dtype_of(matrix, "A")
        is_stack = isinstance(matrix, SparseStack)
        A = without_duplicates(matrix, backend) if is_stack else checked_rows("A", matrix, backend)
        self._settle_scale(_peaks(kernels, A.data if is_stack else A.data[:, None], dtype), damp, range_dtype)
        self.A = A = A.with_values(scaled(backend, A.data, -self.exponent))
        self.AH = _adjoint(kernels, A)
        self.forward, self.adjoint = (_sparse_operator(backend, each) for each in (A, self.AH))

        sizes = self.AH.with_values(backend.cast(xp.abs(self.AH.data), backend.sum_dtype) ** 2)
        sizes.transient = True
        count = len(self.exponent)
        ones = xp.ones((A.shape[0], count), dtype=backend.native(backend.sum_dtype), device=backend.device)
        squares = kernels.zeros(A.shape[1], count, backend.sum_dtype)
        if A.entries:
            kernels.multiply(sizes, kernels.view(ones, backend.sum_dtype), squares)
        self.squares = squares.array
        self.gram_terms = backend.total(backend.cast(A.indptr[1:] - A.indptr[:-1], backend.sum_dtype) ** 2)

    def gram(self, kernels: Kernels, damps: HostArray) -> Csr:
        if self.A.is_stack:
            return gram_of_stack(kernels, self.A, damps)
        sparse = sparse_kernels_for(kernels)
        xp = sparse.backend.xp
        A = moved(self.A, sparse.backend, double_dtype(self.forward.dtype))
        m, n = A.shape
        # The rows of damp I go below those of A.
        diagonal = xp.arange(n, dtype=A.indices.dtype)
        indptr = xp.concat([A.indptr, xp.astype(diagonal, A.indptr.dtype) + (1 + A.entries)])
        values = xp.concat([A.data, xp.full(n, damps[0], dtype=A.data.dtype)])
        damped = Csr(indptr, xp.concat([A.indices, diagonal]), values, (m + n, n))
        product = sparse.product(sparse.adjoint(damped), damped)
        assert product
        return moved(sparse.adjoint(product), kernels.backend)  # That puts each row in order.


def checked_rows(name: str, matrix: Any, backend: Backend) -> Csr:
    """A sparse matrix of any shape, with its indices in bounds and ascending."""
    xp = backend.xp
    csr = read_csr(name, matrix, backend)
    indptr, indices, _ = csr.arrays
    if backend.total((indices < 0) | (indices >= csr.shape[1])):
        raise ValueError(f"{name} has a column index outside 0 to {csr.shape[1] - 1}; rebuild the matrix.")
    if csr.entries < 2:
        return csr
    descends = indices[1:] <= indices[:-1]
    starts = indptr[:-1]
    follows_row = (starts > 0) & (indptr[1:] > starts)
    between_rows = xp.take(descends, xp.clip(starts - 1, 0, csr.entries - 2)) & follows_row
    return csr if backend.total(descends) == backend.total(between_rows) else backend.canonical(csr)


def _adjoint(kernels: Kernels, A: Csr) -> Csr:
    backend = kernels.backend
    sparse = sparse_kernels_for(kernels)
    dtype = dtype_of(A.data, "A")
    if not A.is_stack:
        return moved(sparse.adjoint(moved(A, sparse.backend, double_dtype(dtype))), backend, dtype)
    numbered = A.with_values(np.arange(A.entries, dtype=float))
    found = moved(sparse.adjoint(moved(numbered, sparse.backend)), backend)
    order = backend.cast(found.data, np.dtype(np.int64))
    return found.with_values(backend.xp.conj(backend.xp.take(A.data, order, axis=0)))


def _sparse_operator(backend: Backend, matrix: Csr) -> Sparse:
    if not matrix.is_stack:
        return Sparse(backend, matrix)
    count = matrix.data.shape[1]
    stack = StackedSparse(backend, matrix, backend.asarray(np.zeros((0, count))))
    stack.exponent = np.zeros(count, np.int64)
    stack.batch_shape = (count,)
    stack.entries = count * matrix.entries
    return stack


class ActingRectangular(Rectangular):
    """A LinearOperator, or anything else with its `shape`, `matvec` and `rmatvec`."""

    def __init__(
        self, operator: Any, placement: Placement, kernels: Kernels, dtype: DType, damp: float, check: bool
    ) -> None:
        backend = placement.backend
        library = backend_of_operator(operator, backend) or placement.library
        dtype = declared_dtype("A", operator, dtype)
        m, n = map(int, operator.shape)
        matmat = {"matmat": operator.rmatmat} if hasattr(operator, "rmatmat") else {}
        adjoint = SimpleNamespace(shape=(n, m), matvec=getattr(operator, "rmatvec", _lacks_adjoint), **matmat)
        self.forward = Function("A", block_action(operator, library, dtype), backend, library, m, dtype)
        self.adjoint = Function(
            "A's adjoint", block_action(adjoint, library, dtype), backend, library, n, dtype
        )

        v = columns.random_block(kernels, n, 1, dtype)
        image = kernels.zeros(m, 1, dtype)
        self.forward.multiply(kernels, v, image)
        length, image_length = (columns.norms(kernels, self.forward.comm, each) for each in (v, image))
        self._settle_scale(image_length / np.maximum(length, 1), damp, dtype)
        self.forward.exponent = self.adjoint.exponent = self.exponent[0]
        try:
            is_matched = self._is_matched(kernels, v)
        except NotImplementedError:
            raise TypeError("A is an operator without an adjoint; give it an rmatvec.") from None
        if check and not is_matched:
            raise ValueError("A's rmatvec is not the adjoint of its matvec; check=False skips this test.")

    def _is_matched(self, kernels: Kernels, v: Block) -> bool:
        """v·Aᴴ A v must be ‖A v‖²."""
        image = kernels.zeros(self.forward.rows, 1, v.dtype)
        back = kernels.zeros_like(v)
        self.forward.multiply(kernels, v, image)
        self.adjoint.multiply(kernels, image, back)
        one, other = (columns.read(kernels, kernels.dots(*pair)) for pair in ((image, image), (v, back)))
        # The operator may work in single precision, whatever it declares.
        return not abs(one - other)[0] > epsilon(np.dtype(np.float32)) ** 0.5 * one[0]


def _lacks_adjoint(_: Any) -> Any:
    raise NotImplementedError
