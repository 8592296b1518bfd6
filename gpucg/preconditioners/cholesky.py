"""A Cholesky factor as the preconditioner, so that CG confirms and refines a direct solve."""

from dataclasses import dataclass

import numpy as np

from gpucg.arguments import check_choice
from gpucg.backends.base import Backend
from gpucg.backends.storage import FLOAT32, Array, Csr, DType, HostArray, epsilon, single_dtype
from gpucg.display import counted
from gpucg.factor.analysis import DISSECTION, MINIMUM_DEGREE, Analysis
from gpucg.factor.base import Factor, Matrices
from gpucg.factor.graph import INDEX
from gpucg.factor.probes import Probes
from gpucg.factor.size import Size, Timing
from gpucg.kernels.host_loops import HostLoops
from gpucg.operators.base import Operator
from gpucg.operators.dense import Dense, Stack
from gpucg.operators.inverse import ApproximateInverse
from gpucg.preconditioners import costs
from gpucg.preconditioners.base import Preconditioner, SetupContext
from gpucg.preconditioners.jacobi import Jacobi

_SINGLE_STEPS = 6  # Single precision must save more than so many further steps would cost.
_PATIENCE = 40
_SHIFTED_PATIENCE = 200
_LEAST_SINGLE_PIVOT = 100 * epsilon(FLOAT32)  # A smaller one has lost nearly all its digits.
_SINGLE_SCALES = 1e10  # Beyond this and its reciprocal, a substitution could leave the range of float32.


@dataclass(frozen=True)
class Cholesky(Preconditioner):
    """A sparse or dense Cholesky factor of a stored matrix, or of each matrix of a stack.

    The method is multifrontal (Liu 1992). A may be semidefinite. With `comm`, each rank factorises its own
    diagonal block. If the factor does not fit in memory, a MemoryError gives its size before any is taken.

    Parameters
    ----------
    ordering : {"auto", "minimum-degree", "nested-dissection"}
        The order of elimination: that of Amestoy, Davis and Duff (1996), or nested dissection.
        ``"auto"`` starts with the likelier one, and tries the other too if the factor is large.

    Examples
    --------
    >>> import gpucg, numpy as np
    >>> A = gpucg.gallery.poisson((60, 60))
    >>> int(gpucg.solve(A, np.ones(3600), M=gpucg.preconditioners.Cholesky()).iterations)
    1
    """

    name = "cholesky"
    ordering: str = "auto"

    def __post_init__(self) -> None:
        check_choice("ordering", self.ordering, ("auto", MINIMUM_DEGREE, DISSECTION))

    def build(self, A: Operator, context: SetupContext) -> ApproximateInverse:
        if A.diagonal is None:
            raise ValueError(
                "M is 'cholesky', which needs the entries of A, but A is an operator; "
                "use 'chebyshev', 'nystrom' or your own M."
            )
        if not (A.rows and A.matrix_count):
            return Jacobi().build(A, context)
        analysis = analysis_of(self, A, context)
        if analysis.entries > np.iinfo(INDEX).max:
            raise MemoryError(
                f"M is 'cholesky', but A has {analysis.entries:,} entries; the limit is 2**31 - 1."
            )
        precisions = _fitting_precisions(analysis, A, context)
        if not precisions:
            raise _too_large(analysis, A, A.dtype)
        kernels = context.kernels_for(context.sparse.backend)
        matrices = _matrices(A, kernels.backend)
        probes = Probes(A, context.kernels_for(A.backend))
        for dtype in precisions:
            factor = None  # Two must not take memory at once.
            factor, pivots = analysis.plan.factorise(A, matrices, dtype, kernels)
            if dtype == precisions[-1] or _single_will_do(factor, pivots, probes):
                break
        assert factor

        is_rounded = epsilon(dtype) > epsilon(A.dtype)
        is_exact = not (is_rounded or A.comm.distributed)
        is_singular = kernels.backend.to_numpy((pivots < epsilon(A.dtype) ** 0.5).any(axis=1))
        shifts = np.zeros(len(is_singular))
        if is_exact and is_singular.any():
            shifts = is_singular * _shifts_needed(factor, pivots, probes, kernels.backend)
        if shifts.any():
            del factor
            shifted = matrices.shifted(kernels.backend, shifts)
            factor, pivots = analysis.plan.factorise(A, shifted, dtype, kernels)
        if is_exact:  # Otherwise it is for CG to judge A.
            factor.indefinite_rows = _indefinite_rows(pivots, analysis, A, context)
        if factor.indefinite_rows is not None:
            shifts[factor.indefinite_rows >= 0] = 0

        factor.is_rounded = is_rounded
        factor.is_singular = bool(is_singular.any()) and not A.comm.distributed
        factor.is_exact = is_exact and not shifts.any()
        if not A.comm.distributed:
            factor.patience = _SHIFTED_PATIENCE if shifts.any() else _PATIENCE
        if factor.is_exact and A.matrix and context.solves == 1:
            A.matrix.transient = True  # A few products do not repay packing it.
        factor.entries = 2 * int(analysis.best.size.entries)
        factor.description = (
            f"{analysis.best.name} ordering, {counted(len(analysis.best.tree.pivots), 'front')}, "
            f"{int(analysis.best.size.entries):,} entries in {dtype}, {analysis.best.size.flops:.2g} flops"
        )
        if shifts.any():
            factor.description += f", of A + {shifts.max():.0e} diag(A)"
        return factor


