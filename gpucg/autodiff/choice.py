"""Finding the framework that may want derivatives, without importing one that the user has not."""

import functools
import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

from gpucg.autodiff.base import Call, SetUp
from gpucg.backends.stack import SparseStack
from gpucg.backends.transfer import is_instance

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

PYTORCH = "pytorch"
JAX = "jax"


def framework_of(A: Any, b: Any, *others: Any) -> str | None:
    """None if no derivative can be wanted, and A is of a kind that a solve takes as it is."""
    arrays = A.values if isinstance(A, SparseStack) else A, b, *others
    if "torch" in sys.modules and any(map(_is_torch, arrays)):
        from gpucg.autodiff import pytorch_matrix

        return PYTORCH if pytorch_matrix.applies(*arrays[:2]) else None
    if "jax" in sys.modules and any(map(_is_jax, arrays)):
        from gpucg.autodiff import jax_forms

        return JAX if jax_forms.applies(*arrays) else None
    return None


def solve_rule(framework: str) -> Callable[[Call, SetUp, type], Any]:
    return importlib.import_module(f"gpucg.autodiff.{framework}").solve  # type: ignore[no-any-return]


def determinant_rules(framework: str) -> ModuleType:
    """It has `logdet` and `estimate_logdet`."""
    return importlib.import_module(f"gpucg.autodiff.{framework}_logdet")


def lstsq_rule(framework: str) -> Callable[..., Any]:
    return importlib.import_module(f"gpucg.autodiff.{framework}_lstsq").lstsq  # type: ignore[no-any-return]


def not_compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`torch.compile` breaks its graph at this function, rather than tracing all that it calls."""

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        if "torch._dynamo" not in sys.modules:
            return function(*arguments, **options)
        from gpucg.autodiff.dynamo import call_untraced

        return call_untraced(function, *arguments, **options)  # type: ignore[no-any-return]

    return call


def _is_torch(array: Any) -> bool:
    return is_instance(array, "torch", "Tensor")


def _is_jax(array: Any) -> bool:
    return is_instance(array, "jax", "Array") or is_instance(array, "jax.experimental.sparse", "JAXSparse")
