"""The user's A and options, and the set-ups that have been made of them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpucg.backends.base import dtype_of
from gpucg.backends.choice import backend_of, backend_of_operator
from gpucg.backends.host import HOST
from gpucg.backends.stack import SparseStack
from gpucg.backends.storage import FLOAT64, DType
from gpucg.comm.select import communicator_for
from gpucg.kernels.costs import sure_rent
from gpucg.kernels.select import Compiling, kernels_for
from gpucg.linear.options import SetupOptions
from gpucg.linear.recycling.recycler import Recycler
from gpucg.linear.system.setup import Expected, Setup
from gpucg.operators.function import is_linear_operator
from gpucg.operators.placement import as_array, declared_dtype, is_action
from gpucg.preconditioners.amg import AMG
from gpucg.preconditioners.base import Preconditioner
from gpucg.preconditioners.candidates import NAMED


class SetupCache:
    """The user's A, set up on first need. An operator has a set-up for each dtype and device of b."""

    def __init__(
        self, A: Any, options: SetupOptions, comm: Any, keep: bool = False, needs_zeros: bool = False
    ) -> None:
        """With `keep`, it serves a Solver. `needs_zeros` is as in `Expected`."""
        self.comm = communicator_for(comm)
        self.options = options
        self.keep = keep
        self.needs_zeros = needs_zeros
        self.made: dict[object, Setup] = {}
        self.recycler: Recycler | None = None
        with self.comm.collective_errors():
            options.validate()
            self.A = A if is_action(A) else as_array("A", A, "a Solver, unlike solve," if keep else "solve")
            # A list of numbers goes where b is.
            self._has_device = backend_of(A) is not None or is_action(A) or isinstance(self.A, SparseStack)
            if options.recycle:
                self.recycler = Recycler(int(options.recycle))
                if len(getattr(self.A, "shape", ())) > 2:
                    raise ValueError(
                        "recycle cannot be used with a stack of matrices; make a Solver for each."
                    )
            if keep:
                self.copy_arrays()
        self.comm.require_same(
            A_is_a_function=is_action(A),
            precision=options.precision,
            check=options.check,
            recycle=int(options.recycle),
            nullspace=options.nullspace is None,
            M=_outline(options.M),
        )

    def copy_arrays(self) -> None:
        """Their owner may then change them."""
        options = self.options
        self.A = _copied("A", self.A) if self._has_device else np.array(self.A)
        self.options = replace(
            options, M=_copied("M", options.M), nullspace=_copied("nullspace", options.nullspace)
        )

    def get(self, b: Any, columns: int, earlier: Setup | None = None) -> Setup:
        if None in self.made:  # A stored matrix has only one.
            return self.made[None]
        A = self.A
        home = backend_of(b)
        origin = (backend_of_operator(A, home) if self._has_device else None) or home or HOST
        if is_action(A):
            rows = A.shape[-1] if is_linear_operator(A) else b.shape[max(b.ndim - 2, 0)]
            like = int(rows), declared_dtype("A", A, dtype_of(b, "b"))
            key: object = origin, like
        else:
            like = (int(A.shape[-1]) if A.ndim else 0, FLOAT64)
            key = None
        if self.comm.any(key not in self.made):
            A = A if self._has_device else origin.asarray(A)
            expected = Expected(*like, columns, self.keep, self.needs_zeros)
            self.made[key] = Setup(A, self.options, self.comm, origin, expected, earlier)
        return self.made[key]

    def compiling(self, setup: Setup, columns: int, dtype: DType) -> Compiling:
        """The kernels for a solve of so many columns."""
        A = setup.A
        rent = math.inf
        if setup.compiling.is_open:
            rent = sure_rent(A.rows, columns, dtype.itemsize, A.sparse_entries)
        return Compiling(kernels_for(setup.backend, self.options.kernels), rent)


def _outline(M: Any) -> object:
    """What all ranks must agree on. Of an array, that is only that there is one."""
    if isinstance(M, str):
        M = NAMED.get(M, M)
    if isinstance(M, Preconditioner):
        settings = [
            value if isinstance(value, str | int | None) else "an array" for value in vars(M).values()
        ]
        return M.name, *settings
    if isinstance(M, str | None):
        return M
    return "a function" if is_action(M) else "a matrix"


def _copied(name: str, value: Any) -> Any:
    if isinstance(value, AMG) and value.near_nullspace is not None:
        return replace(
            value, near_nullspace=_copied("near_nullspace", as_array("near_nullspace", value.near_nullspace))
        )
    if isinstance(value, list):
        value = as_array(name, value)
    if (backend := backend_of(value)) is None:
        return value
    value = as_array(name, value)
    if isinstance(value, SparseStack):
        return SparseStack(value.pattern, backend.copy(value.values))
    try:
        return backend.copy(value)
    except ValueError as error:
        raise ValueError(f"{name} is a malformed sparse matrix: {error}.") from error
