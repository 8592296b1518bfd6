"""Semidefinite systems: keeping the iteration clear of a known nullspace."""

import functools
from dataclasses import replace

import numpy as np

from gpucg.backends.storage import Array, Block, DType, HostArray
from gpucg.kernels.protocol import Kernels
from gpucg.krylov.cg import ConjugateGradients
from gpucg.krylov.recurrence import Recurrence, System
from gpucg.linear.system.nullspace_basis import Basis
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse


class Nullspace:
    def __init__(self, A: Operator, basis: Basis) -> None:
        self.A = A
        self.basis = basis
        self.dtype = basis.dtype

    def kept_out_of(self, system: System, method: type[Recurrence], dtype: DType) -> System:
        """The system, such that rounding cannot leave in the residual a part that no step can reduce.

        A diagonal M does not amplify that part, so removing it now and then is enough, and costs far less.
        Only plain CG can have its residual changed between two steps.
        """
        is_diagonal = system.M is None or system.M.row_weights(dtype) is not None
        if is_diagonal and issubclass(method, ConjugateGradients):
            return replace(system, project=functools.partial(self.remove_from, system.kernels))
        is_replayable = self.basis.can_replay(system.kernels, dtype) and not self.A.comm.distributed
        return replace(system, M=_Projected(self, system.M, is_replayable))

    def remove_from(self, kernels: Kernels, v: Block) -> None:
        self.basis.subtract(kernels, v, self._coordinates(kernels, v))

    def without(self, kernels: Kernels, array: Array, dtype: DType) -> Array:
        """A copy of the array without its part in the nullspace."""
        block = kernels.load(kernels.backend.asarray(array), dtype)
        for _ in range(2):  # If that part is nearly all, the rounding errors of the first pass are not small.
            self.remove_from(kernels, block)
        return block.array

    def inconsistency(self, kernels: Kernels, b: Block) -> HostArray:
        """The norm of each column's part in the nullspace, which no x can match."""
        sizes = np.abs(self.A.backend.to_numpy(self._coordinates(kernels, b)))
        return np.asarray(np.hypot.reduce(sizes, axis=0, initial=0.0))

    def _coordinates(self, kernels: Kernels, v: Block) -> Array:
        return self.A.comm.allreduce(self.basis.coordinates(kernels, v))


class _Projected(ApproximateInverse):
    """Π M Π, where Π removes the nullspace. It also projects its input, the residual, in place."""

    def __init__(self, nullspace: Nullspace, M: ApproximateInverse | None, is_replayable: bool) -> None:
        super().__init__(nullspace.A.backend, nullspace.A.rows, nullspace.dtype)
        self.nullspace = nullspace
        self.M = M
        self.replayable = is_replayable and (M is None or M.replayable)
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
