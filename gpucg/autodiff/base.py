"""What the frameworks' rules share."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from gpucg.backends.storage import HostArray
from gpucg.operators.placement import is_action

# (b, x0, is_derivative), with one set-up. A derivative drops what suits only the user's own b, like atol.
Solve = Callable[[Any, Any, bool], Any]
SetUp = Callable[[Any, Any, Any], Solve]  # It takes A, M and the nullspace as plain arrays.

Places = tuple[HostArray, HostArray]  # The row and the column of each stored value.
# (A, has_derivative, places) gives log det A, and for a derivative A⁻¹ there. A dense A has no places.
Logdet = Callable[[Any, bool, Places | None], tuple[Any, ...]]
# (A, z, has_derivative) gives the value and its standard error, and for a derivative two blocks like z.
# That is the sum of Re(leftᴴ dA right) over their columns.
Estimate = Callable[[Any, Any, bool], tuple[Any, ...]]
ONLY_FIRST_OF_LOGDET = (
    "log det A has only first derivatives, as a second one would need the whole inverse. "
    "Take differences of the gradient."
)


class Call(NamedTuple):
    A: Any
    b: Any
    x0: Any
    M: Any
    nullspace: Any
    is_outdated: Callable[[], bool] | None = None  # If A is a Solver's, whether that has been updated since.


def is_function(A: Any) -> bool:
    """One that may close over tensors. A LinearOperator belongs to another library."""
    return is_action(A) and not hasattr(A, "matvec")


def as_block(x: Any) -> Any:
    """(..., n, k) as (n, columns)."""
    return x.swapaxes(0, -2).reshape(x.shape[-2], -1)


def from_block(block: Any, like: Any) -> Any:
    return block.reshape(like.swapaxes(0, -2).shape).swapaxes(0, -2)


@dataclasses.dataclass(frozen=True)
class TracedMatrix:
    """A matrix of any shape whose products a framework can follow. The last four fields come from that."""

    shape: tuple[int, ...]
    values: Any
    places: Any  # The rows and the columns of the values, unless those are a dense array.
    scatter: Callable[
        [Any, Any, int], Any
    ]  # (terms, rows, count) adds up the terms (..., entries, k) in rows.
    constant: Callable[[Any], Any]
    identity_like: Callable[[Any], Any]
    broadcast_to: Callable[[Any, tuple[int, ...]], Any]

    def adjoint(self) -> "TracedMatrix":
        shape = *self.shape[:-2], self.shape[-1], self.shape[-2]
        if self.places is None:
            return dataclasses.replace(self, shape=shape, values=self.values.conj().mT)
        return dataclasses.replace(self, shape=shape, values=self.values.conj(), places=self.places[::-1])

    def product(self, x: Any) -> Any:
        if self.places is None:
            return self.values @ x
        rows, columns = self.places
        return self.scatter(self.values[..., None] * x[..., columns, :], rows, self.shape[-2])

    def column_squares(self) -> Any:
        """(..., columns, 1), if it is sparse."""
        return self.scatter(abs(self.values[..., None]) ** 2, self.places[1], self.shape[-1])


# (A, b, x0) gives the SolveResult of plain arrays, and (A, b, x) an expression with the derivatives of x.
Fit = Callable[[Any, Any, Any], Any]
Surrogate = Callable[[TracedMatrix, Any, Any], Any]
