"""Finding the framework that may want derivatives, without importing one that the user has not."""

import sys
from collections.abc import Callable
from typing import Any

from gpucg.autodiff.base import Call
from gpucg.backends.stack import SparseStack
from gpucg.backends.transfer import is_instance


def rule_for(A: Any, b: Any, x0: Any) -> Callable[[Call], Any] | None:
    """None if no derivative can be wanted, and A is of a kind that a solve takes as it is."""
    arrays = A.values if isinstance(A, SparseStack) else A, b, x0
    if "torch" in sys.modules and any(map(_is_torch, arrays)):
        from gpucg.autodiff import pytorch

        return pytorch.solve if pytorch.applies(*arrays) else None
    if "jax" in sys.modules and any(map(_is_jax, arrays)):
        from gpucg.autodiff import jax

        return jax.solve if jax.applies(*arrays) else None
    return None


def _is_torch(array: Any) -> bool:
    return is_instance(array, "torch", "Tensor")


def _is_jax(array: Any) -> bool:
    return is_instance(array, "jax", "Array") or is_instance(array, "jax.experimental.sparse", "JAXSparse")
