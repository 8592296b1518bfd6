"""Everything about a solve that depends on A alone."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucg.arguments import check_choice, check_flag
from gpucg.backends.base import Backend
from gpucg.backends.choice import backend_of_operator, get_backend
from gpucg.backends.storage import DType
from gpucg.backends.team import Team
from gpucg.linear.lanczos import pilot
from gpucg.linear.nullspace import Projected, orthonormal_nullspace
from gpucg.linear.recurrence import System
from gpucg.operators.placement import Placement, as_operator, is_action
from gpucg.operators.sparse import Sparse
from gpucg.preconditioners import choice
from gpucg.preconditioners.base import Preconditioner, Workshop


@dataclass(frozen=True)
class Options:
    M: Any
    device: str | None
    check: bool
    kernels: str
    precision: str
    nullspace: Any

    def validate(self) -> None:
        if isinstance(self.M, str):
            check_choice("M", self.M, ("auto", *choice.NAMED))
        if isinstance(self.M, type):
            raise TypeError(f"M is the class {self.M.__name__}; pass an instance, {self.M.__name__}().")
        check_flag("check", self.check)
        check_choice("kernels", self.kernels, ("auto", "portable", "tuned"))
        check_choice("precision", self.precision, ("full", "mixed"))
        if self.device is not None:
            get_backend(self.device)


class Setup:
    """A and M as operators on the chosen device. `like` is the size and dtype to assume for a function."""

    def __init__(
        self, A: Any, options: Options, team: Team, origin: Backend, like: tuple[int, DType], columns: int
    ) -> None:
        self.origin, self.mixed = origin, options.precision == "mixed"
        pinned = any(is_action(value) and backend_of_operator(value, origin) for value in (A, options.M))
        with team.together():
            self.placement = placement = Placement.choose(origin, options.device, options.kernels, pinned)
            kernels = placement.backend.kernels(options.kernels, _stored_entries(A) + like[0] * columns)
        self.backend, self.team = placement.backend, team.on(placement.backend)
        team = self.team
        with self.backend.activate():
            self.A = as_operator("A", A, placement, kernels, team, like, options.check, self.mixed)
            self.size = sum(team.gather(self.A.rows))
            self.dtype, self.scaled_together = self.A.dtype, False
            workshop = Workshop(
                kernels, columns, lambda A, M, b, steps: pilot(System(kernels, A, M), b, steps)
            )
            self.M, self.preconditioner, self.note = self._preconditioner(options, workshop)
            self.rescue: Callable[[], choice.Built | None] | None = None
            if options.nullspace is None:
                if isinstance(self.A, Sparse) and self.preconditioner == "jacobi" and options.M == "auto":
                    self.rescue = functools.cache(functools.partial(choice.rescue, self.A, workshop))
            else:
                self.M = Projected(
                    self.A, self.M, orthonormal_nullspace(options.nullspace, self.A, placement, kernels)
                )
                if self.M.dtype.kind == "c":
                    self.dtype = np.promote_types(self.dtype, np.complex64)
            self.wait_until_ready = self.backend.record()  # A solve may use another stream.

    def _preconditioner(self, options: Options, workshop: Workshop) -> choice.Built:
        M, A, team = options.M, self.A, self.team
        named = isinstance(M, str | Preconditioner)
        team.require_same(M=getattr(M, "name", M) if named or M is None else is_action(M))
        if M is None or self.size == 0:
            return choice.Built(None, "none")
        if named:
            built = choice.build(choice.NAMED.get(M) if isinstance(M, str) else M, A, workshop)
            self.scaled_together = built.name not in ("none", "nystrom")
            return built
        like = A.rows, A.dtype
        operator = as_operator(
            "M", M, self.placement, workshop.kernels, team, like, options.check, self.mixed
        )
        with team.together():
            if operator.rows != A.rows:
                raise ValueError(f"M has {operator.rows} rows, but A has {A.rows}.")
        self.dtype = np.promote_types(self.dtype, operator.dtype)
        return choice.Built(operator, "custom")


def _stored_entries(A: Any) -> int:
    return 0 if is_action(A) else int(getattr(A, "nnz", math.prod(A.shape)))
