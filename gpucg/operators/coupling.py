"""The entries of a rank's rows that lie in other ranks' columns."""

from collections.abc import Callable

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.storage import Block
from gpucg.comm.partition import Halo, Partition
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.protocol.iteration import Product
from gpucg.operators.local_rows import Entries, coo


class Coupling:
    """A product sends the halo, multiplies by the rank's own block meanwhile, and then adds this part."""

    def __init__(self, entries: Entries, columns: Partition, backend: Backend) -> None:
        boundary, rows = np.unique(entries.row, return_inverse=True)
        ghosts, places = np.unique(entries.col, return_inverse=True)
        self.entries = entries
        self.halo = Halo(columns, backend, ghosts)
        self.boundary = backend.asarray(boundary.astype(np.int64))
        self.matrix = backend.csr_from_host(
            coo(rows.astype(np.int32), places.astype(np.int32), entries.data, (len(boundary), len(ghosts)))
        )
        self.matrix.transient = True  # It is too thin to repay another format.

    def start(self, kernels: Kernels, v: Block) -> Callable[[], Block | None]:
        """The function returned waits for the halo, and gives the product in the boundary rows, if any."""
        receive = self.halo.start(v.array)

        def finish() -> Block | None:
            ghosts = receive()
            if not self.matrix.entries:
                return None
            extra = kernels.scratch(self, self.matrix.shape[0], v.columns, v.dtype)
            kernels.multiply(self.matrix, kernels.view(ghosts, v.dtype), extra)
            return extra

        return finish

    def multiply(self, kernels: Kernels, product: Product) -> None:
        """`product` is that with the rank's own block."""
        finish = self.start(kernels, product.v)
        _, _, out, rhs, weights = product
        kernels.multiply(*product)
        if extra := finish():
            if weights is not None:
                kernels.scale_rows(extra, kernels.xp.take(weights, self.boundary, axis=0), extra)
            kernels.add_to_rows(out, self.boundary, -extra.array if rhs else extra.array)
