"""A x = b for one chunk of columns, and the test that an answer must pass."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gpucg.backends.storage import Array, Block, HostArray
from gpucg.kernels import columns
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator
from gpucg.status import RUNNING, Status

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
        r = kernels.zeros_like(x)
        (self.given_A or self.A).residual(kernels, x, self.b, r, precise=True)
        if self.rows is not None:
            kernels.scale_rows(r, self.rows, r)
        norm = columns.norms(kernels, self.A.comm, r)
        if self.rows is not None or self.A.may_have_empty_columns:  # They would hide an infinite entry of x.
            norm = np.where(np.isfinite(columns.max_abs(kernels, self.A.comm, x)), norm, np.inf)
        return r, norm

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


class Solution:
    """The best x so far and its true residual, with a count and a status for each column."""

    def __init__(self, equations: Equations, x0: Block | None) -> None:
        """It takes `x0` over."""
        kernels = equations.kernels
        b = equations.b
        self.equations = equations
        self.status = np.full(b.columns, RUNNING)
        self.running = self.status == RUNNING
        self.iterations = np.zeros(b.columns, np.int64)
        self.iterations_at_start = self.iterations  # A second try starts from the first guess again.
        self.near_misses = np.zeros(b.columns, np.int64)  # Rounds that ended just above the tolerance.
        self.x = x0 or kernels.zeros_like(b)
        self.is_zero = x0 is None or not columns.max_abs(kernels, equations.A.comm, x0).any()
        self._r: Block | None = b
        self.norm = equations.b_norm
        if not self.is_zero:
            kernels.axpby(self.x, 1.0 * (self.norm > 0), self.x)  # If b is 0, so is x, whatever the guess.
            self.measure()
            kernels.axpby(self.x, 1.0 * np.isfinite(self.norm), self.x)
        if not columns.all_between(0, self.norm, math.inf):
            self.end(~np.isfinite(self.norm), Status.NON_FINITE)
            self.end((equations.b_norm == 0) & kernels.backend.flushed_columns(b.array), Status.NON_FINITE)
        self.confirm()

    @property
    def is_running(self) -> bool:
        return bool(np.count_nonzero(self.running))

    def confirm(self) -> None:
        """This is the only place that grants CONVERGED, and `norm` always comes from b − A x."""
        self.end(self.norm <= self.equations.tolerance, Status.CONVERGED)

    def end(self, which: HostArray | bool, status: Status | HostArray) -> None:
        """A column that has already ended keeps its status."""
        if np.count_nonzero(which):
            np.copyto(self.status, status, casting="unsafe", where=which & self.running)
            self.running = self.status == RUNNING

    def resume(self, which: HostArray) -> None:
        self.status[which] = RUNNING
        self.running = self.status == RUNNING
        self.near_misses[:] = 0

    def restart(self, which: HostArray, x0: Block) -> None:
        """Put these columns back to a first guess. Their iterations still count."""
        self.take_columns(which, x0, self.norm)
        self.is_zero = False
        self.iterations_at_start = self.iterations
        self.measure()
        self.resume(which)
        self.confirm()

    def measure(self) -> None:
        self._r, self.norm = self.equations.residual(self.x)

    @property
    def residual(self) -> Block:
        self._r = self._r or self.equations.residual(self.x)[0]
        return self._r

    def take_residual(self) -> Block:
        """The caller may overwrite the block, unless it is b itself."""
        r = self.residual
        self._r = None
        return r

    def accept(self, which: HostArray, x: Block, r: Block, norm: HostArray) -> None:
        """Take these columns of a candidate, whose residual is r."""
        self.is_zero = False
        if np.count_nonzero(which) == len(which):
            self.x = x
            self.norm = norm
            self._r = r
            return
        self.take_columns(which, x, norm)
        # The residuals of the columns that have ended are not needed.
        self._r = None if (self.running & ~which).any() else r

    def take_columns(self, which: HostArray, x: Block, norm: HostArray) -> None:
        self.equations.kernels.axpby(self.x, 1.0 * ~which, self.x, 1.0 * which, x)
        self.norm = np.where(which, norm, self.norm)
