"""One process's rows of a distributed matrix: a square local block, and a thin coupling to its neighbours."""

from typing import Any

import numpy as np

from gpucg.backends.base import Backend, dtype_of
from gpucg.backends.choice import backend_of
from gpucg.backends.cupy import CudaBackend
from gpucg.backends.host import HOST
from gpucg.backends.storage import Array, Block, Csr, HostArray
from gpucg.comm.base import Communicator
from gpucg.comm.partition import Partition
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.protocol.iteration import Product
from gpucg.operators.base import Operator
from gpucg.operators.coupling import Coupling
from gpucg.operators.local_rows import Entries, coo, split_columns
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
    def __init__(self, local: Sparse, coupling: Entries | None, partition: Partition) -> None:
        super().__init__(local.backend, local.rows, local.dtype)
        if coupling is None:
            nowhere = np.empty(0, np.int32)
            coupling = coo(nowhere, nowhere, np.empty(0, local.dtype), (local.rows, partition.total))
        self.local = local
        self.diagonal = local.diagonal
        self.exponent = local.exponent
        self.scale_range = local.scale_range
        self.comm = partition.comm.on(local.backend)
        self.coupling = Coupling(coupling, partition, self.backend)
        shares = self.comm.allgather(local.entries + coupling.nnz)
        self.entries = max(shares)
        self._total_entries = int(sum(shares))

    @property
    def partition(self) -> Partition:
        return self.coupling.halo.partition

    @property
    def total_entries(self) -> int:
        return self._total_entries

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        self.coupling.multiply(kernels, Product(self.local.matrix, v, out))

    def residual(self, kernels: Kernels, x: Block, rhs: Block, out: Block, precise: bool = False) -> None:
        wide = np.promote_types(x.dtype, self.backend.sum_dtype)
        if precise and wide != x.dtype:  # The two parts cancel, so neither may be rounded first.
            whole = kernels.zeros(out.rows, out.columns, wide)
            self.residual(kernels, kernels.view(x.array, wide), kernels.view(rhs.array, wide), whole)
            kernels.assign(out, whole.array)
        else:
            self.coupling.multiply(kernels, Product(self.local.matrix, x, out, rhs))

    def product_and_step_length(self, kernels: Kernels, p: Block, q: Block, scalars: Any) -> None:
        finish = self.coupling.start(kernels, p)
        boundary = self.coupling.boundary

        def allreduce(sums: Array) -> Array:
            """The fused kernel has summed p·q for the local block; add the coupling's share."""
            if extra := finish():
                kernels.add_to_rows(q, boundary, extra.array)
                sums = sums + kernels.dots(
                    kernels.view(kernels.xp.take(p.array, boundary, axis=0), p.dtype), extra
                )
            return self.comm.allreduce(sums)

        kernels.product_and_step_length(self.local.matrix, p, q, scalars, allreduce)

    def local_matrix(self) -> Csr | None:
        return self.local.local_matrix()


def row_block_operator(
    name: str, matrix: Any, kernels: Kernels, comm: Communicator, check: bool, mixed: bool
) -> RowBlock:
    backend = kernels.backend
    with comm.collective_errors():
        rows, home = _read_rows(name, matrix, backend)
        shapes = comm.allgather(rows.shape)
        partition = Partition.of(comm, rows.shape[0])
        if any(shape[1] != partition.total for shape in shapes):
            raise ValueError(
                f"The ranks' blocks of {name} have shapes {shapes}; each must have {partition.total} "
                "columns, as many as there are rows in all."
            )
        if rows.entries and not 0 <= rows.indices.min() <= rows.indices.max() < partition.total:
            raise ValueError(
                f"{name} has a column index outside 0 to {partition.total - 1}; rebuild the matrix."
            )
        dtype = np.result_type(*comm.allgather(rows.data.dtype))
        rows.data = home.cast(rows.data, dtype)
        local, rest = split_columns(rows, partition.first, partition.owned, home)
        coupling = coo(*rest, rows.shape)
        coupling.sum_duplicates()
        local = Csr.of(local, backend.asarray)
        checked, properties = checked_csr(
            f"{name}'s diagonal block on rank {comm.rank}", local, kernels, check
        )
        if checked is not local or coupling.nnz < len(rest[0]):
            rows = home.canonical(rows)
        if check:
            _check_coupling(name, coupling, partition, backend, properties.diagonal)
        scale = scale_of(kernels, comm, properties.diagonal[:, None], dtype, mixed)
        coupling.data = scaled(HOST, coupling.data, -scale.exponent[0])
        operator = RowBlock(
            sparse_operator(backend, checked, properties.diagonal, scale), coupling, partition
        )
        values = scaled(home, rows.data, -scale.exponent[0])
        operator.own_rows = Csr(rows.indptr, rows.indices, values, rows.shape, checked.hermitian)
    return operator


def _read_rows(name: str, matrix: Any, backend: Backend) -> tuple[Csr, Backend]:
    """They stay on the host unless they are on the GPU already, which then need not hold them twice."""
    import scipy.sparse

    source = backend_of(matrix) or HOST
    if len(matrix.shape) != 2:
        raise ValueError(f"{name} has shape {tuple(matrix.shape)}; with comm, pass this rank's rows (m, n).")
    home = backend if isinstance(backend, CudaBackend) and source.shares_memory_with(backend) else HOST
    if not source.is_sparse(matrix):
        matrix = scipy.sparse.csr_array(source.to_numpy(matrix).astype(dtype_of(matrix, name)))
        home = HOST
    return read_csr(name, matrix, home), home


def _check_coupling(
    name: str, coupling: Entries, partition: Partition, backend: Backend, diagonal: Array
) -> None:
    """Send each entry, with the √|diagonal| of its row, to the rank that holds its mirror image."""
    comm = partition.comm
    first = partition.first
    n = partition.total

    def root(rows: HostArray) -> HostArray:
        return np.asarray(np.sqrt(np.abs(backend.to_numpy(backend.take(diagonal, rows, axis=0)))))

    order = np.argsort(coupling.col, kind="stable")
    parts = coupling.col, coupling.row.astype(np.int64) + first, coupling.data.conj(), root(coupling.row)
    spans = partition.by_owner(coupling.col[order])
    received = comm.alltoall([[part[order[span]] for part in parts] for span in spans])
    rows, columns, mirrors, their_root = (np.concatenate(part) for part in zip(*received, strict=True))
    rows = rows.astype(np.int64) - first
    keys = np.concatenate([coupling.row.astype(np.int64) * n + coupling.col, rows * n + columns])
    keys, slots = np.unique(keys, return_inverse=True)
    gap = np.zeros(len(keys), coupling.dtype)
    scale = np.zeros(len(keys))
    np.add.at(gap, slots, np.concatenate([coupling.data, -mirrors]))
    np.maximum.at(scale, slots[coupling.nnz :], np.maximum(np.abs(mirrors), root(rows) * their_root))
    # An entry with no mirror image is judged by the rank that receives it.
    wrong = np.flatnonzero((np.abs(gap) > symmetry_tolerance(coupling.dtype) * scale) & (scale > 0))
    if len(wrong):
        row, column = divmod(int(keys[wrong[0]]), n)
        raise ValueError(
            f"{name} is not symmetric: the asymmetry at entry ({row + first}, {column}) is "
            f"{abs(gap[wrong[0]]):.3g}. CG needs a Hermitian matrix; check=False skips this test."
        )
