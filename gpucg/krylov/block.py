"""Block CG, in Dubrulle's form: every system searches the directions of all.

The residual is kept as W C, with Wᴴ M W = I. So the small matrices that are inverted stay well
conditioned even as the systems' residuals become dependent.
"""

from gpucg.backends.storage import Block, HostArray
from gpucg.krylov.recurrence import Recurrence, System


class BlockConjugateGradients(Recurrence):
    name = "block"
    separable = trusts_breakdown = False
    vectors = 7

    def __init__(self, system: System, r: Block, table: HostArray) -> None:
        super().__init__(system, r, table)
        self.w, self.s, self.t, self.u = (self.kernels.zeros_like(r) for _ in range(4))
        self._new_directions()

    def attach(self, system: System, table: HostArray) -> None:
        self.system = system
        self.kernels = system.kernels
        self.steps, self.scalars = self.kernels.block_steps(self.r, table)
        self.replayable = system.replayable and self.steps.replayable

    def move_to(self, system: System, table: HostArray) -> None:
        C = self.steps.C
        super().move_to(system, table)
        self.steps.C[...] = C

    def detach(self) -> list[Block]:
        return [self.r, self.w, self.s, self.t, self.u]

    def step(self) -> None:
        # T = A S;  ξ = (Sᴴ T)⁻¹;  X += S ξ C;  V = W − T ξ. Finished systems still lend directions.
        self.system.A.multiply(self.kernels, self.s, self.t)
        negated, lengths = self.steps.step_lengths(self.s, self.t)
        self.steps.mix(self.x, self.s, lengths, self.x)
        self.steps.mix(self.r, self.t, negated, self.w)
        self._new_directions()

    def _new_directions(self) -> None:
        # Z = M V;  ζᴴ ζ = Vᴴ Z;  C = ζ C;  W = V ζ⁻¹;  S = Z ζ⁻¹ + S ζᴴ
        v = self.r
        steps = self.steps
        z = self.system.precondition(v, self.t)
        inverse, adjoint = steps.normalise(v, z)
        steps.mix(self.w, v, inverse)
        steps.mix(self.u, self.s, adjoint)
        steps.mix(self.s, z, inverse, self.u)
