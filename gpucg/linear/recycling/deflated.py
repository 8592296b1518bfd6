"""A preconditioner with slow modes as a coarse level.

Unlike a projection, it is positive definite however poor the modes are, and it suits every recurrence.
"""

from gpucg.backends.base import dtype_of
from gpucg.backends.storage import Block
from gpucg.kernels.protocol import Kernels
from gpucg.linear.recycling.span import Span
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse


class Deflated(ApproximateInverse):
    """M + W Wᴴ"""

    def __init__(self, kernels: Kernels, A: Operator, M: ApproximateInverse | None, modes: Span) -> None:
        [self.modes] = modes.pieces
        super().__init__(A.backend, A.rows, dtype_of(self.modes, "modes"))
        self.comm = A.comm
        self.M = M
        is_local = kernels.can_replay_basis(self.dtype) and not A.comm.distributed
        self.replayable = is_local and (M is None or M.replayable)
        self.is_expensive = bool(M and M.is_expensive)

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        if self.M is None:
            kernels.axpby(out, 1.0, v)
        else:
            self.M.multiply(kernels, v, out)
        kernels.add_combinations(out, self.modes, self.comm.allreduce(kernels.inner_products(self.modes, v)))
