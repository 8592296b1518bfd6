"""The conjugate-gradient recurrence: independent systems that share each product."""

import functools

from gpucg.backends.storage import Block, HostArray
from gpucg.kernels.protocol.iteration import Step
from gpucg.krylov.recurrence import Recurrence, System, weakly


class ConjugateGradients(Recurrence):
    name = "cg"
    _begin: Step | None = None

    def __init__(self, system: System, r: Block, table: HostArray) -> None:
        super().__init__(system, r, table)
        self.p = self.kernels.zeros_like(r)
        self._new_direction()  # With α = β = 0, this only measures r and sets p = M r.

    def restart(self, r: Block, table: HostArray) -> None:
        """Begin another solve in the same memory, so that the recorded steps still apply."""
        self.kernels.steps_taken = 0
        self.r.array[...] = r.array
        self.scalars.write(table)
        if self._begin is None:
            self._begin = self.kernels.record(weakly(self._begin_from_zero))
        self._begin()

    def _begin_from_zero(self) -> None:
        for block in self.x, self.p:
            self.kernels.axpby(block, 0.0, block)
        self._new_direction()

    def step(self) -> None:
        # q = A p;  α = ρ / p·q
        self.system.A.product_and_step_length(self.kernels, self.p, self.q, self.scalars)
        self._new_direction()

    def _new_direction(self) -> None:
        kernels = self.kernels
        scalars = self.scalars
        allreduce = self.system.A.comm.kernel_allreduce
        # r −= α q;  z = M r;  β = r·z / ρ;  ρ = r·z
        M = self.system.M
        if M is None or self.weights is not None:
            kernels.update_residual(self.r, self.q, self.weights, scalars, allreduce)
            z = self.r  # The weights are applied on the fly.
        else:
            kernels.step_residual(self.r, self.q, scalars)
            z = self.q
            precondition = functools.partial(M.multiply, kernels, self.r, z)
            if self._may_skip_M:
                kernels.unless_target_met(self.r, scalars, precondition)
            else:
                precondition()
            kernels.residual_products(self.r, z, scalars, allreduce)
        # x += α p;  p = z + β p
        kernels.update_iterate(self.x, self.p, z, self.weights, scalars)

    def attach(self, system: System, table: HostArray) -> None:
        super().attach(system, table)
        M = system.M
        self.q = self.kernels.zeros_like(self.r)
        self.weights = None if M is None else M.row_weights(self.r.dtype)
        self._may_skip_M = bool(M and M.is_expensive) and not system.wants_last_rho
        self._may_skip_M &= not system.A.comm.distributed  # A rank knows only its own part of r·r.

    def detach(self) -> list[Block]:
        del self.q
        return [self.r, self.p]


class SteepestDescent(ConjugateGradients):
    name = "steepest-descent"
    momentum = False
