"""Block CG: every system searches the directions of all.

The directions are made orthonormal, so Pᴴ A P is definite whenever A is. Those that dependent residuals
leave as mere rounding noise are set to zero, because they are not conjugate to the earlier ones.
"""

from gpucg.backends.storage import Array, Block, HostArray, epsilon
from gpucg.kernels.scalars import Row
from gpucg.linear.methods.base import Recurrence, System

_NOISE = 30  # Roundings of the largest direction so far.


class BlockConjugateGradients(Recurrence):
    name = "block"
    separable = trusts_breakdown = False
    vectors = 8

    def __init__(self, system: System, r: Block, table: HostArray) -> None:
        super().__init__(system, r, table)
        self.z = self.kernels.zeros_like(r)
        self.p, self.q = (self.kernels.zeros(r.rows, min(r.rows, r.columns), r.dtype) for _ in "pq")
        self.peak: Array = None
        self._set_directions(self._precondition_and_test())

    def step(self) -> None:
        kernels, xp = self.kernels, self.kernels.xp
        self.system.A.multiply(kernels, self.p, self.q)
        p, q, adjoint = self.p.array, self.q.array, self._adjoint
        inverse = self._invert(adjoint(p) @ q)
        # α = (Pᴴ Q)⁻¹ Pᴴ R;  X += P α;  R −= Q α. Finished systems keep their x but still lend directions.
        alpha = inverse @ (adjoint(p) @ self.r.array)
        kernels.axpby(self.x, 1.0, self.x, self.scalars[Row.LIVE], kernels.load(p @ alpha, self.x.dtype))
        kernels.assign(self.r, self.r.array - q @ alpha)
        # Z = M R;  P = orth(Z − P (Pᴴ Q)⁻¹ Qᴴ Z)
        z = self._precondition_and_test()
        self._set_directions(z - p @ (inverse @ (adjoint(q) @ xp.where(xp.isfinite(z), z, 0.0))))

    def _precondition_and_test(self) -> Array:
        z = self.system.precondition(self.r, self.z)
        self.scalars.update_beta(self.kernels.dots(self.r, self.r), self.kernels.dots(self.r, z))
        return z.array

    def _set_directions(self, directions: Array) -> None:
        xp = self.kernels.xp
        directions = xp.where(xp.isfinite(directions), directions, 0.0)
        basis, sizes, _ = xp.linalg.svd(directions, full_matrices=False)
        self.peak = sizes[0] if self.peak is None else xp.maximum(self.peak, sizes[0])
        self.kept = (sizes > _NOISE * epsilon(self.r.dtype) * self.peak) | (sizes == sizes[0])
        self.kernels.assign(self.p, xp.where(self.kept, basis, 0.0))

    def _invert(self, gram: Array) -> Array:
        """The inverse of Pᴴ A P. If that is not definite, every system ends."""
        xp = self.kernels.xp
        identity = xp.eye(gram.shape[0], dtype=gram.dtype, device=self.kernels.backend.device)
        gram = xp.where(self.kept, gram, gram[0, 0] * identity)
        values, vectors = xp.linalg.eigh(xp.where(xp.all(xp.isfinite(gram)), gram, 0.0))
        self.scalars.update_alpha(xp.zeros_like(self.scalars[Row.RHO]) + values[0])
        return (vectors / values) @ self._adjoint(vectors)

    def _adjoint(self, array: Array) -> Array:
        return (self.kernels.xp.conj(array) if self.r.dtype.kind == "c" else array).mT
