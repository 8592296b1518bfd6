"""Making a Cholesky factor that can be trusted: choosing its precision, and judging its pivots."""

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.storage import FLOAT32, Array, Csr, DType, HostArray, epsilon, name_of, single_dtype
from gpucg.factor.base import Factor, Form, Matrices, negative_beyond
from gpucg.factor.probes import Probes
from gpucg.operators.base import Operator
from gpucg.operators.dense import Dense, Stack
from gpucg.preconditioners.base import SetupContext

_PATIENCE = 40
_SHIFTED_PATIENCE = 200
_LEAST_SINGLE_PIVOT = 100 * epsilon(FLOAT32)  # A smaller one has lost nearly all its digits.
_SINGLE_SCALES = 1e10  # Beyond this and its reciprocal, a substitution could leave the range of float32.


def no_room(shortage: str) -> MemoryError:
    """The error keeps what does not fit, for callers who have other advice."""
    error = MemoryError(f"M is 'cholesky', but {shortage}; use M='auto' or M='amg'.")
    vars(error)["shortage"] = shortage
    return error


def sound_factor(form: Form, A: Operator, context: SetupContext) -> Factor:
    """In the precision and with the shift that its pivots call for, and with what it promises."""
    precisions = _fitting_precisions(form, A, context)
    if not precisions:
        raise no_room(
            f"the factor of A has {int(form.size.entries):,} entries and needs "
            f"{form.memory(A.dtype) / 2**20:,.0f} MiB, more than is free on {A.backend.place}"
        )
    kernels = context.kernels if context.kernels.fuses_fronts else context.kernels_for(context.sparse.backend)
    backend = kernels.backend
    matrices = _matrices(A, backend)
    probes = Probes(A, context.kernels_for(A.backend))
    for dtype in precisions:
        factor = pivots = None  # Two must not take memory at once.
        factor, pivots = form.factorise(A, matrices, dtype, kernels)
        if dtype == precisions[-1] or _single_will_do(factor, pivots, probes, backend):
            break
    assert factor
    assert pivots is not None

    is_rounded = epsilon(dtype) > epsilon(A.dtype)
    is_exact = not (is_rounded or A.comm.distributed)
    is_singular = backend.any_in_columns(epsilon(A.dtype) ** 0.5 > pivots.T)
    shifts = np.zeros(A.matrix_count)
    if is_exact and np.count_nonzero(is_singular):  # Otherwise it is for CG to judge A.
        shifts = is_singular * _shifts_needed(factor, pivots, probes, backend)
        if shifts.any():
            del factor
            factor, pivots = form.factorise(A, matrices.shifted(backend, shifts), dtype, kernels)
        factor.indefinite_rows = _indefinite_rows(pivots, factor.order, A, context, backend)
        if factor.indefinite_rows is not None:
            shifts[factor.indefinite_rows >= 0] = 0
    shift = shifts.max()

    factor.shifts = shifts
    factor.pivots = pivots
    factor.scales = matrices.scales
    factor.is_rounded = is_rounded
    factor.is_singular = bool(np.count_nonzero(is_singular)) and not A.comm.distributed
    factor.is_exact = is_exact and not shift
    if not A.comm.distributed:
        factor.patience = _SHIFTED_PATIENCE if shift else _PATIENCE
    size = form.size
    factor.entries = 2 * int(size.entries)
    factor.description = (
        f"{form.name}, {int(size.entries):,} entries in {name_of(dtype)}, {size.flops:.2g} flops"
    )
    if shift:
        factor.description += f", of A + {shift:.0e} diag(A)"
    return factor


def _fitting_precisions(form: Form, A: Operator, context: SetupContext) -> list[DType]:
    """Those to try. Where there are two, the second is for when the first loses its pivots to rounding."""
    single = single_dtype(A.dtype)
    double = np.promote_types(A.dtype, A.backend.sum_dtype)

    def fits(dtype: DType) -> bool:
        return A.backend.fits(form.memory(dtype))

    precisions = [double] if fits(double) else []
    if single == A.dtype:
        wants_single = single != double
    else:
        pays = not precisions or form.saving_in_single > 0
        wants_single = pays and context.may_round and not A.comm.distributed and _suits_single(A)
    return [single, *precisions] if wants_single and fits(single) else precisions


def _suits_single(A: Operator) -> bool:
    largest, least, _ = A.backend.size_range(A.diagonal)
    return bool(least.min() > _SINGLE_SCALES**-2 and largest.max() < _SINGLE_SCALES**2)


def _single_will_do(factor: Factor, pivots: Array, probes: Probes, backend: Backend) -> bool:
    """It must have kept some digits of each pivot, and the range that the answers need."""
    if backend.total(pivots.T > _LEAST_SINGLE_PIVOT) < pivots.size:
        return False
    return epsilon(probes.A.dtype) == epsilon(FLOAT32) or not probes.fades_out_of_single(factor)


def _shifts_needed(factor: Factor, pivots: Array, probes: Probes, backend: Backend) -> HostArray:
    """For each matrix, the share of its diagonal to add before it is factorised again, or 0.

    Without pivoting, rounding errors grow without bound after a pivot near zero. A slightly shifted matrix
    has no such pivots, and its factor solves a consistent system to about the size of the shift.
    """
    shift = epsilon(probes.A.dtype) ** (2 / 3)
    is_negative = backend.any_in_columns(-negative_beyond(probes.A) > pivots.T)
    return np.where(is_negative | ~(probes.residual_left(factor) <= shift), shift, 0.0)


def sparse_entries(A: Operator) -> Csr | None:
    return None if isinstance(A, Dense | Stack) else A.local_matrix()


def _matrices(A: Operator, backend: Backend) -> Matrices:
    xp = backend.xp
    n = A.rows
    scales = xp.sqrt(backend.asarray(A.inverse_diagonal()))
    if isinstance(A, Dense | Stack):
        dense = backend.asarray(A.values(A.dtype) if isinstance(A, Dense) else A.matrices(A.dtype))
        return Matrices(None, None, xp.reshape(dense, (-1, n * n)).mT, scales)
    matrix = sparse_entries(A)
    assert matrix
    indptr, indices, values = map(backend.asarray, matrix.arrays)
    return Matrices(indptr, indices, values if matrix.is_stack else values[:, None], scales)


def _indefinite_rows(
    pivots: Array, order: HostArray, A: Operator, context: SetupContext, backend: Backend
) -> HostArray | None:
    """The user's row of each matrix's first pivot that is more negative than rounding could make it."""
    is_negative = pivots < -negative_beyond(A)
    is_indefinite = backend.any_in_columns(is_negative.T)
    if not is_indefinite.any():
        return None
    rows = order[backend.to_numpy(is_negative).argmax(axis=1)]
    if context.row_labels is not None:
        rows = context.row_labels[rows]
    return np.where(is_indefinite, rows, -1)
