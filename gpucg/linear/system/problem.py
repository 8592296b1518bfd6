"""All the systems of one call, and a chunk of them in the variables in which it is solved."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpucg.backends.storage import Array, Block, DType, HostArray
from gpucg.kernels import columns
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.select import Compiling
from gpucg.linear.system.layout import Layout
from gpucg.linear.system.scaling import PowerOfTwoScaling
from gpucg.linear.system.setup import Setup
from gpucg.linear.system.variables import ChangeOfVariables


@dataclass(frozen=True)
class Problem:
    """`b` and `x0` are (n, k), and still on the user's device."""

    setup: Setup
    compiling: Compiling
    layout: Layout
    b: Array
    x0: Array | None
    dtype: DType
    method: str
    rtol: float
    atol: float
    maxiter: int

    @property
    def kernels(self) -> Kernels:
        """The tuned ones may take over in the course of a solve. Blocks pass from one set to the other."""
        return self.compiling.kernels

    def mapped(self, function: Callable[[Kernels, Block], Block]) -> Array:
        """A function of all of b, in the user's order, shape and library. It gets a copy in A's order."""
        setup = self.setup
        setup.wait_until_ready()
        with setup.backend.activate():
            block = self.kernels.load(setup.backend.asarray(self.b), self.dtype)
            if block.rows and block.columns:
                change = setup.renumbering or ChangeOfVariables()
                block = change.x_out(self.kernels, function(self.kernels, change.b_in(self.kernels, block)))
            return self.layout.unfold(self.layout.home.asarray(block.array))


class Chunk:
    """Some columns of a problem. Whoever solves `A` x = `b` need not know of the user's order or units."""

    def __init__(self, problem: Problem, span: slice) -> None:
        setup = problem.setup
        kernels = problem.kernels
        self.problem = problem
        self.span = span
        self.columns = np.arange(span.start, span.stop)
        self.A = problem.layout.spread("A", setup.A, self.columns)
        self.given_A = setup.held_rows.given_A if setup.held_rows else None

        self._take_b(kernels.view(setup.backend.asarray(problem.b[:, span]), problem.dtype))
        self.atol = np.ldexp(problem.atol, -self.scaling.b_exponent)
        self._changes = [change for change in (setup.renumbering, self.scaling, setup.held_rows) if change]

    def _take_b(self, b: Block) -> None:
        kernels = self.problem.kernels
        if self.problem.setup.renumbering:
            b = self.problem.setup.renumbering.b_in(kernels, b)
        b_norm = columns.norms(kernels, self.A.comm, b)
        self.scaling = PowerOfTwoScaling(kernels, self.A, b, b_norm)
        self.b = self.scaling.b_in(kernels, b)
        self.b_norm = b_norm if self.b is b else columns.norms(kernels, self.A.comm, self.b)

    def first_guess(self) -> Block | None:
        """A new block each time, or None for zero."""
        problem = self.problem
        x0 = None
        if problem.x0 is not None:
            x0 = problem.kernels.load(problem.setup.backend.asarray(problem.x0[:, self.span]), problem.dtype)
        for change in self._changes:
            x0 = change.x_in(problem.kernels, x0, self.b)
        return x0

    def users_x(self, x: Block) -> Array:
        """It may overwrite the block."""
        for change in reversed(self._changes):
            x = change.x_out(self.problem.kernels, x)
        return self.problem.layout.home.asarray(x.array)

    def users_norms(self, norms: HostArray) -> HostArray:
        """These are norms of residuals."""
        return np.ldexp(norms, self.scaling.b_exponent) if self.scaling.scales_b else norms

    def users_row(self, row: int) -> int:
        renumbering = self.problem.setup.renumbering
        return int(renumbering.order[row]) if renumbering else row
