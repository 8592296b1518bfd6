"""Calling a function of plain arrays, whether or not JAX is tracing."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpucg.autodiff.jax_forms import is_traced


def called(
    function: Callable[..., Sequence[Any]], shapes: list[Any], arrays: Sequence[Any], refusal: str
) -> list[Any]:
    """At once and on their device, if the arrays have values. Differentiating it raises the `refusal`."""

    def on_host(*own: Any) -> list[Any]:
        found = function(*map(np.asarray, own))
        return [np.asarray(each, shape.dtype) for each, shape in zip(found, shapes, strict=True)]

    @jax.custom_jvp
    def callback(*own: Any) -> Any:
        return jax.pure_callback(on_host, shapes, *own, vmap_method="sequential")

    @callback.defjvp
    def refuse(*_: Any) -> Any:
        raise ValueError(refusal)

    if is_traced(*arrays):
        return list(callback(*arrays))
    with jax.ensure_compile_time_eval():
        return [_as_jax(each) for each in function(*arrays)]


def _as_jax(array: Any) -> Any:
    """A sparse matrix on a GPU gives CuPy's arrays."""
    return jnp.from_dlpack(array) if type(array).__module__.startswith("cupy") else jnp.asarray(array)
