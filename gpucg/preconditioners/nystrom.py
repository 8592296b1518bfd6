"""Randomised low-rank preconditioning for matrices with a few large eigenvalues, such as K + σ² I."""

from dataclasses import dataclass

import numpy as np

from gpucg.arguments import check_count
from gpucg.backends.storage import Array, Block, epsilon
from gpucg.kernels.columns import random_block
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Casts, Operator
from gpucg.preconditioners.base import Preconditioner, SetupContext, SetupError


class _Deflation(Operator):
    """I − U Uᴴ, where U's columns are orthogonal and shorter than 1."""

    def __init__(self, A: Operator, vectors: Array) -> None:
        super().__init__(A.backend, A.rows, A.dtype)
        self.vectors = Casts(A.backend, vectors)
        self.adjoint = Casts(A.backend, A.backend.xp.conj(vectors).mT)

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        kernels.assign(out, v.array - self.vectors(v.dtype) @ (self.adjoint(v.dtype) @ v.array))


@dataclass(frozen=True)
class Nystrom(Preconditioner):
    """Flatten the largest eigenvalues of A, found from two products with a random block.

    It needs only products with A, and does not need to know σ².

    Parameters
    ----------
    rank : int, optional
        How many eigenvalues to flatten; by default 4 √n. Aim above the number that exceed σ².

    Examples
    --------
    >>> import gpucg, numpy as np
    >>> t = np.linspace(0, 1, 300)
    >>> A = np.exp(-50 * (t[:, None] - t) ** 2) + 0.01 * np.eye(300)
    >>> bool(gpucg.solve(A, np.sin(9 * t), M=gpucg.preconditioners.Nystrom(rank=40)).iterations < 10)
    True
    """

    name = "nystrom"
    rank: int | None = None

    def __post_init__(self) -> None:
        if self.rank is not None:
            object.__setattr__(self, "rank", check_count("rank", self.rank, 1))

    def build(self, A: Operator, context: SetupContext) -> Operator:
        self._refuse_stack(A)
        if A.comm.distributed:
            raise ValueError("M is 'nystrom', which does not work with comm; use 'jacobi' or 'chebyshev'.")
        kernels, xp = context.kernels, A.backend.xp
        rank = min(A.rows, self.rank or int(4 * np.sqrt(A.rows)))
        basis = random_block(kernels, A.rows, rank, A.dtype)
        image = kernels.zeros_like(basis)
        A.multiply(kernels, basis, image)
        if not bool(xp.all(xp.isfinite(image.array))):
            raise SetupError("A gave a non-finite product")
        # This power step frees the sketch of the flat tail σ² I.
        kernels.assign(basis, xp.linalg.qr(image.array)[0])
        A.multiply(kernels, basis, image)
        core, rotation = xp.linalg.eigh(xp.conj(basis.array).mT @ image.array)
        if not float(core[-1]) > 0:
            raise SetupError("A does not seem to be positive definite")
        # Flattening by more than this would let rounding errors make the result indefinite.
        floor = float(core[-1]) * epsilon(A.dtype) ** 0.75
        factor = image.array @ (rotation / xp.sqrt(xp.clip(xp.abs(core), floor, None)))
        vectors, singular, _ = xp.linalg.svd(factor, full_matrices=False)  # A ≈ factor factorᴴ.
        values = xp.clip(singular**2, floor, None)
        return _Deflation(A, vectors * xp.sqrt(1 - values[-1] / values))
