"""Algebraic multigrid: PyAMG coarsens on the host, and the V-cycle here runs on the device."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucg.arguments import check_choice, check_count
from gpucg.backends.host import HOST
from gpucg.backends.storage import Block, HostArray
from gpucg.kernels.columns import random_block
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator
from gpucg.operators.placement import as_array
from gpucg.operators.sparse import Sparse, upload
from gpucg.preconditioners.base import Preconditioner, SetupContext, SetupError, definite_inverse
from gpucg.preconditioners.chebyshev import JacobiSweeps
from gpucg.preconditioners.jacobi import Scaling

_COARSEST = 200
_PLANAR_ROW_LENGTH = 6  # With longer rows, classical coarsening fills the coarse matrices in.


class _Level(Operator):
    """Smooth, correct from the coarser level, and smooth again with the same polynomial."""

    replayable = cache_bound = True

    def __init__(self, smoother: JacobiSweeps, prolongation: Any, coarser: Operator) -> None:
        super().__init__(smoother.backend, smoother.rows, smoother.dtype)
        self.smoother, self.coarser = smoother, coarser
        self.restriction = upload(self.backend, prolongation.conj().T)
        self.negated_prolongation = upload(self.backend, -prolongation)  # The kernel subtracts its product.

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        smoother, spare = self.smoother, kernels.scratch(self, self.rows, v)
        coarse_b, coarse_x = (kernels.scratch((self, name), self.coarser.rows, v) for name in "bx")
        kernels.scale_rows(spare, smoother.steps[0](v.dtype), v)
        smoother.sweep(kernels, spare, out, v, first=1)
        x, other = (spare, out) if len(smoother.steps) % 2 else (out, spare)
        smoother.A.residual(kernels, x, v, other)
        kernels.multiply(self.restriction, other, coarse_b)
        self.coarser.multiply(kernels, coarse_b, coarse_x)
        kernels.multiply(self.negated_prolongation, coarse_x, x, rhs=x)
        smoother.sweep(kernels, x, other, v)


@dataclass(frozen=True, eq=False)
class AMG(Preconditioner):
    """One V-cycle of algebraic multigrid, with polynomial smoothing on the l1-Jacobi splitting.

    Parameters
    ----------
    near_nullspace : array of shape (n, m), optional
        Vectors that A nearly annihilates, such as the rigid-body modes in elasticity.
    coarsening : {"auto", "classical", "aggregation"}
        Ruge–Stüben or smoothed aggregation. ``"auto"`` takes the first for short rows of M-matrix signs.
    degree : int, optional
        Smoothing sweeps before and after each correction: 1 for classical coarsening, else 2.

    Examples
    --------
    >>> import gpucg, numpy as np
    >>> A = gpucg.gallery.poisson((60, 60))
    >>> M = gpucg.preconditioners.AMG(near_nullspace=np.ones((3600, 1)))
    >>> bool(gpucg.solve(A, np.ones(3600), M=M).iterations < 25)
    True
    """

    name = "amg"
    near_nullspace: Any = None
    coarsening: str = "auto"
    degree: int | None = None

    def __post_init__(self) -> None:
        check_choice("coarsening", self.coarsening, ("auto", "classical", "aggregation"))
        if self.degree is not None:
            object.__setattr__(self, "degree", check_count("degree", self.degree, 1))
        if self.coarsening == "classical" and self.near_nullspace is not None:
            raise ValueError("near_nullspace needs coarsening='aggregation', but coarsening is 'classical'.")

    def build(self, A: Operator, context: SetupContext) -> Operator:
        matrix = self._host_matrix(A)
        modes = self._modes(matrix)
        classical = self.coarsening == "classical" or (
            self.coarsening == "auto"
            and modes is None
            and matrix.nnz <= _PLANAR_ROW_LENGTH * A.rows
            and np.count_nonzero(matrix.data.real > 0) == A.rows
        )
        classical &= matrix.dtype.kind != "c"  # PyAMG's classical coarsening is real only.
        *levels, (coarsest, _) = _coarsen(matrix, modes, classical)
        cycle: Operator
        if coarsest.shape[0] <= 6 * _COARSEST:
            inverse = type(matrix)(definite_inverse(coarsest.toarray()).astype(A.dtype))
            cycle = Sparse(A.backend, upload(A.backend, inverse))
        else:  # Coarsening stops early only when no strong couplings are left.
            cycle = Scaling(A.backend, A.backend.cast(_l1_weights(coarsest), A.backend.sum_dtype))
        for depth, (level, prolongation) in reversed(list(enumerate(levels))):
            reusable = depth == 0 and isinstance(A, Sparse)
            operator = A if reusable else Sparse(A.backend, upload(A.backend, level.astype(A.dtype)))
            smoother = _smoother(operator, level, self.degree or (1 if classical else 2), context)
            cycle = _Level(smoother, prolongation.astype(A.dtype), cycle)
        return cycle

    def _modes(self, matrix: Any) -> HostArray | None:
        if self.near_nullspace is None:
            return None
        modes = HOST.asarray(as_array("near_nullspace", self.near_nullspace))
        if modes.ndim not in (1, 2) or len(modes) != matrix.shape[0] or not np.isfinite(modes).all():
            raise ValueError(
                f"near_nullspace has shape {modes.shape}; pass finite columns of length {matrix.shape[0]}."
            )
        return np.array(modes if modes.ndim == 2 else modes[:, None], matrix.dtype, order="C")


def _coarsen(matrix: Any, modes: HostArray | None, classical: bool) -> list[tuple[Any, Any]]:
    """Each level's matrix and prolongation. None of the options chosen here draws random numbers."""
    import pyamg

    if matrix.shape[0] <= _COARSEST:
        return [(matrix, None)]
    if matrix.nnz >= 2**31:
        raise SetupError("PyAMG cannot index so many entries")
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    common = {"max_coarse": _COARSEST, "max_levels": 30, "presmoother": None, "postsmoother": None}
    try:
        with np.errstate(all="ignore"):
            if classical:
                # Without the second pass, rough coefficients take several times the iterations.
                splitting = "RS", {"second_pass": True}
                hierarchy = pyamg.ruge_stuben_solver(matrix, CF=splitting, interpolation="direct", **common)
            else:
                size = _unknowns_per_node(modes)
                hierarchy = pyamg.smoothed_aggregation_solver(
                    matrix.tobsr((size, size)) if size > 1 else matrix,
                    B=modes,
                    smooth=("jacobi", {"omega": 1.6, "weighting": "local"}),
                    improve_candidates=None,
                    **common,
                )
    except (ArithmeticError, ValueError, np.linalg.LinAlgError) as error:
        raise SetupError(f"PyAMG failed with {error!r}") from error
    levels = [
        (level.A.tocsr(), level.P.tocsr() if hasattr(level, "P") else None) for level in hierarchy.levels
    ]
    if not all(np.isfinite(level.data).all() for level, _ in levels):
        raise SetupError("coarsening gave a non-finite matrix")
    coarsest = levels[-1][0]
    # Rank-deficient aggregates leave empty rows.
    levels[-1] = coarsest + type(coarsest)(_diagonal(coarsest.diagonal() == 0)), None
    return levels


