"""The conjugate-gradient recurrence: independent systems that share each product."""

from gpucg.backends.storage import Block, HostArray
from gpucg.linear.recurrence import Recurrence, System


class ConjugateGradients(Recurrence):
    def __init__(self, system: System, r: Block, table: HostArray) -> None:
        super().__init__(system, r, table)
        self.p = self.kernels.zeros_like(r)
        self._turn()  # With α = β = 0, this only measures r and sets p = M r.

    def step(self) -> None:
        # q = A p;  α = ρ / p·q
        self.system.A.apply(self.kernels, self.p, self.q, self.scalars)
        self._turn()

    def _turn(self) -> None:
        kernels, scalars, total = self.kernels, self.scalars, self.system.A.team.total
        # r −= α q;  z = M r;  β = r·z / ρ;  ρ = r·z
        if self.fused:
            kernels.update_residual(self.r, self.q, self.weights, scalars, total)
            z = self.r  # The weights are applied on the fly.
        else:
            kernels.descend(self.r, self.q, scalars)
            z = self.system.precondition(self.r, out=self.q)
            kernels.measure(self.r, z, scalars, total)
        # x += α p;  p = z + β p
        kernels.advance(self.x, self.p, z, self.weights, scalars)

    def attach(self, system: System, table: HostArray) -> None:
        A, M = system.A, system.M
        self.system, self.kernels, self.scalars = system, system.kernels, system.kernels.scalars(table)
        self.q = self.kernels.zeros_like(self.r)
        self.weights = None if M is None else M.row_weights(self.r.dtype)
        self.fused = M is None or self.weights is not None
        self.replayable = A.replayable and (M is None or M.replayable)

    def detach(self) -> list[Block]:
        del self.q
        return [self.r, self.p]


class SteepestDescent(ConjugateGradients):
    momentum = False
