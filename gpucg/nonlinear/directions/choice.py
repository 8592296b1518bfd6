"""Turning the arguments of `minimize` into a direction and a line search."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gpucg import line_search as searches
from gpucg.arguments import check_choice, check_count, check_function
from gpucg.backends.storage import Block
from gpucg.line_search.base import LineSearch
from gpucg.nonlinear.directions import beta, dense
from gpucg.nonlinear.directions.base import Direction
from gpucg.nonlinear.directions.cg import Conjugate
from gpucg.nonlinear.directions.conjugacy import RESTARTS
from gpucg.nonlinear.directions.hessian import Hessian
from gpucg.nonlinear.directions.lbfgs import LimitedMemory
from gpucg.nonlinear.directions.modification import MODIFICATIONS
from gpucg.nonlinear.directions.newton_cg import ColumnMap, TruncatedNewton
from gpucg.nonlinear.objective import Objective
from gpucg.nonlinear.space import Space
from gpucg.operators.base import Operator
from gpucg.operators.function import is_linear_operator
from gpucg.operators.placement import Placement, as_operator, is_action
from gpucg.preconditioners.base import Preconditioner
from gpucg.preconditioners.candidates import NAMED

METHODS = ("cg", "steepest-descent", "newton", "newton-cg", "bfgs", "sr1", "lbfgs")
_DENSE = ("newton", "bfgs", "sr1")
_SEARCHES = {kind.name: kind for kind in (getattr(searches, name) for name in searches.__all__)}


@dataclass(frozen=True)
class Method:
    name: str
    beta: str
    restart: Any
    line_search: Any
    modification: str
    memory: int | None
    M: Any
    hess: Any
    hessp: Any

    def validate(self, distributed: bool, bounded: bool) -> None:
        check_choice("method", self.name, METHODS)
        check_choice("beta", self.beta, beta.RULES)
        check_choice("modification", self.modification, MODIFICATIONS)
        check_function("hess", self.hess)
        check_function("hessp", self.hessp)
        self._restarts()
        self.search()
        if self.memory is not None:
            check_count("memory", self.memory, 1)
        if self._names_M and not (self.name == "newton-cg" and self.hess):
            raise ValueError(
                f"M is {self.M!r}, but there is no matrix to build it from; pass a matrix or a function, "
                "or use method='newton-cg' with a sparse hess."
            )
        if isinstance(self.M, str):
            check_choice("M", self.M, ("auto", *NAMED))
        if self.name in _DENSE and (distributed or self.M is not None):
            raise ValueError(f"method is {self.name!r}, which takes neither M nor comm; use 'lbfgs' or 'cg'.")
        if self.name in _DENSE and bounded:
            raise ValueError(
                f"method is {self.name!r}, which takes no bounds; "
                "use 'lbfgs', 'cg', 'newton-cg' or 'steepest-descent'."
            )
        if distributed and self.name == "newton-cg":
            raise ValueError("method is 'newton-cg', which does not work with comm; use 'lbfgs' or 'cg'.")

    @property
    def _names_M(self) -> bool:
        return isinstance(self.M, str | Preconditioner)

    def _restarts(self) -> int:
        if self.restart is None:
            return 0
        names = self.restart if isinstance(self.restart, list | tuple) else [self.restart]
        return sum({RESTARTS[check_choice("restart", name, RESTARTS)] for name in names})

    def search(self) -> LineSearch:
        if isinstance(self.line_search, LineSearch):
            return self.line_search
        name = "hager-zhang" if self.line_search is None else self.line_search
        return _SEARCHES[check_choice("line_search", name, _SEARCHES)]()  # type: ignore[no-any-return]

    def direction(self, objective: Objective, x: Block, placement: Placement) -> Direction:
        space = objective.space
        if self.name in _DENSE and not (self.name == "newton" and self.hess):  # That may turn out sparse.
            dense.require_few_variables(self.name, space)
        g = space.zeros()
        M = self._preconditioner(space, placement)
        hessian = Hessian(objective, self.hess, self.hessp)
        match self.name:
            case "cg":
                return Conjugate(space, x, g, M, beta.RULES[self.beta], self._restarts())
            case "steepest-descent":
                return Conjugate(space, x, g, M, beta.steepest_descent, 0)
            case "newton":
                return dense.Newton(space, x, g, hessian, MODIFICATIONS[self.modification])
            case "newton-cg":
                return TruncatedNewton(space, x, g, M, hessian, self.M if self._names_M else None)
            case "bfgs":
                return dense.Bfgs(space, x, g, M)
            case "sr1":
                return dense.SymmetricRankOne(space, x, g, M)
        return LimitedMemory(space, x, g, M, int(self.memory or _default_memory(space.size)))

    def _preconditioner(self, space: Space, placement: Placement) -> Operator | None:
        M = self.M
        if M is None or self._names_M:
            return None
        if is_action(M) and not is_linear_operator(M):
            return ColumnMap(space, _gradient_map(space, M))
        operator = as_operator(
            "M", M, placement, space.kernels, space.comm, (space.rows, space.dtype), True, False
        )
        with space.comm.collective_errors():
            if operator.rows != space.rows or operator.batch_shape not in ((), (space.count,)):
                raise ValueError(
                    f"M has shape {(*operator.batch_shape, operator.rows, operator.rows)}, but each of the "
                    f"{space.count} problems has {space.rows} variables."
                )
            if operator.dtype.kind == "c":
                raise TypeError("M is complex; minimize needs real values.")
        return operator


def _gradient_map(space: Space, M: Callable[[Any], Any]) -> Callable[[Block], Block]:
    """M as a function of arrays shaped like x, or failing that, of (N, k) blocks as in `solve`."""

    def like_x(v: Block) -> Block:
        return space.block("The result of M", M(space.export(v)))

    def on_blocks(v: Block) -> Block:
        product = M(space.library.asarray(space.backend.cast(v.array, v.dtype, copy=True)))
        return space.kernels.view(space.adopt("The result of M", product, (v.rows, v.columns)), v.dtype)

    def fault_of(form: Callable[[Block], Block]) -> Exception | None:
        try:
            form(space.zeros())
        except (ValueError, IndexError, MemoryError, RuntimeError) as error:
            return error
        return None

    fault = fault_of(like_x)
    if fault is None:
        return like_x
    if fault_of(on_blocks):
        raise fault
    return on_blocks


def _default_memory(size: int) -> int:
    """More pairs save evaluations, and cost little until the vectors are long."""
    return 30 if size <= 10_000 else 10
