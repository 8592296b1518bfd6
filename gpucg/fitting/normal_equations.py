"""A least-squares problem as a linear solve, whose residual comes from b − A x and never from Aᴴ A."""

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from gpucg.backends.base import dtype_of
from gpucg.backends.choice import backend_of, backend_of_operator
from gpucg.backends.host import HOST
from gpucg.backends.stack import SparseStack
from gpucg.backends.storage import FLOAT32, Block, HostArray, epsilon
from gpucg.comm.base import COMM_SELF
from gpucg.kernels import columns
from gpucg.kernels.costs import sure_rent
from gpucg.kernels.select import Compiling, kernels_for
from gpucg.linear.options import SetupOptions, SolveOptions, default_maxiter, default_rtol
from gpucg.linear.refine.equations import Equations
from gpucg.linear.system.layout import Layout
from gpucg.linear.system.problem import Chunk, Problem
from gpucg.linear.system.setup import Expected, Setup
from gpucg.operators.function import is_linear_operator
from gpucg.operators.normal import Normal
from gpucg.operators.placement import Placement, as_array, as_dense, is_action
from gpucg.operators.rectangular import ActingRectangular, DenseRectangular, Rectangular, SparseRectangular

# Aᴴ b is mostly rounding error if b is nearly orthogonal to A's columns. So the tolerance takes it for at
# least so many times √ε ‖A‖ ‖b‖, which by default asks for about ten roundings.
_LEAST_PROJECTION = 10


