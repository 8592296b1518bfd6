"""Pipelined predict-and-recompute CG (Chen and Carson): one reduction, hidden behind the products.

β is predicted so that the new direction need not wait for the reduction; ρ and w = A z are then
recomputed, which keeps the accuracy that the plain pipelined recurrence loses.
"""

from gpucg.backends.storage import Block, HostArray
from gpucg.kernels.scalars import Row
from gpucg.linear.methods.base import Recurrence, System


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
        kernels, scalars, system, xp = self.kernels, self.scalars, self.system, self.kernels.xp
        x, r, p, s, u, w = self.x, self.r, self.p, self.s, self.u, self.w
        alpha, beta = scalars[Row.ALPHA], scalars[Row.BETA]
        kernels.axpby(x, 1.0, x, alpha, p)
        kernels.axpby(r, 1.0, r, -alpha, s)
        kernels.axpby(w, 1.0, w, -alpha, u)
        z = system.precondition(r, self.z)
        kernels.axpby(p, 1.0, z, beta, p)
        kernels.axpby(s, 1.0, w, beta, s)  # s = A p
        t = system.precondition(s, self.t)
        pairs = ((r, r), (r, z), (p, s), (z, s), (t, s))
        finish = system.A.comm.start_allreduce(xp.stack([kernels.dots(*pair) for pair in pairs]))
        system.A.multiply(kernels, t, u)
        system.A.multiply(kernels, z, w)
        sums = finish()
        squared_norm, rho, curvature, mixed, second = (sums[index, :] for index in range(len(pairs)))
        scalars.update_beta(squared_norm, rho)
        scalars.update_alpha(curvature)
        # The next ρ is (r − α s)·M (r − α s).
        alpha = scalars[Row.ALPHA]
        scalars.rows[Row.BETA] = xp.where(alpha > 0, (rho - 2 * alpha * mixed + alpha**2 * second) / rho, 0.0)

    def detach(self) -> list[Block]:
        return [self.r, self.p, self.s, self.u, self.w, self.z, self.t]
