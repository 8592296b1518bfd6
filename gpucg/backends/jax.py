"""JAX arrays, which follow the array API and can differentiate."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax

from gpucg.backends.base import Backend


def full_precision() -> Any:
    """On a GPU, JAX would round the factors of a float32 product to 11 bits, and spoil the residual."""
    return jax.default_matmul_precision("highest")


class JaxBackend(Backend):
    def _adopt(self, value: Any) -> Any:
        # JAX would share a NumPy array's memory and read it later, when it may have changed.
        return super()._adopt(value if isinstance(value, jax.Array) else value.copy())

    @contextlib.contextmanager
    def activate(self) -> Iterator[None]:
        """Inside `jit`, work on constant arrays must still be done at once."""
        with jax.ensure_compile_time_eval(), full_precision(), super().activate():
            yield

    def call(self, function: Callable[[Any], Any], block: Any) -> Any:
        with full_precision():
            return function(block)

    def flushed_columns(self, block: Any) -> Any:
        parts = jax.numpy.concat([block.real, block.imag])
        unsigned = jax.lax.bitcast_convert_type(parts, f"uint{8 * parts.dtype.itemsize}")
        bits = unsigned << 1  # The sign bit is left out.
        return self.to_numpy(bits.any(axis=0) & (parts == 0).all(axis=0))

    def with_gradient(self, function: Callable[[Any], Any]) -> Callable[[Any], Any] | None:
        def summed(x: Any) -> tuple[Any, Any]:
            values = function(x)
            if isinstance(values, tuple):
                raise TypeError("fun returned a tuple; pass jac=True if that is (value, gradient).")
            return jax.numpy.sum(values), values

        differentiate = jax.grad(summed, has_aux=True)
        return lambda x: differentiate(x)[::-1]

    def along(self, function: Callable[[Any], Any], x: Any, direction: Any) -> Any:
        return jax.jvp(lambda point: jax.numpy.asarray(function(point)), (x,), (direction,))[1]
