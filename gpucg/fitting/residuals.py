"""The user's residuals and their Jacobian, for the problems that are still running.

Variables are (n, problems) and residuals (problems, m), both in the widest precision of the device.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.base import dtype_of
from gpucg.backends.choice import backend_of
from gpucg.backends.storage import Array, epsilon
from gpucg.backends.transfer import is_instance
from gpucg.nonlinear.directions.hessian import is_sparse
from gpucg.nonlinear.space import Space
from gpucg.operators.function import is_linear_operator

_MOST_ENTRIES = 10**9  # Of a Jacobian that is built column by column.


class Residuals:
    def __init__(
        self,
        space: Space,
        fun: Callable[..., Any],
        jac: Any,
        args: tuple[Any, ...],
        batch_args: tuple[Any, ...],
    ) -> None:
        self.space = space
        self.backend = space.backend
        self.xp = space.backend.xp
        self.fun = fun
        self.jac = jac
        self.args = args
        self.batch_args = list(batch_args)
        self.user_errors: Any = np.geterr()
        self.calls = 0
        self.shape: tuple[int, ...] | None = None  # That of one problem's residuals.
        self.epsilon = epsilon(space.dtype)  # It is that of the residuals, if they are coarser.
        self.uses_differences = jac is None and space.library.name not in ("torch", "jax")
        self._given: tuple[Any] | None = None  # With `jac=True`, the Jacobian of the last call.

    @property
    def calls_per_jacobian(self) -> int:
        return self.space.rows if self.jac is None else 0

    @property
    def most_calls_per_round(self) -> int:
        """With `jac=True`, a batch may need a call where some trials were rejected."""
        return 1 + self.calls_per_jacobian + (self.jac is True and self.space.batched)

    @property
    def accuracy(self) -> float:
        """That of the Jacobian's columns."""
        return self.epsilon**0.5 if self.uses_differences else self.epsilon

    def rounded(self, x: Array) -> Array:
        """As the user's function will get it."""
        return self.backend.cast(self.backend.cast(x, self.space.dtype), self.backend.sum_dtype)

    def keep(self, positions: Array) -> None:
        """Go on with these of the present problems."""
        for number, array in enumerate(self.batch_args):
            home = backend_of(array)
            assert home
            self.batch_args[number] = home.xp.take(array, home.asarray(positions), axis=0)

    def __call__(self, x: Array) -> Array:
        given = self._call_fun(self._exported(x))
        if self.jac is True:
            if not (isinstance(given, tuple | list) and len(given) == 2):
                raise TypeError(f"jac is True, so fun must return (residuals, jacobian), not {given!r:.60}.")
            given, self._given = given[0], (given[1],)
        return self._checked(given, x.shape[1])

    def jacobian(self, x: Array, r: Array, moves: Callable[[], tuple[Array, Array]], is_latest: bool) -> Any:
        """A sparse matrix, an operator, or an array (problems, m, n).

        Differences go to the values that `moves` gives, with whether each has been widened. If x `is_latest`,
        fun was last called there.
        """
        if self.jac is True:
            if not is_latest:
                self(x)
            assert self._given
            return self._checked_jacobian(self._given[0], r)
        if self.jac is not None:
            return self._checked_jacobian(self._call(self.jac, self._exported(x)), r)
        n = x.shape[0]
        if n * math.prod(r.shape) > _MOST_ENTRIES:
            raise ValueError(
                f"A dense Jacobian would have {n * math.prod(r.shape):.1e} entries; "
                "pass a jac that returns a sparse matrix or an operator."
            )
        xp = self.xp
        rows = xp.arange(n, device=self.backend.device)[:, None]
        moved, is_wide = moves() if self.uses_differences else (None, None)
        columns = []
        for row in range(n):
            if moved is None or is_wide is None:
                direction = self._exported(xp.where(rows == row, xp.ones_like(x), 0.0))
                slope = self.space.library.along(self._call_fun, self._exported(x), direction)
                columns.append(self._checked(slope, x.shape[1]))
            else:
                distance = (moved[row, :] - x[row, :])[:, None]
                change = self(xp.where(rows == row, moved, x)) - r
                # A very wide difference may leave the domain of fun. It has then found no slope.
                is_void = is_wide[row, :][:, None]
                change = xp.where(is_void & ~xp.isfinite(change), 0.0, change)
                columns.append(change / xp.where(distance == 0, xp.inf, distance))
        return xp.stack(columns, axis=1).mT

    def _exported(self, x: Array) -> Array:
        space = self.space
        shape = (x.shape[1], *space.shape[1:]) if space.batched else space.shape
        return space.library.asarray(self.xp.reshape(self.backend.cast(x.mT, space.dtype, copy=True), shape))

    def _call(self, function: Callable[..., Any], x: Array) -> Any:
        with np.errstate(**self.user_errors):
            return function(x, *self.args, *self.batch_args)

    def _call_fun(self, x: Array) -> Any:
        self.calls += 1
        return self._call(self.fun, x)

    def _checked(self, given: Any, count: int) -> Array:
        space = self.space
        if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[1]) > np.ndim(given[0]):
            raise TypeError("fun returned a tuple; pass jac=True if that is (residuals, jacobian).")
        array = space.adopt("The result of fun", given)
        shape = tuple(array.shape)
        if space.batched and shape[:1] != (count,):
            raise ValueError(f"fun returned shape {shape} for {count} problems; axis 0 must count them.")
        own = shape[space.batched :]
        if self.shape not in (None, own):
            raise ValueError(f"fun returned residuals of shape {own}, after {self.shape} before.")
        if not math.prod(own):
            raise ValueError(f"fun returned shape {shape}, which has no residuals.")
        self.shape = own
        self.epsilon = max(self.epsilon, epsilon(dtype_of(array, "The result of fun")))
        return self.xp.reshape(self.backend.cast(array, self.backend.sum_dtype, copy=True), (count, -1))

    def _checked_jacobian(self, given: Any, r: Array) -> Any:
        space = self.space
        count, m = r.shape
        if is_instance(given, "jax.experimental.sparse", "JAXSparse"):
            from gpucg.autodiff.jax_forms import form_of

            form = form_of(given, None)
            given = form.rebuilt(*form.arrays)
        if is_sparse(given) or (backend_of(given) is None and is_linear_operator(given)):
            if space.batched or tuple(given.shape) != (m, space.rows):
                raise ValueError(
                    f"jac returned a sparse matrix or an operator of shape {tuple(given.shape)}; it must "
                    f"have shape {(m, space.rows)}, and a batch needs a dense array."
                )
            return given
        array = space.adopt("The result of jac", given)
        batch = (count,) if space.batched else ()
        flat = (*batch, m, space.rows)
        assert self.shape is not None
        is_vector = 1 in (m, space.rows) and math.prod(array.shape) == math.prod(flat)
        if (
            tuple(array.shape) not in (flat, (*batch, *self.shape, *space.shape[space.batched :]))
            and not is_vector
        ):
            raise ValueError(
                f"The result of jac has shape {tuple(array.shape)}, but it must have shape {flat}."
            )
        array = self.xp.astype(array, self.backend.native(self.backend.sum_dtype), copy=False)
        return self.xp.reshape(array, (count, m, space.rows))
