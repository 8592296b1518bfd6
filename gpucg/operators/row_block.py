"""One process's rows of a distributed matrix: a square local block, and a thin coupling to its neighbours."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.base import dtype_of
from gpucg.backends.choice import backend_of
from gpucg.backends.host import HOST
from gpucg.backends.storage import Array, Block, Csr, HostArray
from gpucg.comm.base import Spans
from gpucg.comm.mpi import MpiCommunicator
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator
from gpucg.operators.sparse import Sparse
from gpucg.operators.stored import (
    checked_csr,
    read_csr,
    scale_of,
    scaled,
    sparse_operator,
    symmetry_tolerance,
)


class RowBlock(Operator):
    """Each product sends the halo, multiplies by the local block meanwhile, and then adds the coupling."""

    comm: MpiCommunicator

    def __init__(self, local: Sparse, coupling: Any, starts: HostArray, comm: MpiCommunicator) -> None:
        """`coupling` is a SciPy COO array of the remaining entries, with global column indices."""
        super().__init__(local.backend, local.rows, local.dtype)
        self.local, self.comm, self.diagonal, self.exponent = local, comm, local.diagonal, local.exponent
        self.scale_range = local.scale_range
        self.entries = max(comm.allgather(local.entries))
        boundary, rows = np.unique(coupling.row, return_inverse=True)
        halo, columns = np.unique(coupling.col, return_inverse=True)
        values = scaled(HOST, coupling.data, -local.exponent)
        self.coupling = self.backend.csr_from_host(
            type(coupling)((values, (rows, columns)), (len(boundary), len(halo))).tocsr()
        )
        needed = np.split(halo, np.searchsorted(halo, starts[1:-1]))
        wanted = comm.alltoall(needed)
        self.receives, self.sends = _spans(needed), _spans(wanted)
        self.boundary = self.backend.asarray(boundary.astype(np.int64))
        self.exported = self.backend.asarray(np.concatenate(wanted).astype(np.int64) - starts[comm.rank])

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        add_coupling = self._start(kernels, v)
        self.local.multiply(kernels, v, out)
        add_coupling(out, 1.0)

    def residual(self, kernels: Kernels, x: Block, rhs: Block, out: Block, precise: bool = False) -> None:
        wide = np.promote_types(x.dtype, self.backend.sum_dtype)
        if precise and wide != x.dtype:  # The two parts cancel, so neither may be rounded first.
            whole = kernels.zeros(out.rows, out.columns, wide)
            self.residual(kernels, kernels.view(x.array, wide), kernels.view(rhs.array, wide), whole)
            kernels.assign(out, whole.array)
            return
        add_coupling = self._start(kernels, x)
        self.local.residual(kernels, x, rhs, out)
        add_coupling(out, -1.0)

    def product_and_step_length(self, kernels: Kernels, p: Block, q: Block, scalars: Any) -> None:
        add_coupling, xp = self._start(kernels, p), kernels.xp

        def allreduce(sums: Array) -> Array:
            """The fused kernel has summed p·q for the local block; add the coupling's share."""
            if (extra := add_coupling(q, 1.0)) is not None:
                sums = sums + kernels.dots(
                    kernels.view(xp.take(p.array, self.boundary, axis=0), p.dtype), extra
                )
            return self.comm.allreduce(sums)

        kernels.product_and_step_length(self.local.matrix, p, q, scalars, allreduce)

    def local_matrix(self) -> Csr | None:
        return self.local.local_matrix()

    def _start(self, kernels: Kernels, v: Block) -> Callable[[Block, float], Block | None]:
        outgoing = kernels.xp.take(v.array, self.exported, axis=0)
        receive = self.comm.start_exchange(outgoing, self.sends, self.receives, self.coupling.shape[1])

        def add_coupling(out: Block, sign: float) -> Block | None:
            halo = receive()
            if not self.coupling.entries:
                return None
            extra = kernels.scratch(self, self.coupling.shape[0], v.columns, v.dtype)
            kernels.multiply(self.coupling, kernels.view(halo, v.dtype), extra)
            kernels.add_to_rows(out, self.boundary, extra.array if sign > 0 else -extra.array)
            return extra

        return add_coupling


def _spans(lists: list[HostArray]) -> Spans:
    """Where each rank's list lies in their concatenation. Ranks with none are not neighbours."""
    ends = np.cumsum([len(indices) for indices in lists]).tolist()
    return [(rank, slice(end - len(lists[rank]), end)) for rank, end in enumerate(ends) if len(lists[rank])]


