"""Bringing A and b into canonical form: a set-up, and one block with a column for each system."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpucg.backends.base import dtype_of
from gpucg.backends.choice import backend_of, backend_of_operator
from gpucg.backends.host import HOST
from gpucg.backends.stack import SparseStack
from gpucg.backends.storage import FLOAT32, FLOAT64, Array, DType
from gpucg.comm.select import communicator_for
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.select import kernels_for
from gpucg.linear.layout import Layout
from gpucg.linear.options import SetupOptions, SolveOptions, default_maxiter, default_rtol
from gpucg.linear.setup import Expected, Setup
from gpucg.operators.function import is_linear_operator
from gpucg.operators.placement import as_array, as_dense, declared_dtype, is_action
from gpucg.preconditioners.base import Preconditioner
from gpucg.preconditioners.choice import NAMED

_SOLVES_OF_A_SOLVER = 25


class Setups:
    """The user's A, set up on first need. An operator has a set-up for each dtype and device of b."""

    def __init__(self, A: Any, options: SetupOptions, comm: Any, keep: bool = False) -> None:
        """With `keep`, it copies the arrays, which their owner may then change."""
        self.comm, self.options, self.keep = communicator_for(comm), options, keep
        self.made: dict[object, Setup] = {}
        with self.comm.collective_errors():
            options.validate()
            self.A = A if is_action(A) else as_array("A", A, "a Solver, unlike solve," if keep else "solve")
            # A list of numbers goes where b is.
            self._has_device = backend_of(A) is not None or is_action(A) or isinstance(self.A, SparseStack)
            if keep:
                self.A = _copied("A", self.A) if self._has_device else np.array(self.A)
                self.options = replace(
                    options, M=_copied("M", options.M), nullspace=_copied("nullspace", options.nullspace)
                )
        self.comm.require_same(
            A_is_a_function=is_action(A),
            precision=options.precision,
            check=options.check,
            nullspace=options.nullspace is None,
            M=_outline(options.M),
        )

    def get(self, b: Any, columns: int, can_switch: bool = False, earlier: Setup | None = None) -> Setup:
        A, home = self.A, backend_of(b)
        origin = (backend_of_operator(A, home) if self._has_device else None) or home or HOST
        if is_action(A):
            rows = A.shape[0] if is_linear_operator(A) else b.shape[max(b.ndim - 2, 0)]
            like = int(rows), declared_dtype("A", A, dtype_of(b, "b"))
            key: object = origin, like
        else:
            like, key = (int(A.shape[-1]) if A.ndim else 0, FLOAT64), None
        if self.comm.any(key not in self.made):
            A = A if self._has_device else origin.asarray(A)
            self.made[key] = Setup(
                A, self.options, self.comm, origin, Expected(*like, columns, can_switch, self.keep), earlier
            )
        return self.made[key]

    def kernels(self, setup: Setup, numbers: int) -> Kernels:
        """For a b of so many numbers. A Solver replays its steps, so it repays the tuned ones much sooner."""
        solves = _SOLVES_OF_A_SOLVER if self.keep and setup.A.matrix and not setup.A.batch_shape else 1
        return kernels_for(setup.backend, self.options.kernels, solves * (setup.A.entries + numbers))


def _outline(M: Any) -> object:
    """What all ranks must agree on. Of an array, that is only that there is one."""
    if isinstance(M := NAMED.get(M, M) if isinstance(M, str) else M, Preconditioner):
        return M.name, *(
            value if isinstance(value, str | int | None) else "an array" for value in vars(M).values()
        )
    return M if isinstance(M, str | None) else "a function" if is_action(M) else "a matrix"


def _copied(name: str, value: Any) -> Any:
    if (backend := backend_of(value)) is None:
        return value
    value = as_array(name, value)
    if isinstance(value, SparseStack):
        return SparseStack(value.pattern, backend.copy(value.values))
    try:
        return backend.copy(value)
    except ValueError as error:
        raise ValueError(f"{name} is a malformed sparse matrix: {error}.") from error


@dataclass(frozen=True)
class Problem:
    """`b` and `x0` are (n, k), and still on the user's device."""

    setup: Setup
    kernels: Kernels
    layout: Layout
    b: Array
    x0: Array | None
    dtype: DType
    method: str
    rtol: float
    atol: float
    maxiter: int


def prepare(setups: Setups, b: Any, x0: Any, options: SolveOptions) -> Problem:
    comm, homes = setups.comm, {"b": backend_of(b), "x0": backend_of(x0)}
    with comm.collective_errors():
        options = options.validated(comm.distributed)
        b, x0 = as_dense("b", b), None if x0 is None else as_dense("x0", x0)
        if b.ndim == 0:
            raise ValueError("b is a scalar; pass a vector (n,) or a block (n, k).")
        shape = () if setups.made else tuple(getattr(setups.A, "shape", ()))
        if len(shape) >= 2 and shape[-1] == shape[-2]:  # Refuse a wrong shape before a long set-up.
            Layout(shape[-1], shape[:-2], tuple(b.shape), HOST)
    setup = setups.get(b, math.prod(b.shape[:-2] + b.shape[-1:]) if b.ndim > 1 else 1, options.method == "cg")
    with comm.collective_errors():
        for name, home in homes.items():
            setup.placement.admit(name, home)
        layout = Layout(setup.A.rows, setup.A.batch_shape, tuple(b.shape), homes["b"] or setup.origin)
        dtype = np.result_type(setup.dtype, dtype_of(b, "b"), FLOAT32 if x0 is None else dtype_of(x0, "x0"))
        for backend in (layout.home, setup.backend):
            backend.require_dtype(dtype)
        b, x0 = layout.fold("b", b), None if x0 is None else layout.fold("x0", x0)
        kernels = setups.kernels(setup, math.prod(b.shape))
    rtol = default_rtol(dtype) if options.rtol is None else options.rtol
    maxiter = default_maxiter(options.maxiter, setup.size)
    limits = {"method": options.method, "rtol": rtol, "atol": options.atol, "maxiter": maxiter}
    comm.require_same(
        columns=layout.systems_shape, dtype=dtype, x0=x0 is None, callback=not options.callback, **limits
    )
    kernels.dropping_cost = int(comm.max(kernels.dropping_cost))  # All ranks must drop columns together.
    return Problem(setup, kernels, layout, b, x0, dtype, options.method, rtol, options.atol, maxiter)
