"""Finding the unknowns of a node, and the vectors that A nearly annihilates."""

from gpucg.backends.storage import Array, Csr
from gpucg.comm.partition import Partition
from gpucg.kernels.portable.sparse import Figure, SparseKernels
from gpucg.preconditioners.multigrid.hierarchy import COARSEST

_SAMPLED_ROWS = 600


def node_size(sparse: SparseKernels, modes: Array, partition: Partition) -> int:
    """Unknowns are interleaved d to a node if the modes span the translation of every d-th unknown."""
    xp = sparse.xp
    comm = partition.comm.on(sparse.backend)
    n = partition.total
    for size in (3, 2):
        if n % size == 0 and modes.shape[1] >= size:
            translation = ((xp.arange(len(modes)) + partition.first) % size == 0).astype(modes.dtype)
            values, vectors = xp.linalg.eigh(comm.allreduce(modes.conj().T @ modes))
            overlaps = xp.abs(vectors.conj().T @ comm.allreduce(modes.conj().T @ translation)) ** 2
            if comm.any(float((overlaps / xp.maximum(values, 1e-14 * values[-1])).sum()) > 0.75 * n / size):
                return size
    return 1


def translations(sparse: SparseKernels, A: Csr, partition: Partition) -> tuple[int, Array]:
    """The unknowns to a node and their translations, if most rows nearly annihilate each; or 1 and None.

    A's columns are global.
    """
    xp = sparse.xp
    comm = partition.comm
    n = partition.total
    if n <= COARSEST:
        return 1, None
    rows = partition.sample(0, max(1, n // _SAMPLED_ROWS) | 1)
    most = int(4 * comm.sum(A.entries) / n) + 1
    figures = sparse.sample_rows(A, rows, partition.first, most) if A.entries else xp.zeros((len(Figure), 0))
    for size, figure in (3, Figure.HAS_THREE_COMPONENTS), (2, Figure.HAS_TWO_COMPONENTS):
        if n % size == 0 and comm.sum(sparse.backend.total(figures[figure]) - len(rows) / 2) > 0:
            return size, xp.eye(size, dtype=A.data.dtype)[(xp.arange(A.shape[0]) + partition.first) % size]
    return 1, None
