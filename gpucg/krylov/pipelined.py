"""Pipelined predict-and-recompute CG (Chen and Carson): one reduction, hidden behind the products.

β is predicted so that the new direction need not wait for the reduction; ρ and w = A z are then
recomputed, which keeps the accuracy that the plain pipelined recurrence loses.
"""

from gpucg.backends.storage import Block, HostArray
from gpucg.krylov.recurrence import Recurrence, System


class Pipelined(Recurrence):
    name = "pipelined"
    trusts_breakdown = False
    vectors = 8

    def __init__(self, system: System, r: Block, table: HostArray) -> None:
        super().__init__(system, r, table)
        self.p, self.s, self.u, self.w, self.z, self.t = (self.kernels.zeros_like(r) for _ in range(6))
        system.A.multiply(self.kernels, system.precondition(r, self.z), self.w)
        self.step()  # With α = β = 0, this only measures r and sets p = M r.

    def step(self) -> None:
        kernels = self.kernels
        scalars = self.scalars
        system = self.system
        comm = self.system.A.comm
        # r −= α s;  w −= α u;  z = M r
        kernels.step_residual(self.r, self.s, scalars)
        kernels.step_residual(self.w, self.u, scalars)
        z = system.precondition(self.r, self.z)
        # x += α p;  p = z + β p;  s = w + β s, which is A p;  t = M s
        kernels.update_iterate(self.x, self.p, z, None, scalars)
        kernels.update_iterate(None, self.s, self.w, None, scalars)
        t = system.precondition(self.s, self.t)
        finish = kernels.predict(
            self.r, z, self.p, self.s, t, scalars, comm.start_allreduce if comm.distributed else None
        )
        # u = A t;  w = A z
        system.A.multiply(kernels, t, self.u)
        system.A.multiply(kernels, z, self.w)
        finish()

    def detach(self) -> list[Block]:
        return [self.r, self.p, self.s, self.u, self.w, self.z, self.t]
