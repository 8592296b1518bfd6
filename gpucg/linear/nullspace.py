"""Semidefinite systems: keeping the iteration clear of a known nullspace."""

from typing import Any

import numpy as np

from gpucg.backends.base import dtype_of
from gpucg.backends.choice import backend_of
from gpucg.backends.storage import Array, Block, DType, HostArray, epsilon
from gpucg.kernels import columns
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Casts, Operator
from gpucg.operators.placement import Placement, as_array


class Nullspace:
    def __init__(self, A: Operator, basis: Array) -> None:
        """The columns of `basis` are orthonormal."""
        self.A = A
        self.dtype = dtype_of(basis, "nullspace")
        self.basis = Casts(A.backend, basis)
        self.adjoint = Casts(A.backend, A.backend.xp.conj(basis).mT)

    def projecting(self, M: Operator | None) -> Operator:
        return _Projected(self, M)

    def remove_from(self, kernels: Kernels, v: Block) -> None:
        kernels.assign(v, v.array - self.basis(v.dtype) @ self._coordinates(v))

    def without(self, kernels: Kernels, array: Array, dtype: DType) -> Array:
        """A copy of the array without its part in the nullspace."""
        block = kernels.load(kernels.backend.asarray(array), dtype)
        for _ in range(2):  # If that part is nearly all, the rounding errors of the first pass are not small.
            self.remove_from(kernels, block)
        return block.array

    def inconsistency(self, b: Block) -> HostArray:
        """The norm of each column's part in the nullspace, which no x can match."""
        sizes = np.abs(self.A.backend.to_numpy(self._coordinates(b)))
        return np.asarray(np.hypot.reduce(sizes, axis=0, initial=0.0))

    def _coordinates(self, v: Block) -> Array:
        return self.A.comm.allreduce(self.adjoint(v.dtype) @ v.array)


class _Projected(Operator):
    """Π M Π, where Π removes the nullspace. It also projects its input, the residual, in place.

    Rounding would otherwise leave in the residual a part that no step can reduce.
    """

    def __init__(self, nullspace: Nullspace, M: Operator | None) -> None:
        super().__init__(nullspace.A.backend, nullspace.A.rows, nullspace.dtype)
        self.nullspace = nullspace
        self.M = M
        if M is not None:
            self.is_expensive = M.is_expensive
            self.entries = M.entries

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        self.nullspace.remove_from(kernels, v)
        if self.M is None:
            kernels.axpby(out, 1.0, v)
        else:
            self.M.multiply(kernels, v, out)
            self.nullspace.remove_from(kernels, out)


def checked_nullspace(value: Any, A: Operator, placement: Placement, kernels: Kernels) -> Nullspace:
    backend = A.backend
    xp = A.backend.xp
    comm = A.comm
    with comm.collective_errors():
        placement.admit("nullspace", backend_of(value))
        vectors = as_array("nullspace", value)
        if (backend_of(vectors) or backend).is_sparse(vectors):  # Its orthonormal basis is dense anyway.
            vectors = backend.to_numpy(vectors).toarray()
        vectors = backend.asarray(vectors)
        if A.batch_shape:
            raise ValueError("nullspace cannot be used with a stack of matrices; solve them one by one.")
        if vectors.ndim not in (1, 2) or vectors.shape[0] != A.rows or 0 in vectors.shape[1:]:
            raise ValueError(
                f"nullspace has shape {tuple(vectors.shape)}; pass ({A.rows},) or ({A.rows}, m)."
            )
    comm.require_same(
        nullspace_columns=tuple(vectors.shape[1:]), nullspace_dtype=dtype_of(vectors, "nullspace")
    )
    dtype = np.promote_types(dtype_of(vectors, "nullspace"), backend.sum_dtype)
    block = kernels.load(vectors if vectors.ndim == 2 else vectors[:, None], dtype)
    lengths = columns.norms(kernels, comm, block)
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        raise ValueError("nullspace has a column that is zero or not finite.")
    kernels.axpby(block, 1 / lengths, block)
    basis = block.array
    for _ in range(2):  # Orthonormalising through the Gram matrix is accurate the second time.
        values, rotation = np.linalg.eigh(backend.to_numpy(comm.allreduce(xp.conj(basis).mT @ basis)))
        if values[0] < 100 * epsilon(dtype) * values[-1]:
            raise ValueError("nullspace has linearly dependent columns; pass a basis.")
        basis = basis @ backend.cast(rotation / np.sqrt(values), dtype)
    _check_annihilated(A, kernels, kernels.load(block.array, np.promote_types(dtype, A.dtype)), vectors)
    return Nullspace(A, basis)


def _check_annihilated(A: Operator, kernels: Kernels, unit: Block, given: Array) -> None:
    noise = columns.random_block(kernels, A.rows, 1, unit.dtype)
    gains = []
    for block in (unit, noise):
        image = kernels.zeros_like(block)
        A.multiply(kernels, block, image)
        gains.append(columns.norms(kernels, A.comm, image) / columns.norms(kernels, A.comm, block))
    ratio = gains[0] / gains[1]
    if (ratio > max(epsilon(A.dtype), epsilon(dtype_of(given, "nullspace"))) ** 0.4).any():
        raise ValueError(
            f"Column {ratio.argmax()} of nullspace is not in the nullspace of A: A shrinks it to only "
            f"{ratio.max():.1e} of a typical vector. "
            "For near-nullspace vectors, use M=AMG(near_nullspace=...)."
        )
