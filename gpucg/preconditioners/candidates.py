"""Building the preconditioners of one matrix, each when it is first wanted."""

import contextlib
from dataclasses import replace
from typing import Any, NamedTuple

from gpucg import clock
from gpucg.kernels.select import compiled_for
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse
from gpucg.preconditioners.amg import AMG
from gpucg.preconditioners.base import Preconditioner, SetupContext, SetupError
from gpucg.preconditioners.block_jacobi import BlockJacobi
from gpucg.preconditioners.chebyshev import Chebyshev
from gpucg.preconditioners.cholesky import Cholesky
from gpucg.preconditioners.fsai import FSAI
from gpucg.preconditioners.jacobi import Jacobi
from gpucg.preconditioners.nystrom import Nystrom

NAMED: dict[str, Preconditioner] = {
    preconditioner.name: preconditioner
    for preconditioner in (Jacobi(), BlockJacobi(), Chebyshev(), FSAI(), AMG(), Nystrom(), Cholesky())
}


class Built(NamedTuple):
    """A preconditioner that is ready to be applied."""

    operator: ApproximateInverse | None
    name: str
    source: Preconditioner | None = None  # The user's own M has none.
    note: str = ""  # It tells the user why this is not the one that was asked for.
    is_for_chunk: bool = False  # It was made for the columns being solved, not for a stack's matrices.
    is_compiled: bool = False  # The tuned kernels have built it, so whoever applies it has bought them.

    @property
    def is_doubtful(self) -> bool:
        """It may fail where one that is built anew, and in full precision, would not."""
        return self.operator is not None and (self.operator.is_rounded or self.operator.is_reused)


NO_PRECONDITIONER = Built(None, "none")


class Candidates:
    """Solves in other threads and streams share what one of them has built."""

    def __init__(self, A: Operator, context: SetupContext) -> None:
        self.A = A
        self.context = context
        self._built: dict[object, Any] = {}

    def forget_earlier_matrix(self) -> None:
        """Otherwise each update of a Solver would keep all the matrices before it alive."""
        if self.context.earlier_A:
            self.context = replace(self.context, earlier=None, earlier_A=None)

    def formed(self) -> "Candidates":
        """Those of the same A as a stored matrix."""

        def make() -> Candidates:
            return Candidates(self.A.formed(self.context.kernels.with_own_scratch()), self.context)

        formed: Candidates = self.A.backend.share(self._built, "formed", make)
        return formed

    def get(self, preconditioner: Preconditioner, may_round: bool = True) -> Built:
        if preconditioner.needs_entries and self.A.is_unformed and self.A.diagonal is not None:
            return self.formed().get(preconditioner, may_round)

        def make() -> Built:
            with clock.phase(clock.SET_UP):
                kernels = self.context.kernels.with_own_scratch()  # Kernels hold work space.
                if kernels.may_compile:
                    kernels = compiled_for(kernels, preconditioner.rent(self.A, self.context))
                context = replace(
                    self.context, kernels=kernels, may_round=self.context.may_round and may_round
                )
                return _build(preconditioner, self.A, context)

        built: Built = self.A.backend.share(self._built, (preconditioner, may_round), make)
        return built


def _build(preconditioner: Preconditioner, A: Operator, context: SetupContext) -> Built:
    # If A is the user's function, the other ranks may be waiting inside it, where no error can reach them.
    is_function = A.diagonal is None
    try:
        with contextlib.nullcontext() if is_function else A.comm.collective_errors():
            M = preconditioner.build(A, context)
        is_compiled = context.kernels.runs_host_loops or M.needs_tuned_kernels
        return Built(M, preconditioner.name, preconditioner, is_compiled=is_compiled)
    except SetupError as error:
        fallback = NO_PRECONDITIONER if is_function else _build(NAMED["jacobi"], A, context)
        return fallback._replace(note=f"Setting up {preconditioner.name!r} failed, because {error}.")
