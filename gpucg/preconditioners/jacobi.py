"""Division by the diagonal."""

from dataclasses import dataclass

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.storage import FLOAT32, Array, Block, DType, HostArray, real_dtype
from gpucg.comm.base import Communicator
from gpucg.kernels.columns import sums_of_logs
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Casts, Operator
from gpucg.operators.inverse import ApproximateInverse, RootedInverse
from gpucg.preconditioners.base import Preconditioner, SetupContext


class Scaling(RootedInverse):
    """Multiplication by real weights of shape (n, 1), or (n, k) for a stack."""

    replayable = True

    def __init__(self, backend: Backend, weights: Array, batch_shape: tuple[int, ...] = ()) -> None:
        super().__init__(backend, weights.shape[0], FLOAT32)
        self.weights = Casts(backend, weights, real=True)
        self.batch_shape = batch_shape

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        kernels.scale_rows(out, self.weights(v.dtype), v)

    def divide_by_root(self, kernels: Kernels, z: Block) -> Block:
        out = kernels.zeros_like(z)
        roots = 1 / kernels.xp.sqrt(self.weights.array)
        kernels.scale_rows(out, self.backend.cast(roots, real_dtype(z.dtype)), z)
        return out

    def logdet(self, kernels: Kernels, comm: Communicator) -> tuple[HostArray, float]:
        return np.sum(comm.allgather(sums_of_logs(kernels, self.weights.array)), axis=0), 0.0

    def row_weights(self, dtype: DType) -> Array | None:
        return self.weights(dtype)

    def for_columns(self, columns: HostArray) -> ApproximateInverse:
        if not self.batch_shape:
            return self
        if len(columns) and (columns == columns[0]).all():
            return Scaling(self.backend, self.backend.take(self.weights.array, columns[:1], axis=1))
        return Scaling(self.backend, self.backend.take(self.weights.array, columns, axis=1), self.batch_shape)


@dataclass(frozen=True)
class Jacobi(Preconditioner):
    """Divide by the diagonal of A. It is fused into the iteration and costs almost nothing.

    Examples
    --------
    >>> import gpucg
    >>> int(gpucg.solve([[1.0, 0], [0, 100]], [1, 1], M=gpucg.preconditioners.Jacobi()).iterations)
    1
    """

    name = "jacobi"
    needs_entries = False

    def build(self, A: Operator, context: SetupContext) -> ApproximateInverse:
        if A.diagonal is None:
            raise ValueError(
                "M is 'jacobi', but A is an operator with no known diagonal; "
                "pass M=lambda V: V / diagonal[:, None]."
            )
        return Scaling(A.backend, A.inverse_diagonal(), A.batch_shape)
