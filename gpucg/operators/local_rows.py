"""A rank's rows of a sparse matrix, as a set-up works on them, and the steps that cross ranks.

The bulk stays on its device. What crosses ranks is thin, and travels as SciPy's COO arrays with global
columns. In one process, each step returns what it was given.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.storage import Array, Csr, HostArray
from gpucg.comm.base import Communicator
from gpucg.comm.partition import Halo, Partition
from gpucg.kernels.portable.sparse import row_range, stacked

Entries: TypeAlias = Any  # A COO array, in the order of its rows.


class LocalRows(NamedTuple):
    matrix: Csr  # Its `ordered` and `hermitian` hold for the block of the owned columns.
    halo: Halo  # It numbers the columns.
    partition: Partition  # It tells which rank owns each row.

    @classmethod
    def of(cls, matrix: Csr, rows: Partition, columns: Partition, backend: Backend) -> "LocalRows":
        """From a matrix with global columns, whose values it shares."""
        halo = Halo(columns, backend)
        if halo.is_alone:
            return cls(matrix, halo, rows)
        outside = backend.xp.nonzero(~_within(matrix.indices, columns.first, columns.owned))[0]
        halo, ghosts = halo.widened(backend.to_numpy(matrix.indices[outside]).astype(np.int64))
        indices = (matrix.indices - columns.first).astype(matrix.indptr.dtype, copy=False)
        indices[outside] = backend.asarray(ghosts)
        flags = matrix.hermitian, matrix.ordered
        return cls(Csr(matrix.indptr, indices, matrix.data, (rows.owned, halo.size), *flags), halo, rows)

    @classmethod
    def joined(
        cls, block: Csr, coupling: Entries | None, rows: Partition, columns: Partition, backend: Backend
    ) -> "LocalRows":
        """The reverse of `split`."""
        halo = Halo(columns, backend)
        if coupling is None:
            return cls(block, halo, rows)
        halo, ghosts = halo.widened(coupling.col.astype(np.int64))
        ends = backend.take(block.indptr, coupling.row + 1, axis=0)
        places = ends + backend.asarray(np.arange(coupling.nnz))
        count = block.entries + coupling.nnz
        inside = backend.xp.ones(count, dtype=bool)
        inside[places] = False
        indices, data = (backend.xp.empty(count, dtype=part.dtype) for part in block.arrays[1:])
        indices[inside] = block.indices
        indices[places] = backend.asarray(ghosts)
        data[inside] = block.data
        data[places] = backend.asarray(coupling.data)
        indptr = block.indptr + _entries_before(coupling.row, block.indptr, backend)
        return cls(Csr(indptr, indices, data, (rows.owned, halo.size), ordered=block.ordered), halo, rows)

    @property
    def comm(self) -> Communicator:
        return self.halo.comm

    def total_entries(self) -> int:
        return int(self.comm.sum(self.matrix.entries))

    def with_matrix(self, matrix: Csr) -> "LocalRows":
        return self._replace(matrix=matrix)

    def split(self) -> tuple[Csr, Entries | None]:
        """The block of the owned columns, and the coupling: the other entries, or None if no rank has any."""
        if self.halo.is_alone:
            return self.matrix, None
        block, (rows, columns, values) = split_columns(self.matrix, 0, self.halo.owned, self.halo.backend)
        shape = block.shape[0], self.halo.partition.total
        coupling = coo(rows, self.halo.global_numbers(columns), values, shape)
        return block, coupling if self.comm.any(coupling.nnz) else None

    def with_columns(self, columns: Partition) -> "LocalRows":
        """The same rows of a small matrix, once its columns have other owners."""
        backend = self.halo.backend
        indptr, indices, data = self.matrix.arrays
        numbers = backend.asarray(self.halo.global_numbers(np.arange(self.halo.size)))
        matrix = Csr(indptr, numbers[indices], data, (self.matrix.shape[0], columns.total), ordered=False)
        return LocalRows.of(matrix, self.partition, columns, backend)

    def with_ghost_rows(self, ghosts: Halo) -> tuple[Csr, Halo]:
        """These rows and then the ghosts', so that a matrix with those columns can multiply them."""
        if ghosts.is_alone:
            return self.matrix, self.halo
        import scipy.sparse

        outgoing = [_on_host(self.matrix, rows, self.halo) for rows in ghosts.wanted]
        theirs = scipy.sparse.vstack(self.comm.alltoall(outgoing), format="csr")[ghosts.arrival]
        theirs, halo = renumbered_columns(theirs, self.halo, self.matrix)
        return stacked(halo.backend.xp, [self.matrix, theirs], halo.size), halo

    def split_adjoint(self, adjoint: Csr) -> tuple[Csr, Entries | None]:
        """The `split` of this matrix's adjoint, given that of the rows here, which has rows for ghosts."""
        if self.halo.is_alone:
            return adjoint, None
        theirs = row_range(adjoint, self.halo.owned, self.halo.size)
        coupling = sent_to_owners(theirs, self.halo, Halo(self.partition, self.halo.backend)).tocoo()
        return row_range(adjoint, 0, self.halo.owned), coupling if self.comm.any(coupling.nnz) else None


