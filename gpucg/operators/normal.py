"""Aᴴ A + damp² I, as two products."""

import copy

import numpy as np

from gpucg.backends.storage import Array, Block, Csr, HostArray
from gpucg.comm.base import COMM_SELF
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator
from gpucg.operators.dense import Dense, Stack
from gpucg.operators.rectangular import Rectangular
from gpucg.operators.sparse import Sparse
from gpucg.operators.sparse_stack import StackedSparse
from gpucg.operators.stored import scale_of


class Normal(Operator):
    is_unformed = True

    def __init__(self, A: Rectangular, kernels: Kernels, damp: float) -> None:
        forward = A.forward
        super().__init__(forward.backend, A.adjoint.rows, forward.dtype)
        self.rectangular = A
        self.forward = forward
        self.adjoint = A.adjoint
        self.batch_shape = forward.batch_shape
        self.replayable = forward.replayable
        self.cache_bound = forward.matrix is not None
        self.entries = 2 * forward.entries
        self.launches = 2
        self.exponent = 2 * (A.exponent if self.batch_shape else A.exponent[0])
        self._set_damps(np.ldexp(damp, -A.exponent))
        self.largest = A.largest
        if A.squares is not None:
            self.diagonal = A.squares + self.backend.cast(self.damps**2, self.backend.sum_dtype)
            self.scale_range = scale_of(kernels, COMM_SELF, self.diagonal, self.dtype, False).range

    @property
    def sparse_entries(self) -> int:
        return 2 * self.forward.sparse_entries

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        image = kernels.scratch(("normal", self.forward.rows, v.dtype), self.forward.rows, v.columns, v.dtype)
        self.forward.multiply(kernels, v, image)
        self.adjoint.multiply(kernels, image, out)
        if self.damps.any():
            kernels.axpby(out, 1.0, out, self._squared_damps, v)

    def misfit(self, kernels: Kernels, x: Block, data: Block) -> Block:
        """data − A x"""
        out = kernels.zeros_like(data)
        self.forward.residual(kernels, x, data, out, precise=True)
        return out

    def descent(self, kernels: Kernels, x: Block, misfit: Block) -> Block:
        """Aᴴ misfit − damp² x, whose terms cancel and so are summed in double precision."""
        damped = kernels.zeros_like(x)
        out = kernels.zeros_like(x)
        kernels.axpby(damped, self._squared_damps, x)
        self.adjoint.residual(kernels, misfit, damped, out, precise=True)
        kernels.axpby(out, -1.0, out)
        return out

    def row_scales(self) -> Array:
        if self.diagonal is None:
            return self.backend.cast(np.ones((self.rows, 1)), self.backend.sum_dtype)
        return super().row_scales()

    def for_columns(self, columns: HostArray) -> Operator:
        if not self.batch_shape:
            return self
        chosen = copy.copy(self)
        chosen.forward = self.forward.for_columns(columns)
        chosen.adjoint = self.adjoint.for_columns(columns)
        chosen.diagonal = self.backend.take(self.diagonal, columns, axis=1)
        chosen.exponent = self.exponent[columns]
        chosen.largest = self.largest[columns]
        chosen._set_damps(self.damps[columns])
        return chosen

    def _set_damps(self, damps: HostArray) -> None:
        self.damps = damps
        self._squared_damps: float | HostArray = damps**2
        if (damps == damps[:1]).all():
            self._squared_damps = float(damps.max(initial=0) ** 2)
        else:  # A recorded step cannot upload them.
            self.replayable = False

    def formed(self, kernels: Kernels) -> Operator:
        backend = self.backend
        gram = self.rectangular.gram(kernels, self.damps)
        operator: Operator
        if isinstance(gram, Csr):
            matrix = gram.with_values(backend.cast(gram.data, self.dtype))
            operator = (StackedSparse if matrix.is_stack else Sparse)(backend, matrix, self.diagonal)
            operator.batch_shape = self.batch_shape
            operator.entries = self.matrix_count * matrix.entries
        elif self.batch_shape:
            operator = Stack(
                backend, backend.cast(gram, self.dtype), self.dtype, self.diagonal, self.batch_shape
            )
        else:
            operator = Dense(backend, backend.cast(gram[0, ...], self.dtype), self.dtype, self.diagonal)
        operator.exponent = self.exponent
        operator.scale_range = self.scale_range
        return operator