def analysis_of(settings: Cholesky, A: Operator, context: SetupContext) -> Analysis:
    key = settings, A.dtype.kind, A.batch_shape, context.kernels.label
    if key not in context.of_pattern:
        pattern = _sparse_entries(A)
        timing = Timing(
            costs=context.kernels.costs,
            is_tuned=context.kernels.runs_host_loops,
            is_complex=A.dtype.kind == "c",
            matrices=A.matrix_count,
            columns=costs.columns_per_solve(A, context),
            solves=context.solves,
        )
        loops = HostLoops(context.kernels, pattern.entries if pattern else A.rows)
        context.of_pattern[key] = Analysis(A.rows, pattern, settings.ordering, loops, timing)
    analysis: Analysis = context.of_pattern[key]
    return analysis


def numeric_seconds(timing: Timing, size: Size, A: Operator, context: SetupContext) -> float:
    """Those of factorising in the faster precision, and of substituting."""
    seconds = timing.of_all(size)
    if context.may_round or epsilon(A.dtype) == epsilon(FLOAT32):
        seconds -= max(_saving_in_single(timing, size), 0.0)
    return seconds


def _saving_in_single(timing: Timing, size: Size) -> float:
    return size.flops * timing.per_flop / 2 - _SINGLE_STEPS * timing.of_substituting(size)


def _fitting_precisions(analysis: Analysis, A: Operator, context: SetupContext) -> list[DType]:
    """Those to try. Where there are two, the second is for when the first loses its pivots to rounding."""
    single = single_dtype(A.dtype)
    double = np.promote_types(A.dtype, A.backend.sum_dtype)

    def fits(dtype: DType) -> bool:
        return A.backend.fits(analysis.plan.memory(dtype, analysis.timing.matrices))

    precisions = [double] if fits(double) else []
    if single == A.dtype:
        wants_single = single != double
    else:
        pays = not precisions or _saving_in_single(analysis.timing, analysis.best.size) > 0
        wants_single = pays and context.may_round and not A.comm.distributed and _suits_single(A)
    return [single, *precisions] if wants_single and fits(single) else precisions


def _suits_single(A: Operator) -> bool:
    xp = A.backend.xp
    sizes = xp.abs(A.diagonal)
    return bool(xp.all((sizes > _SINGLE_SCALES**-2) & (sizes < _SINGLE_SCALES**2)))


def _single_will_do(factor: Factor, pivots: Array, probes: Probes) -> bool:
    """It must have kept some digits of each pivot, and the range that the answers need."""
    if not bool((pivots > _LEAST_SINGLE_PIVOT).all()):
        return False
    return epsilon(probes.A.dtype) == epsilon(FLOAT32) or not probes.fades_out_of_single(factor)


def _shifts_needed(factor: Factor, pivots: Array, probes: Probes, backend: Backend) -> HostArray:
    """For each matrix, the share of its diagonal to add before it is factorised again, or 0.

    Without pivoting, rounding errors grow without bound after a pivot near zero. A slightly shifted matrix
    has no such pivots, and its factor solves a consistent system to about the size of the shift.
    """
    shift = epsilon(probes.A.dtype) ** (2 / 3)
    is_negative = backend.to_numpy((pivots < -_negative_beyond(probes.A)).any(axis=1))
    return np.where(is_negative | ~(probes.residual_left(factor) <= shift), shift, 0.0)


def _negative_beyond(A: Operator) -> float:
    """Rounding cannot make a pivot more negative than this, unless its errors have grown."""
    eps = epsilon(A.dtype)
    return float(min(eps ** (1 / 3) + A.rows * eps, 0.5))


def _too_large(analysis: Analysis, A: Operator, dtype: DType) -> MemoryError:
    size = analysis.plan.memory(dtype, analysis.timing.matrices)
    return MemoryError(
        f"M is 'cholesky', but the factor of A has {int(analysis.best.size.entries):,} entries and needs "
        f"{size / 2**20:,.0f} MiB, more than is free on {A.backend.place}; use M='auto' or M='amg'."
    )


def _sparse_entries(A: Operator) -> Csr | None:
    return None if isinstance(A, Dense | Stack) else A.local_matrix()


def _matrices(A: Operator, backend: Backend) -> Matrices:
    xp = backend.xp
    n = A.rows
    scales = xp.sqrt(backend.asarray(A.inverse_diagonal()))
    if isinstance(A, Dense | Stack):
        dense = backend.asarray(A.values(A.dtype) if isinstance(A, Dense) else A.matrices(A.dtype))
        indptr = n * xp.arange(n + 1, dtype=xp.int32)
        return Matrices(
            indptr, xp.tile(xp.arange(n, dtype=xp.int32), (n,)), xp.reshape(dense, (-1, n * n)).mT, scales
        )
    matrix = _sparse_entries(A)
    assert matrix
    indptr, indices, values = map(backend.asarray, matrix.arrays)
    return Matrices(indptr, indices, values if matrix.is_stack else values[:, None], scales)


def _indefinite_rows(
    pivots: Array, analysis: Analysis, A: Operator, context: SetupContext
) -> HostArray | None:
    """The user's row of each matrix's first pivot that is more negative than rounding could make it."""
    backend = context.sparse.backend
    is_negative = pivots < -_negative_beyond(A)
    if not bool(is_negative.any()):
        return None
    rows = analysis.plan.layout.order[backend.to_numpy(is_negative.argmax(axis=1))]
    if context.row_labels is not None:
        rows = context.row_labels[rows]
    return np.where(backend.to_numpy(is_negative.any(axis=1)), rows, -1)
