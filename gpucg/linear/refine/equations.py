"""A x = b for one chunk of columns, its residual, and the tolerance for that."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gpucg.backends.storage import Array, Block, HostArray
from gpucg.kernels import columns
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator

_SURE = 0.75  # A step along a null vector has s·r_new = s·r_old, and a perfect one has s·r_new = 0.


@dataclass
class Equations:
    kernels: Kernels
    A: Operator
    b: Block
    b_norm: HostArray
    rtol: float
    atol: HostArray | float = 0.0
    round_x: Callable[[Block], None] = lambda x: None  # It rounds x to what the caller can hold.
    rows: Array = None  # If only some rows are tested, it is 1 in those and 0 in the others.
    given_A: Operator | None = None  # It gives the residual, if A only stands in for it.
    tolerance: HostArray = field(init=False)

    def __post_init__(self) -> None:
        self.tolerance = np.maximum(self.rtol * self.b_norm, self.atol)

    def residual(self, x: Block) -> tuple[Block, HostArray]:
        """b − A x, and the norm of each column. That is infinite wherever x is not finite."""
        kernels = self.kernels
        r = self._whole_residual(x)
        if self.rows is not None:
            kernels.scale_rows(r, self.rows, r)
        norm = columns.norms(kernels, self.A.comm, r)
        if self.rows is not None or self.A.may_have_empty_columns:  # They would hide an infinite entry of x.
            norm = np.where(np.isfinite(columns.max_abs(kernels, self.A.comm, x)), norm, np.inf)
        return r, norm

    def _whole_residual(self, x: Block) -> Block:
        r = self.kernels.zeros_like(x)
        (self.given_A or self.A).residual(self.kernels, x, self.b, r, precise=True)
        return r

    def is_surely_nearer(self, new: Block, old: Block) -> HostArray:
        """Whether `new` has the smaller error in the A-norm, by a margin that rounding cannot explain.

        The residual of a very ill-conditioned system is mostly rounding error, and cannot tell. But with
        s = new − old, the squared error falls by s·r_old + s·r_new, in which those errors largely cancel.
        """
        kernels = self.kernels
        comm = self.A.comm
        step = kernels.zeros_like(new)
        kernels.axpby(step, 1.0, new, -1.0, old)
        columns.ldexp(kernels, step, -columns.exponent_of(columns.max_abs(kernels, comm, step)))
        products = []
        scatter = np.zeros(step.columns)
        for x in (old, new):
            r = self.residual(x)[0]
            products.append(columns.read(kernels, comm.allreduce(kernels.dots(step, r))))
            scatter = scatter + columns.norms(kernels, comm, kernels.view(step.array * r.array, r.dtype))
        return np.asarray(abs(products[1]) + 2 * scatter < _SURE * products[0])
