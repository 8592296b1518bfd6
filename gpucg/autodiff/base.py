"""What the frameworks' rules share, and choosing among them without importing any."""

import importlib
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from gpucg.backends.stack import SparseStack
from gpucg.backends.transfer import is_instance
from gpucg.operators.placement import is_action

# (b, x0, is_derivative), with one set-up. A derivative drops what suits only the user's own b, like atol.
Solve = Callable[[Any, Any, bool], Any]


class Call(NamedTuple):
    A: Any
    b: Any
    x0: Any
    M: Any
    set_up: Callable[[Any, Any], Solve]  # From A and M, as plain arrays.
    result: Callable[..., Any]  # The class of results.


def rule_for(A: Any, b: Any, x0: Any) -> Callable[[Call], Any] | None:
    """None if no derivative can be wanted, and A is of a kind that a solve takes as it is."""
    arrays = A.values if isinstance(A, SparseStack) else A, b, x0
    if "torch" in sys.modules and any(is_instance(array, "torch", "Tensor") for array in arrays):
        module = importlib.import_module("gpucg.autodiff.pytorch")
    elif "jax" in sys.modules and any(
        is_instance(array, "jax", "Array") or is_instance(array, "jax.experimental.sparse", "JAXSparse")
        for array in arrays
    ):
        module = importlib.import_module("gpucg.autodiff.jax")
    else:
        return None
    return module.solve if module.applies(*arrays) else None


def is_function(A: Any) -> bool:
    """One that may close over tensors. A LinearOperator belongs to another library."""
    return is_action(A) and not hasattr(A, "matvec")


def as_block(x: Any) -> Any:
    """(..., n, k) as (n, columns)."""
    return x.swapaxes(0, -2).reshape(x.shape[-2], -1)


def from_block(block: Any, like: Any) -> Any:
    return block.reshape(like.swapaxes(0, -2).shape).swapaxes(0, -2)
