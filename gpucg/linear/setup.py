"""Everything about a solve that depends on A alone."""

import contextlib
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.choice import backend_of, backend_of_operator
from gpucg.backends.storage import Block, DType, HostArray
from gpucg.comm.base import Communicator
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.select import kernels_for
from gpucg.linear.engine import Shelf
from gpucg.linear.lanczos import estimate_spectrum
from gpucg.linear.methods.base import System
from gpucg.linear.nullspace import Projected, orthonormal_nullspace
from gpucg.linear.options import SetupOptions
from gpucg.operators.base import Operator
from gpucg.operators.placement import Placement, as_operator, is_action
from gpucg.preconditioners import choice
from gpucg.preconditioners.base import Preconditioner, SetupContext, Spectrum

_WORN = 1.3


class Expected(NamedTuple):
    """What is known of the solves to come."""

    rows: int  # This and `dtype` are what to assume of a function.
    dtype: DType
    columns: int
    can_switch: bool
    is_kept: bool  # By a Solver.


class Setup:
    """A and M as operators on the chosen device. It reuses what it can of an `earlier` one."""

    built: choice.BuiltPreconditioner
    _pace: list[float]  # Iterations for each digit, in the first solve with this hierarchy and in the latest.

    def __init__(
        self,
        A: Any,
        options: SetupOptions,
        comm: Communicator,
        origin: Backend,
        expected: Expected,
        earlier: "Setup | None",
    ) -> None:
        self.origin, self.mixed = origin, options.precision == "mixed"
        self.shelf = Shelf(expected.is_kept)
        pinned = any(is_action(value) and backend_of_operator(value, origin) for value in (A, options.M))
        with comm.collective_errors():
            self.placement = placement = Placement.choose(origin, options.device, options.kernels, pinned)
            kernels = kernels_for(
                placement.backend, options.kernels, _stored_entries(A) + expected.rows * expected.columns
            )
        self.backend, self.comm = placement.backend, comm.on(placement.backend)
        # A user's function may be waiting for other ranks, and a rank that fails in it must not wait too.
        calls_user = is_action(A) or is_action(options.M)
        with self.backend.activate(), contextlib.nullcontext() if calls_user else comm.collective_errors():
            self.A = as_operator(
                "A", A, placement, kernels, self.comm, expected[:2], options.check, self.mixed
            )
            self.size = sum(self.comm.allgather(self.A.rows))
            self.dtype, self.scaled_together = self.A.dtype, False
            is_definite = options.nullspace is None
            context = SetupContext(
                kernels,
                expected.columns,
                _lanczos,
                expected.can_switch and is_definite,
                is_definite,
                may_round=is_definite,
            )
            if earlier and not comm.any(not _have_one_pattern(earlier.A, self.A)):
                context = replace(
                    context, earlier=earlier.built.operator, earlier_A=earlier.A, is_worn=earlier.is_worn
                )
            self.built = self._preconditioner(options, context)
            self._pace = (
                earlier._pace[:1] if earlier and getattr(self.built.operator, "built_for", None) else []
            )
            self.M = self.built.operator
            if not is_definite:
                self.built = self.built._replace(trial=None, fallback=None)
                self.M = Projected(
                    self.A, self.M, orthonormal_nullspace(options.nullspace, self.A, placement, kernels)
                )
                if self.M.dtype.kind == "c":
                    self.dtype = np.promote_types(self.dtype, np.complex64)
            self.wait_until_ready = self.backend.record()  # A solve may use another stream.

    @property
    def is_worn(self) -> bool:
        return len(self._pace) == 2 and self._pace[1] > _WORN * self._pace[0]

    def note_pace(self, iterations: HostArray, digits: HostArray) -> None:
        if (telling := digits > 3).any():
            self._pace = [*self._pace[:1], float(np.mean(iterations[telling] / digits[telling]))]

    def _preconditioner(self, options: SetupOptions, context: SetupContext) -> choice.BuiltPreconditioner:
        M, A, comm = options.M, self.A, self.comm
        if M is None or self.size == 0:
            return choice.BuiltPreconditioner(None, "none")
        if isinstance(M, str | Preconditioner):
            built = choice.build_named(M, A, context)
            self.scaled_together = built.name not in ("none", "nystrom")
            return built
        operator = as_operator(
            "M", M, self.placement, context.kernels, comm, (A.rows, A.dtype), options.check, self.mixed
        )
        with comm.collective_errors():
            if operator.rows != A.rows:
                raise ValueError(f"M has {operator.rows} rows, but A has {A.rows}.")
        self.dtype = np.promote_types(self.dtype, operator.dtype)
        return choice.BuiltPreconditioner(operator, "custom")


def _lanczos(kernels: Kernels, A: Operator, M: Operator | None, b: Block, steps: int) -> Spectrum:
    return estimate_spectrum(System(kernels, A, M), b, steps)


def _have_one_pattern(first: Operator, second: Operator) -> bool:
    one, other = first.own_rows, second.own_rows
    if not (
        one
        and other
        and (first.backend, backend_of(one.indptr)) == (second.backend, backend_of(other.indptr))
        and (one.shape, one.entries) == (other.shape, other.entries)
    ):
        return False
    xp = (backend_of(one.indptr) or first.backend).xp
    return all(bool(xp.all(a == b)) for a, b in zip(one.arrays[:2], other.arrays[:2], strict=True))


def _stored_entries(A: Any) -> int:
    return 0 if is_action(A) else int(getattr(A, "nnz", math.prod(A.shape)))