def row_block_operator(
    name: str, matrix: Any, kernels: Kernels, comm: MpiCommunicator, check: bool, mixed: bool
) -> RowBlock:
    backend = kernels.backend
    with comm.collective_errors():
        rows = _host_rows(name, matrix)
    shapes = comm.allgather(rows.shape)
    starts = np.cumsum([0, *(shape[0] for shape in shapes)])
    if any(shape[1] != starts[-1] for shape in shapes):
        raise ValueError(
            f"The ranks' blocks of {name} have shapes {shapes}; each must have {starts[-1]} columns, "
            "as many as there are rows in all."
        )
    dtype = np.result_type(*comm.allgather(rows.data.dtype))
    with comm.collective_errors():
        local, coupling = _split(name, rows, int(starts[comm.rank]), dtype)
        local = Csr.of(local, backend.asarray)
        local, properties = checked_csr(f"{name}'s diagonal block on rank {comm.rank}", local, kernels, check)
    if check:
        _check_coupling(name, coupling, starts, comm, np.sqrt(np.abs(backend.to_numpy(properties.diagonal))))
    scale = scale_of(kernels, comm, properties.diagonal[:, None], dtype, mixed)
    return RowBlock(sparse_operator(backend, local, properties.diagonal, scale), coupling, starts, comm)


def _host_rows(name: str, matrix: Any) -> Csr:
    import scipy.sparse

    source = backend_of(matrix) or HOST
    if len(matrix.shape) != 2:
        raise ValueError(f"{name} has shape {tuple(matrix.shape)}; with comm, pass this rank's rows (m, n).")
    if not source.is_sparse(matrix):
        matrix = scipy.sparse.csr_array(source.to_numpy(matrix).astype(dtype_of(matrix, name)))
    return read_csr(name, matrix, HOST)


def _split(name: str, rows: Csr, first: int, dtype: Any) -> tuple[Csr, Any]:
    import scipy.sparse

    (count, n), indices = rows.shape, rows.indices
    if rows.entries and not 0 <= indices.min() <= indices.max() < n:
        raise ValueError(f"{name} has a column index outside 0…{n - 1}; rebuild the matrix.")
    inside = (indices >= first) & (indices < first + count)
    outside = np.flatnonzero(~inside)
    owners = np.searchsorted(rows.indptr, outside, side="right") - 1
    coupling = scipy.sparse.coo_array(
        (rows.data[outside].astype(dtype), (owners, indices[outside])), rows.shape
    )
    coupling.sum_duplicates()
    indptr = (rows.indptr - np.searchsorted(outside, rows.indptr)).astype(indices.dtype)
    columns = indices[inside]
    columns -= first
    return Csr(indptr, columns, rows.data[inside].astype(dtype, copy=False), (count, count)), coupling


def _check_coupling(
    name: str, coupling: Any, starts: HostArray, comm: MpiCommunicator, root: HostArray
) -> None:
    """Send each entry, with the √|diagonal| of its row, to the rank that holds its mirror image."""
    first, n = starts[comm.rank], int(starts[-1])
    owners = np.searchsorted(starts, coupling.col, side="right") - 1
    parts = coupling.col, coupling.row + first, coupling.data.conj(), root[coupling.row]
    received = comm.alltoall([[part[owners == rank] for part in parts] for rank in range(len(starts) - 1)])
    rows, columns, mirrors, their_root = (np.concatenate(part) for part in zip(*received, strict=True))
    keys = np.concatenate([coupling.row.astype(np.int64) * n + coupling.col, (rows - first) * n + columns])
    keys, slots = np.unique(keys, return_inverse=True)
    gap, scale = np.zeros(len(keys), coupling.dtype), np.zeros(len(keys))
    np.add.at(gap, slots, np.concatenate([coupling.data, -mirrors]))
    np.maximum.at(scale, slots[coupling.nnz :], np.maximum(np.abs(mirrors), root[rows - first] * their_root))
    # An entry with no mirror image is judged by the rank that receives it.
    wrong = np.flatnonzero((np.abs(gap) > symmetry_tolerance(coupling.dtype) * scale) & (scale > 0))
    with comm.collective_errors():
        if len(wrong):
            row, column = divmod(int(keys[wrong[0]]), n)
            raise ValueError(
                f"{name} is not symmetric: the asymmetry at entry ({row + first}, {column}) is "
                f"{abs(gap[wrong[0]]):.3g}. CG needs a Hermitian matrix; check=False skips this test."
            )
