"""What a step of CG costs, and forming the normal matrix, in modelled seconds."""

from gpucg.kernels.costs import BYTES_PER_VISIT, RANKS, DeviceCosts, product_visits, step_rent
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse
from gpucg.operators.normal import Normal
from gpucg.preconditioners.base import SetupContext

# These count visits to one entry of a sparse matrix for one column.
_VECTOR_VISITS = 4.5  # For each row.
_DENSE_ENTRY = 0.6
_ENTRY_OF_M = 0.8
_LAUNCHES = 5
# These two are for forming a sparse Aᴴ A. They are estimates, and were not measured.
_VISITS_PER_TERM = 10
_TERMS_PER_ENTRY = 3  # Rows that overlap add to the same entries.


def costs_for(A: Operator, context: SetupContext) -> DeviceCosts:
    return RANKS if A.comm.distributed else context.kernels.costs


def columns_per_solve(A: Operator, context: SetupContext) -> int:
    return max(context.columns // context.solves, A.matrix_count, 1)


def step_seconds(
    A: Operator, context: SetupContext, columns: int, M: ApproximateInverse | None = None
) -> float:
    """One step in every solve that is expected. A diagonal M rides along, and costs as little as none."""
    costs = costs_for(A, context)
    M = M if M and M.row_weights(A.dtype) is None else None
    entries = A.total_entries / max(A.matrix_count, 1) * (1 if A.own_rows else _DENSE_ENTRY)
    visits = product_visits(entries + (_ENTRY_OF_M * M.entries if M else 0), columns, bool(A.batch_shape))
    if A.matrix and not A.comm.distributed:  # A lean format saves reading the matrix, which columns share.
        visits -= entries * (1 - context.kernels.entry_cost(A.matrix))
    visits += _VECTOR_VISITS * A.partition.total * columns * (2 if M else 1)
    launches = _LAUNCHES + (M.launches if M else 0)
    return context.solves * (visits * costs.visit + launches * costs.launch)


def saving_by_replay(A: Operator, context: SetupContext, M: ApproximateInverse | None) -> float:
    """What one step takes more if Python must launch each of its kernels."""
    if not (A.replayable and (M is None or M.replayable)):
        return 0.0
    costs = costs_for(A, context)
    return (_LAUNCHES + (M.launches if M else 0)) * (costs.call - costs.launch)


def rent_of_step(A: Operator, columns: int, M: ApproximateInverse | None) -> float:
    """What one step takes more on uncompiled kernels than on the tuned ones."""
    launches = _LAUNCHES if A.replayable and (M is None or M.replayable) else 0
    return step_rent(A.rows * columns * A.dtype.itemsize, A.sparse_entries, columns, launches) + (
        M.rent(columns) if M else 0
    )


def vector_seconds(A: Operator, context: SetupContext, size: int) -> float:
    """Reading so many more bytes for each row, once."""
    return A.partition.total * size / BYTES_PER_VISIT * costs_for(A, context).visit


def forming_seconds(A: Normal, context: SetupContext) -> float:
    costs = costs_for(A, context)
    per_term = _VISITS_PER_TERM * costs.visit if A.sparse_entries else costs.flop
    return A.matrix_count * A.rectangular.gram_terms * per_term


def entries_when_formed(A: Normal) -> float:
    """A guess for one matrix."""
    return min(A.rectangular.gram_terms / _TERMS_PER_ENTRY + A.rows, float(A.rows) ** 2)
