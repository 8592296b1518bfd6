"""A diagonal preconditioner learnt from the steps, for variables of very different scales.

Variable i gets the weight √(Σ sᵢ² / Σ yᵢ²), which changes with its units exactly as the inverse Hessian does.
"""

from gpucg.backends.storage import Block, HostArray
from gpucg.kernels.protocol import Kernels
from gpucg.nonlinear.space import Space
from gpucg.operators.base import Operator


class Rescaling(Operator):
    """The weights are renewed from time to time, from sums in which older steps fade."""

    weights: Block | None

    def __init__(self, space: Space) -> None:
        super().__init__(space.backend, space.rows, space.dtype)
        self.space = space
        self.weights = None
        self._sums: tuple[Block, Block] | None = None

    def sums(self) -> tuple[Block, Block]:
        """These are the sums of sᵢ² and of yᵢ²."""
        self._sums = self._sums or (self.space.zeros(), self.space.zeros())
        return self._sums

    def renew(self, due: HostArray) -> None:
        space = self.space
        self.weights = self.weights or space.kernels.load(
            self.backend.xp.ones_like(self.sums()[0].array), self.dtype
        )
        space.kernels.renew_scaling(self.weights, *self.sums(), due, space.comm.kernel_allreduce)

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        assert self.weights
        kernels.scale_rows(out, self.weights.array, v)