class FittingChunk(Chunk):
    """`data` is the user's b, and `b` is Aᴴ times that."""

    A: Normal

    def _take_b(self, b: Block) -> None:
        kernels = self.problem.kernels
        super()._take_b(b)
        self.data = self.b
        self.data_norm = self.b_norm
        self.scaling.raise_b(self.A.exponent // 2)
        self.b = self.A.descent(kernels, kernels.zeros(self.A.rows, b.columns, b.dtype), self.data)
        # An empty row of A would hide a NaN in b.
        kernels.axpby(self.b, np.where(np.isfinite(self.data_norm), 1.0, np.nan), self.b)
        self.b_norm = columns.norms(kernels, COMM_SELF, self.b)


@dataclass
class NormalEquations(Equations):
    data: Block | None = None

    def _whole_residual(self, x: Block) -> Block:
        assert self.data
        A = cast(Normal, self.A)
        return A.descent(self.kernels, x, A.misfit(self.kernels, x, self.data))


def pose_normal_equations(problem: Problem, span: slice) -> tuple[Chunk, Equations]:
    chunk = FittingChunk(problem, span)
    least = _LEAST_PROJECTION * epsilon(problem.setup.backend.sum_dtype) ** 0.5 * chunk.A.largest
    atol = np.fmax(chunk.atol, problem.rtol * least * np.nan_to_num(chunk.data_norm, posinf=0.0))
    return chunk, NormalEquations(
        problem.kernels, chunk.A, chunk.b, chunk.b_norm, problem.rtol, atol, data=chunk.data
    )


def misfit_norms(problem: Problem, x: Any) -> HostArray:
    """‖b − A x‖ for each column of the user's x, which is folded."""
    kernels = problem.kernels
    backend = problem.setup.backend
    if not problem.layout.columns:
        return np.zeros(0)
    A = cast(Normal, problem.layout.spread("A", problem.setup.A, np.arange(problem.layout.columns)))
    block = kernels.load(backend.asarray(x), problem.dtype)
    data = kernels.load(backend.asarray(problem.b), problem.dtype)
    exponent = columns.extreme_exponent(columns.max_abs(kernels, COMM_SELF, data), problem.dtype)
    columns.ldexp(kernels, data, -exponent)
    columns.ldexp(kernels, block, A.exponent // 2 - exponent)
    return np.ldexp(columns.norms(kernels, COMM_SELF, A.misfit(kernels, block, data)), exponent)


def prepare_fit(
    A: Any, b: Any, x0: Any, damp: float, given: SetupOptions, options: SolveOptions, wants_least_norm: bool
) -> Problem:
    """Its `b` has a row for each row of A, and its layout is that of x."""
    given.validate()
    options = options.validated(distributed=False)
    b_home = backend_of(b)
    x0_home = None if x0 is None else backend_of(x0)
    is_listed = backend_of(A) is None and not is_action(A)
    A = A if is_action(A) else as_array("A", A, "lstsq")
    b = as_dense("b", b, "lstsq")
    x0 = None if x0 is None else as_dense("x0", x0, "lstsq")
    shape = checked_shape(A)
    has_device = isinstance(A, SparseStack) or not is_listed
    origin = (backend_of_operator(A, b_home) if has_device else None) or b_home or HOST
    home = b_home or origin
    *batch_shape, rows, unknowns = shape
    if wants_least_norm and rows < unknowns:
        given = replace(given, M=None)
    of_b = Layout(rows, tuple(batch_shape), tuple(b.shape), home)
    like_x = (unknowns,) if of_b.is_vector else (*b.shape[:-2], unknowns, of_b.width)
    layout = Layout(unknowns, tuple(batch_shape), like_x, home)

    must_stay = any(backend_of_operator(each, origin) for each in (A, given.M) if is_action(each))
    placement = Placement.choose(origin, given.device, given.kernels, must_stay)
    backend = placement.backend
    placement.admit("A", backend_of_operator(A, backend) if has_device else None, movable=not is_action(A))
    placement.admit("b", b_home)
    placement.admit("x0", x0_home)
    dtype = dtype_of(b, "b") if is_action(A) else dtype_of(A, "A")
    backend.require_dtype(dtype)
    entries = int(getattr(A, "nnz", 0)) // max(math.prod(batch_shape), 1)
    rent = sure_rent(max(rows, unknowns), layout.columns, dtype.itemsize, 2 * entries)
    compiling = Compiling(kernels_for(backend, given.kernels), rent)
    kernels = compiling.kernels

    with backend.activate():
        range_dtype = FLOAT32 if given.precision == "mixed" else dtype
        rectangular: Rectangular
        if is_action(A):
            rectangular = ActingRectangular(A, placement, kernels, dtype, damp, given.check)
        elif isinstance(A, SparseStack) or (backend_of(A) or HOST).is_sparse(A):
            rectangular = SparseRectangular(A, kernels, damp, range_dtype)
        else:
            rectangular = DenseRectangular(A, kernels, damp, range_dtype)
        normal = Normal(rectangular, kernels, damp)
    if given.M is None:  # The second test of success would scale the columns, and lose the least norm.
        normal.scale_range = 1.0
    expected = Expected(unknowns, normal.dtype, layout.columns, is_kept=False)
    setup = Setup(normal, given, COMM_SELF, origin, expected, None)
    if setup.compiling.kernels.runs_host_loops:
        compiling.buy()

    dtype = np.result_type(setup.dtype, *(dtype_of(each, "b") for each in (b, x0) if each is not None))
    home.require_dtype(dtype)
    backend.require_dtype(dtype)
    rtol = default_rtol(dtype) if options.rtol is None else options.rtol
    maxiter = default_maxiter(options.maxiter, unknowns)
    x0 = None if x0 is None else layout.fold("x0", x0)
    return Problem(
        setup, compiling, layout, of_b.fold("b", b), x0, dtype, options.method, rtol, options.atol, maxiter
    )


def checked_shape(A: Any) -> tuple[int, ...]:
    if is_action(A) and not is_linear_operator(A):
        raise TypeError(
            "A is a function, but lstsq needs its adjoint too; pass a LinearOperator with an rmatvec."
        )
    shape = tuple(map(int, A.shape))
    if len(shape) < 2 or (is_action(A) and len(shape) > 2):
        raise ValueError(f"A has shape {shape}; pass a matrix or an operator (m, n), or a stack (..., m, n).")
    return shape