def coo(rows: HostArray, columns: HostArray, values: HostArray, shape: tuple[int, int]) -> Entries:
    import scipy.sparse

    return scipy.sparse.coo_array((values, (rows, columns)), shape)


def split_columns(
    matrix: Csr, first: int, count: int, backend: Backend
) -> tuple[Csr, tuple[HostArray, HostArray, HostArray]]:
    """The block of `count` columns from `first`; on the host, the rows, columns and values of the rest."""
    xp = backend.xp
    indptr, indices, data = matrix.arrays
    inside = _within(indices, first, count)
    outside = xp.nonzero(~inside)[0]
    rows = xp.searchsorted(indptr, outside.astype(indptr.dtype), side="right") - 1
    rows, columns, values = map(backend.to_numpy, (rows, indices[outside], data[outside]))
    if len(outside) or first:
        indptr = indptr - _entries_before(rows, indptr, backend)
        indices = indices[inside]
        data = data[inside]
        if first:
            indices -= first
    block = Csr(indptr, indices, data, (matrix.shape[0], count), matrix.hermitian, matrix.ordered)
    return block, (rows, columns, values)


def sent_to_owners(ghost_rows: Csr, rows: Halo, columns: Halo) -> Any:
    """Send a row for each ghost to its owner. Gives the sum of those that arrive, as SciPy's CSR array."""
    order = np.argsort(rows.ghosts, kind="stable")
    outgoing = [
        _on_host(ghost_rows, order[span], columns) for span in rows.partition.by_owner(rows.ghosts[order])
    ]
    parts = [part.tocoo() for part in rows.comm.alltoall(outgoing)]
    triplets = [
        (wanted[part.row], part.col, part.data) for wanted, part in zip(rows.wanted, parts, strict=True)
    ]
    owned, numbers, values = map(np.concatenate, zip(*triplets, strict=True))
    return coo(owned, numbers, values, (rows.owned, columns.partition.total)).tocsr()


def renumbered_columns(matrix: Any, halo: Halo, like: Csr) -> tuple[Csr, Halo]:
    """SciPy's CSR array with global columns, on the device, and in the numbering of `halo` widened."""
    halo, columns = halo.widened(matrix.indices.astype(np.int64))
    indptr, indices, data = (
        halo.backend.cast(part, model.dtype)
        for part, model in zip((matrix.indptr, columns, matrix.data), like.arrays, strict=True)
    )
    return Csr(indptr, indices, data, (matrix.shape[0], halo.size), ordered=False), halo


def _within(indices: Array, first: int, count: int) -> Array:
    return (indices >= first) & (indices < first + count) if first else indices < count


def _entries_before(rows: HostArray, indptr: Array, backend: Backend) -> Array:
    """The row pointers of entries in these ascending rows."""
    boundary, counts = np.unique(rows, return_counts=True)
    steps = backend.xp.zeros_like(indptr)
    steps[backend.asarray(boundary + 1)] = backend.asarray(counts)
    return steps.cumsum(dtype=indptr.dtype)


def _on_host(matrix: Csr, rows: HostArray, halo: Halo) -> Any:
    """Some rows, as SciPy's CSR array with global columns."""
    import scipy.sparse

    def fetch(array: Array, places: HostArray) -> HostArray:
        if not len(places):
            return np.empty(0, array.dtype)
        return np.asarray(halo.backend.to_numpy(halo.backend.take(array, places, axis=0)))

    starts = fetch(matrix.indptr, rows)
    stops = fetch(matrix.indptr, rows + 1)
    indptr = np.concatenate([[0], np.cumsum(stops - starts)])
    places = np.repeat(starts - indptr[:-1], stops - starts) + np.arange(indptr[-1])
    columns = halo.global_numbers(fetch(matrix.indices, places))
    return scipy.sparse.csr_array(
        (fetch(matrix.data, places), columns, indptr), (len(rows), halo.partition.total)
    )
