"""Randomised low-rank preconditioning for matrices with a few large eigenvalues, such as K + σ² I."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucg.arguments import check_count
from gpucg.backends.storage import Array, Block, DType, epsilon
from gpucg.kernels.columns import random_block, read
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Casts, Operator
from gpucg.operators.inverse import ApproximateInverse
from gpucg.preconditioners.base import Preconditioner, SetupContext, SetupError


class _Flattening(ApproximateInverse):
    """I − U Uᴴ, where U's columns are orthogonal and shorter than 1."""

    def __init__(self, A: Operator, vectors: Array) -> None:
        super().__init__(A.backend, A.rows, A.dtype)
        self.negated = Casts(A.backend, -vectors)
        self.adjoint = Casts(A.backend, _adjoint(A.backend.xp, vectors))

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        coordinates = kernels.scratch(self, self.adjoint.array.shape[0], v.columns, v.dtype)
        kernels.multiply_dense(self.adjoint(v.dtype), v, coordinates)
        kernels.multiply_dense(self.negated(v.dtype), coordinates, out, v)


@dataclass(frozen=True)
class Nystrom(Preconditioner):
    """Flatten the largest eigenvalues of A, found from two products with a random block.

    It follows Frangella, Tropp and Udell (2023), but does not need to know the σ² of a kernel system
    K + σ² I. It needs only products with A.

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
    follows_scale = False
    rank: int | None = None

    def __post_init__(self) -> None:
        if self.rank is not None:
            object.__setattr__(self, "rank", check_count("rank", self.rank, 1))

    def build(self, A: Operator, context: SetupContext) -> ApproximateInverse:
        self._refuse_stack(A)
        if A.comm.distributed:
            raise ValueError("M is 'nystrom', which does not work with comm; use 'jacobi' or 'chebyshev'.")
        kernels = context.kernels
        xp = A.backend.xp
        rank = min(A.rows, self.rank or default_rank(A.rows))
        basis = random_block(kernels, A.rows, rank, A.dtype)
        image = kernels.zeros_like(basis)
        A.multiply(kernels, basis, image)
        if not np.isfinite(read(kernels, kernels.max_abs(image))).all():
            raise SetupError("A gave a non-finite product")
        # This power step frees the sketch of the flat tail σ² I.
        kernels.assign(basis, _orthonormal(xp, image.array, A.dtype))
        A.multiply(kernels, basis, image)
        core, rotation = xp.linalg.eigh(_adjoint(xp, basis.array) @ image.array)
        if not float(core[-1]) > 0:
            raise SetupError("A does not seem to be positive definite")
        # Flattening by more than this would let rounding errors make the result indefinite.
        floor = float(core[-1]) * epsilon(A.dtype) ** 0.75
        factor = image.array @ (rotation / xp.sqrt(xp.clip(xp.abs(core), floor, None)))
        squares, rotation = xp.linalg.eigh(_adjoint(xp, factor) @ factor)  # A ≈ factor factorᴴ.
        values = xp.clip(squares, max(floor, float(squares[-1]) * epsilon(A.dtype) ** 0.75), None)
        return _Flattening(A, factor @ (rotation * (xp.sqrt(1 - values[0] / values) / xp.sqrt(values))))


def default_rank(rows: int) -> int:
    return int(4 * np.sqrt(rows))


def _orthonormal(xp: Any, block: Array, dtype: DType) -> Array:
    """Through the Gram matrix, which is several times as fast as QR, unless that is too near singular."""
    squares, rotation = xp.linalg.eigh(_adjoint(xp, block) @ block)
    if float(squares[0]) > 100 * epsilon(dtype) * float(squares[-1]):
        return block @ (rotation / xp.sqrt(squares))
    return xp.linalg.qr(block)[0]


def _adjoint(xp: Any, array: Array) -> Array:
    return (xp.conj(array) if xp.isdtype(array.dtype, "complex floating") else array).mT