def _diagonal(values: HostArray) -> Any:
    import scipy.sparse

    return scipy.sparse.diags_array(values.astype(np.float64))


def _unknowns_per_node(modes: HostArray | None) -> int:
    """Unknowns are interleaved d to a node if the modes span the translation of every d-th unknown."""
    if modes is not None:
        for size in (3, 2):
            if len(modes) % size == 0 and modes.shape[1] >= size:
                translation = (np.arange(len(modes)) % size == 0).astype(modes.dtype)
                fit = modes @ np.linalg.lstsq(modes, translation)[0]
                if np.linalg.norm(fit - translation) < 0.5 * np.linalg.norm(translation):
                    return size
    return 1


def _l1_weights(matrix: Any) -> HostArray:
    """Weights W for which W A has no eigenvalue above 1, however the unknowns are scaled."""
    root = np.sqrt(np.abs(matrix.diagonal()))
    root[root == 0] = 1
    sums = root * (abs(matrix) @ (1 / root))
    return np.asarray(1 / np.where(sums > 0, sums, 1.0))[:, None]


def _smoother(A: Operator, matrix: Any, degree: int, context: SetupContext) -> JacobiSweeps:
    """Chebyshev's fourth kind, which needs no lower bound, and damps everything up to beyond `top`."""
    weights, top = A.backend.cast(_l1_weights(matrix), A.backend.sum_dtype), 1.0
    if matrix.nnz > 10 * A.rows:  # In long rows of mixed signs, the l1 bound is far too cautious.
        noise = random_block(context.kernels, A.rows, 1, A.dtype)
        top = np.fmin(top, 1.1 * context.estimate_spectrum(A, Scaling(A.backend, weights), noise, 12).largest)
    return JacobiSweeps(A, weights, top * np.sin(np.pi * np.arange(1, degree + 1) / (2 * degree + 1)) ** 2)
