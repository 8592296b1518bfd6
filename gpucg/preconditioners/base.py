"""What the preconditioners have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpucg.backends.storage import Block, HostArray, double_dtype
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator


class SetupError(ArithmeticError):
    """The numbers in the matrix defeated a set-up. Jacobi takes over, and CG then judges the matrix."""


class Spectrum(NamedTuple):
    """What a few CG steps reveal about M A. The true extremes lie outside these."""

    smallest: float
    largest: float
    converged: bool


@dataclass(frozen=True)
class SetupContext:
    """What a set-up may use besides the matrix."""

    kernels: Kernels
    columns: int  # How many right-hand sides to expect.
    estimate_spectrum: Callable[
        [Operator, Operator | None, Block, int], Spectrum
    ]  # (A, M, right-hand side, steps)


class Preconditioner:
    name: ClassVar[str]

    def build(self, A: Operator, context: SetupContext) -> Operator:
        """A Hermitian positive definite approximation of A's inverse, on A's device."""
        raise NotImplementedError

    def _refuse_stack(self, A: Operator) -> None:
        if A.batch_shape:
            raise ValueError(f"M is {self.name!r}, which cannot serve a stack of matrices; use 'jacobi'.")

    def _host_matrix(self, A: Operator) -> Any:
        """A private double-precision SciPy copy of A's local block, which has a positive diagonal."""
        self._refuse_stack(A)
        matrix = A.local_matrix()
        if matrix is None:
            raise ValueError(
                f"M is {self.name!r}, which needs the entries of A, but A is an operator; "
                "use 'chebyshev', 'nystrom' or your own M."
            )
        matrix = matrix.astype(double_dtype(matrix.dtype), copy=True)
        if not np.isfinite(matrix.data).all() or not (matrix.diagonal().real > 0).all():
            raise SetupError("A has a non-finite entry or a diagonal entry that is not positive")
        return matrix


def definite_inverse(matrices: HostArray) -> HostArray:
    """Invert Hermitian matrices with positive diagonals; the result is definite even if they are singular."""
    scale = 1 / np.sqrt(np.abs(np.einsum("...ii->...i", matrices)))
    outer = scale[..., :, None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(matrices * outer)
    # A singular direction is left unamplified: inverting its rounding error would swamp the rest.
    values = np.where(np.abs(values) > 1e-12 * values[..., -1:], np.abs(values), 1.0)
    inverse = (vectors / values[..., None, :]) @ vectors.conj().mT * outer
    return np.asarray((inverse + inverse.conj().mT) / 2)
