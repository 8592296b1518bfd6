"""Finding the unknowns of a node, and the vectors that A nearly annihilates."""

from typing import Any

from gpucg.backends.storage import Array, Csr
from gpucg.preconditioners.base import SetupContext
from gpucg.preconditioners.multigrid.hierarchy import COARSEST

_SAMPLED_ROWS = 600


def node_size(xp: Any, modes: Array) -> int:
    """Unknowns are interleaved d to a node if the modes span the translation of every d-th unknown."""
    for size in (3, 2):
        if len(modes) % size == 0 and modes.shape[1] >= size:
            translation = (xp.arange(len(modes)) % size == 0).astype(modes.dtype)
            values, vectors = xp.linalg.eigh(modes.conj().T @ modes)
            overlaps = xp.abs(vectors.conj().T @ (modes.conj().T @ translation)) ** 2
            if float((overlaps / xp.maximum(values, 1e-14 * values[-1])).sum()) > 0.75 * len(modes) / size:
                return size
    return 1


def translations(A: Csr, context: SetupContext) -> tuple[int, Array]:
    """The unknowns to a node and their translations, if most rows nearly annihilate each; or 1 and None."""
    xp, n = context.sparse.xp, A.shape[0]
    if n <= COARSEST:
        return 1, None
    rows = xp.arange(0, n, max(1, n // _SAMPLED_ROWS) | 1)
    lengths = A.indptr[rows + 1] - A.indptr[rows]
    offsets = xp.arange(min(int(lengths.max()), 500))
    places = xp.minimum(A.indptr[rows][:, None] + offsets, A.entries - 1)
    values = xp.where(offsets < lengths[:, None], A.data[places], 0)
    for size in (3, 2):
        if n % size == 0:
            sums = sum(
                xp.abs((values * (A.indices[places] % size == part)).sum(axis=1)) for part in range(size)
            )
            if float((sums < 0.02 * xp.abs(values).sum(axis=1)).mean()) > 0.5:
                return size, xp.tile(xp.eye(size, dtype=A.data.dtype), (n // size, 1))
    return 1, None
