"""Polynomials in the diagonally scaled matrix, applied as one weighted Jacobi sweep per root."""

from dataclasses import dataclass

import numpy as np

from gpucg.arguments import check_count
from gpucg.backends.storage import Array, Block, HostArray
from gpucg.kernels.columns import random_block
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Casts, Operator
from gpucg.operators.inverse import ApproximateInverse
from gpucg.preconditioners.base import Preconditioner, SetupContext, SetupError
from gpucg.preconditioners.costs import rent_of_step
from gpucg.preconditioners.jacobi import Scaling

_LANCZOS_STEPS = 20


class JacobiSweeps(ApproximateInverse):
    """x ← x + (weights / θ) ∘ (b − A x) for each root θ, which multiplies the error by ∏ (1 − λ / θ)."""

    def __init__(self, A: Operator, weights: Array, roots: HostArray) -> None:
        super().__init__(A.backend, A.rows, A.dtype)
        self.A = A
        self.replayable = A.replayable
        self.cache_bound = A.cache_bound
        self.steps = [Casts(A.backend, weights / root, real=True) for root in _leja_order(roots)]

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        spare = kernels.scratch(self, self.rows, v.columns, v.dtype)
        x, other = (out, spare) if len(self.steps) % 2 else (spare, out)
        kernels.scale_rows(x, self.steps[0](v.dtype), v)
        self.sweep(kernels, x, other, v, first=1)

    def rent(self, columns: int) -> float:
        return (len(self.steps) - 1) * rent_of_step(self.A, columns, None)

    def sweep(self, kernels: Kernels, x: Block, other: Block, b: Block, first: int = 0) -> None:
        """The iterate alternates between `x` and `other`, so it ends in `x` after an even count."""
        for weights in self.steps[first:]:
            self.A.relax(kernels, x, b, weights(b.dtype), other)
            x, other = other, x


def _leja_order(roots: HostArray) -> list[float]:
    """Each root as far as possible from those before it, so that partial products stay small."""
    remaining = sorted(roots.tolist(), reverse=True)
    ordered = list[float]()
    while remaining:
        distances = [np.log(np.abs(np.subtract(ordered, root))).sum() for root in remaining]
        ordered.append(remaining.pop(int(np.argmax(distances))))
    return ordered


@dataclass(frozen=True)
class Chebyshev(Preconditioner):
    """A Chebyshev polynomial in A: fewer iterations, and so fewer reductions, for more products.

    It needs only products with A, so it serves functions too. The spectral bounds are estimated.

    Parameters
    ----------
    degree : int
        Products with A per application. An odd degree is rounded up, because an even one stays
        positive definite however wrong the bounds are.

    Examples
    --------
    >>> import gpucg, numpy as np
    >>> M = gpucg.preconditioners.Chebyshev(degree=6)
    >>> gpucg.solve(gpucg.gallery.poisson((9, 9)), np.ones(81), M=M).preconditioner
    'chebyshev'
    """

    name = "chebyshev"
    needs_entries = False
    degree: int = 4

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", check_count("degree", self.degree, 1))

    def build(self, A: Operator, context: SetupContext) -> ApproximateInverse:
        self._refuse_stack(A)
        backend = A.backend
        weights = backend.cast(np.ones((A.rows, 1)), backend.sum_dtype)
        if A.diagonal is not None:
            weights = A.inverse_diagonal()
        noise = random_block(context.kernels, A.rows, 1, A.dtype)
        spectrum = context.estimate_spectrum(A, Scaling(backend, weights), noise, _LANCZOS_STEPS)
        if not spectrum.smallest > 0:
            raise SetupError("A does not seem to be positive definite")
        count = self.degree + self.degree % 2 + 1
        top = 1.05 * spectrum.largest
        # Reaching further down than the degree can resolve would only spoil the rest of the spectrum.
        bottom = max(spectrum.smallest, top / (4 * count**2))
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
        return JacobiSweeps(A, weights, (top + bottom) / 2 + (top - bottom) / 2 * nodes)
