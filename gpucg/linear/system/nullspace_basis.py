"""The user's nullspace, checked, as an orthonormal basis N that is dense or sparse as it was given."""

from typing import Any, Protocol

import numpy as np

from gpucg.backends.base import Backend, dtype_of
from gpucg.backends.choice import backend_of
from gpucg.backends.host import HOST
from gpucg.backends.storage import Array, Block, Csr, DType, HostArray, epsilon
from gpucg.kernels import columns
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Casts, Operator
from gpucg.operators.placement import Placement, as_array
from gpucg.operators.sparse import moved

_COLUMNS_AT_ONCE = 16  # So many of a sparse basis are made dense in the search for a wrong one.


class Basis(Protocol):
    dtype: DType

    def coordinates(self, kernels: Kernels, v: Block) -> Array:
        """Nᴴ v, over the rows of this process."""

    def subtract(self, kernels: Kernels, v: Block, coordinates: Array) -> None:
        """v −= N coordinates"""

    def can_replay(self, kernels: Kernels, dtype: DType) -> bool:
        """Whether both methods only launch kernels."""


class _DenseBasis:
    def __init__(self, backend: Backend, vectors: Array) -> None:
        self.dtype = dtype_of(vectors, "nullspace")
        self.rows = Casts(backend, vectors.mT)
        self.negated_rows = Casts(backend, -vectors.mT)

    def coordinates(self, kernels: Kernels, v: Block) -> Array:
        return kernels.inner_products(self.rows(v.dtype), v)

    def subtract(self, kernels: Kernels, v: Block, coordinates: Array) -> None:
        kernels.add_combinations(v, self.negated_rows(v.dtype), coordinates)

    def can_replay(self, kernels: Kernels, dtype: DType) -> bool:
        return kernels.can_replay_basis(dtype)


class _SparseBasis:
    def __init__(self, backend: Backend, vectors: Any) -> None:
        """`vectors` is a SciPy matrix."""
        self.backend = backend
        self.dtype = vectors.dtype
        self.on_host = [HOST.csr_of(matrix.tocsr()) for matrix in (vectors, vectors.conj().T)]
        self._on_device: dict[DType, list[Csr]] = {}

    def coordinates(self, kernels: Kernels, v: Block) -> Array:
        adjoint = self._matrices(v.dtype)[1]
        count = adjoint.shape[0]
        out = kernels.scratch(("nullspace", count), count, v.columns, v.dtype)
        kernels.multiply(adjoint, v, out)
        return out.array

    def subtract(self, kernels: Kernels, v: Block, coordinates: Array) -> None:
        kernels.multiply(self._matrices(v.dtype)[0], Block(coordinates, v.dtype), v, rhs=v)

    def can_replay(self, kernels: Kernels, dtype: DType) -> bool:
        return True

    def _matrices(self, dtype: DType) -> list[Csr]:
        def make() -> list[Csr]:
            return [moved(matrix, self.backend, dtype) for matrix in self.on_host]

        matrices: list[Csr] = self.backend.share(self._on_device, dtype, make)
        return matrices


def checked_basis(value: Any, A: Operator, placement: Placement, kernels: Kernels) -> Basis:
    backend = A.backend
    with A.comm.collective_errors():
        placement.admit("nullspace", backend_of(value))
        vectors = as_array("nullspace", value)
        is_sparse = (backend_of(vectors) or backend).is_sparse(vectors)
        vectors = backend.to_numpy(vectors) if is_sparse else backend.asarray(vectors)
        if is_sparse and (A.comm.distributed or vectors.ndim == 1):
            vectors = backend.asarray(vectors.toarray())
            is_sparse = False
        if A.batch_shape:
            raise ValueError("nullspace cannot be used with a stack of matrices; solve them one by one.")
        if vectors.ndim not in (1, 2) or vectors.shape[0] != A.rows or 0 in vectors.shape[1:]:
            raise ValueError(
                f"nullspace has shape {tuple(vectors.shape)}; pass ({A.rows},) or ({A.rows}, m)."
            )
    given = dtype_of(vectors, "nullspace")
    A.comm.require_same(nullspace_columns=tuple(vectors.shape[1:]), nullspace_dtype=given)
    dtype = np.promote_types(given, backend.sum_dtype)
    check = _AnnihilationCheck(A, kernels, given)
    if is_sparse:
        return _sparse_basis(vectors, dtype, check)
    return _dense_basis(kernels.load(vectors if vectors.ndim == 2 else vectors[:, None], dtype), check)


