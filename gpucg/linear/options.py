"""The arguments of a solve other than its arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from gpucg.arguments import check_choice, check_count, check_flag, check_function, check_number
from gpucg.backends.choice import get_backend
from gpucg.backends.storage import FLOAT32, DType, real_dtype
from gpucg.krylov.block import BlockConjugateGradients
from gpucg.krylov.cg import ConjugateGradients, SteepestDescent
from gpucg.krylov.pipelined import Pipelined
from gpucg.preconditioners.candidates import NAMED
from gpucg.status import FAILURE_POLICIES

METHODS = {
    kind.name: kind for kind in (ConjugateGradients, BlockConjugateGradients, Pipelined, SteepestDescent)
}


def default_rtol(dtype: DType) -> float:
    return 1e-5 if real_dtype(dtype) == FLOAT32 else 1e-8


def default_maxiter(maxiter: int | None, size: int) -> int:
    return max(10 * size, 1000) if maxiter is None else min(maxiter, 2**52)


@dataclass(frozen=True)
class SetupOptions:
    M: Any
    device: str | None
    check: bool
    kernels: str
    precision: str
    nullspace: Any
    recycle: int = 0

    def validate(self) -> None:
        if isinstance(self.M, str):
            check_choice("M", self.M, ("auto", *NAMED))
        if isinstance(self.M, type):
            raise TypeError(f"M is the class {self.M.__name__}; pass an instance, {self.M.__name__}().")
        check_flag("check", self.check)
        check_choice("kernels", self.kernels, ("auto", "portable", "tuned"))
        check_choice("precision", self.precision, ("full", "mixed"))
        check_count("recycle", self.recycle)
        if self.device is not None:
            get_backend(self.device)


@dataclass(frozen=True)
class SolveOptions:
    rtol: float | None = None
    atol: float = 0.0
    maxiter: int | None = None
    method: str = "cg"
    callback: Callable[[Any], Any] | None = None
    history: bool = False
    progress: bool = False
    on_failure: str = "warn"

    def validated(self, distributed: bool) -> "SolveOptions":
        if check_choice("method", self.method, METHODS) == "block" and distributed:
            raise ValueError("method is 'block', which does not work with comm; use 'cg' or 'pipelined'.")
        check_choice("on_failure", self.on_failure, FAILURE_POLICIES)
        check_function("callback", self.callback)
        check_flag("history", self.history)
        check_flag("progress", self.progress)
        if self.rtol is None and self.maxiter is None and type(self.atol) is float and self.atol == 0:
            return self
        return replace(
            self,
            rtol=None if self.rtol is None else check_number("rtol", self.rtol),
            atol=check_number("atol", self.atol),
            maxiter=None if self.maxiter is None else check_count("maxiter", self.maxiter),
        )
