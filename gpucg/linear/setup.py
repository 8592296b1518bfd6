"""Everything about a solve that depends on A alone."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.choice import backend_of_operator
from gpucg.backends.storage import DType
from gpucg.comm.base import Communicator
from gpucg.kernels.select import kernels_for
from gpucg.linear.lanczos import estimate_spectrum
from gpucg.linear.methods.base import System
from gpucg.linear.nullspace import Projected, orthonormal_nullspace
from gpucg.linear.options import SetupOptions
from gpucg.operators.placement import Placement, as_operator, is_action
from gpucg.operators.sparse import Sparse
from gpucg.preconditioners import choice
from gpucg.preconditioners.base import Preconditioner, SetupContext


class Setup:
    """A and M as operators on the chosen device. `like` is the size and dtype to assume for a function."""

    def __init__(
        self,
        A: Any,
        options: SetupOptions,
        comm: Communicator,
        origin: Backend,
        like: tuple[int, DType],
        columns: int,
    ) -> None:
        self.origin, self.mixed = origin, options.precision == "mixed"
        pinned = any(is_action(value) and backend_of_operator(value, origin) for value in (A, options.M))
        with comm.collective_errors():
            self.placement = placement = Placement.choose(origin, options.device, options.kernels, pinned)
            kernels = kernels_for(placement.backend, options.kernels, _stored_entries(A) + like[0] * columns)
        self.backend, self.comm = placement.backend, comm.on(placement.backend)
        comm = self.comm
        with self.backend.activate():
            self.A = as_operator("A", A, placement, kernels, comm, like, options.check, self.mixed)
            self.size = sum(comm.allgather(self.A.rows))
            self.dtype, self.scaled_together = self.A.dtype, False
            context = SetupContext(
                kernels, columns, lambda A, M, b, steps: estimate_spectrum(System(kernels, A, M), b, steps)
            )
            self.M, self.preconditioner, self.note = self._preconditioner(options, context)
            self.fallback_preconditioner: Callable[[], choice.BuiltPreconditioner | None] | None = None
            if options.nullspace is None:
                if isinstance(self.A, Sparse) and self.preconditioner == "jacobi" and options.M == "auto":
                    self.fallback_preconditioner = functools.cache(
                        functools.partial(choice.fallback_preconditioner, self.A, context)
                    )
            else:
                self.M = Projected(
                    self.A, self.M, orthonormal_nullspace(options.nullspace, self.A, placement, kernels)
                )
                if self.M.dtype.kind == "c":
                    self.dtype = np.promote_types(self.dtype, np.complex64)
            self.wait_until_ready = self.backend.record()  # A solve may use another stream.

    def _preconditioner(self, options: SetupOptions, context: SetupContext) -> choice.BuiltPreconditioner:
        M, A, comm = options.M, self.A, self.comm
        named = isinstance(M, str | Preconditioner)
        comm.require_same(M=getattr(M, "name", M) if named or M is None else is_action(M))
        if M is None or self.size == 0:
            return choice.BuiltPreconditioner(None, "none")
        if named:
            built = choice.build(choice.NAMED.get(M) if isinstance(M, str) else M, A, context)
            self.scaled_together = built.name not in ("none", "nystrom")
            return built
        like = A.rows, A.dtype
        operator = as_operator("M", M, self.placement, context.kernels, comm, like, options.check, self.mixed)
        with comm.collective_errors():
            if operator.rows != A.rows:
                raise ValueError(f"M has {operator.rows} rows, but A has {A.rows}.")
        self.dtype = np.promote_types(self.dtype, operator.dtype)
        return choice.BuiltPreconditioner(operator, "custom")


def _stored_entries(A: Any) -> int:
    return 0 if is_action(A) else int(getattr(A, "nnz", math.prod(A.shape)))