class _AnnihilationCheck:
    def __init__(self, A: Operator, kernels: Kernels, given: DType) -> None:
        self.A = A
        self.kernels = kernels
        self.dtype = np.result_type(given, A.backend.sum_dtype, A.dtype)
        self.limit = max(epsilon(A.dtype), epsilon(given)) ** 0.4
        noise = columns.random_block(kernels, A.rows, 1, self.dtype)
        self.typical_gain = self._image_norms(noise.array) / columns.norms(kernels, A.comm, noise)

    def ratios(self, vectors: Array) -> HostArray:
        """The norm of A times each vector, over that for a typical unit vector."""
        return np.asarray(self._image_norms(vectors) / self.typical_gain)

    def require(self, unit_vectors: Array, first_column: int = 0) -> None:
        ratios = self.ratios(unit_vectors)
        if (ratios > self.limit).any():
            raise ValueError(
                f"Column {first_column + ratios.argmax()} of nullspace is not in the nullspace of A: "
                f"A shrinks it to only {ratios.max():.1e} of a typical vector. "
                "For near-nullspace vectors, use M=AMG(near_nullspace=...)."
            )

    def _image_norms(self, vectors: Array) -> HostArray:
        block = self.kernels.load(self.A.backend.asarray(vectors), self.dtype)
        image = self.kernels.zeros_like(block)
        self.A.multiply(self.kernels, block, image)
        return columns.norms(self.kernels, self.A.comm, image)


def _dense_basis(block: Block, check: _AnnihilationCheck) -> Basis:
    kernels = check.kernels
    backend = kernels.backend
    comm = check.A.comm
    kernels.axpby(block, _reciprocals(columns.norms(kernels, comm, block)), block)
    vectors = block.array
    for _ in range(2):  # Orthonormalising through the Gram matrix is accurate the second time.
        gram = backend.to_numpy(comm.allreduce(backend.xp.conj(vectors).mT @ vectors))
        vectors = vectors @ backend.cast(_orthonormalising(gram), block.dtype)
    check.require(block.array)
    return _DenseBasis(backend, vectors)


def _sparse_basis(given: Any, dtype: DType, check: _AnnihilationCheck) -> Basis:
    """Only columns that overlap are mixed, so that those of separate bodies stay sparse."""
    import scipy.sparse
    from scipy.sparse.csgraph import connected_components

    units = scipy.sparse.csc_array(given, dtype=dtype, copy=True)
    units.sum_duplicates()
    units = units @ scipy.sparse.diags_array(_reciprocals(abs(units).max(axis=0).toarray().ravel()))
    units = units @ scipy.sparse.diags_array(_reciprocals(np.sqrt(abs(units).power(2).sum(axis=0))))
    count = units.shape[1]

    vectors = units
    for _ in range(2):
        gram = scipy.sparse.csr_array(vectors.conj().T @ vectors)
        groups, labels = connected_components(abs(gram), directed=False)
        if groups == count:
            break
        order = np.argsort(labels, kind="stable")
        members = np.split(order, np.cumsum(np.bincount(labels))[:-1])
        blocks = [_orthonormalising(gram[group][:, group].toarray()) for group in members]
        vectors = vectors[:, order] @ scipy.sparse.block_diag(blocks, "csc")

    # One product with a random sum of the columns clears them all, unless one is wrong.
    weights = np.random.default_rng(0).uniform(1, 2, (count, 1))
    if not check.ratios(units @ weights) <= check.limit / 10:
        for first in range(0, count, _COLUMNS_AT_ONCE):
            check.require(units[:, first : first + _COLUMNS_AT_ONCE].toarray(), first)
    return _SparseBasis(check.A.backend, vectors)


def _reciprocals(lengths: HostArray) -> HostArray:
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        raise ValueError("nullspace has a column that is zero or not finite.")
    return np.asarray(1 / lengths)


def _orthonormalising(gram: HostArray) -> HostArray:
    """T with Tᴴ gram T = I."""
    values, rotation = np.linalg.eigh(gram)
    if values[0] < 100 * epsilon(gram.dtype) * values[-1]:
        raise ValueError("nullspace has linearly dependent columns; pass a basis.")
    return np.asarray(rotation / np.sqrt(values))
