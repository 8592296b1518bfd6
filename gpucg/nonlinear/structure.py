"""Dicts of arrays and complex arrays, as one real array. The user's functions are wrapped to match."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpucg.backends.base import dtype_of
from gpucg.backends.choice import backend_of
from gpucg.backends.host import HOST
from gpucg.backends.storage import Array, DType, real_dtype
from gpucg.operators.function import is_linear_operator
from gpucg.operators.placement import as_dense


class _Leaf(NamedTuple):
    path: tuple[Any, ...]
    shape: tuple[int, ...]
    dtype: DType


def _name(whole: str, path: tuple[Any, ...]) -> str:
    return whole + "".join(f"[{key!r}]" for key in path)


def _walk(value: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    if isinstance(value, Mapping):
        for key, part in value.items():
            yield from _walk(part, (*path, key))
    else:
        yield path, value


def _detached(name: str, value: Any) -> Array:
    return as_dense(name, (backend_of(value) or HOST).detached(value), "minimize")


def is_structured(x0: Any) -> bool:
    parts = x0 if isinstance(x0, list | tuple) else ()
    is_parameters = any(getattr(part, "requires_grad", False) for part in parts)
    is_ragged = len({tuple(part.shape) for part in parts if hasattr(part, "shape")}) > 1
    if is_parameters or is_ragged or isinstance(x0, Iterator):
        raise TypeError(
            "x0 is a sequence of arrays; pass a dict of them, such as dict(model.named_parameters())."
        )
    return isinstance(x0, Mapping) or dtype_of(_detached("x0", x0), "x0").kind == "c"


class Structure:
    """The leaves lie one after another, each with its real parts before its imaginary ones."""

    def __init__(self, x0: Any, batched: bool) -> None:
        found = {path: _detached(_name("x0", path), leaf) for path, leaf in _walk(x0)}
        if not found:
            raise ValueError("x0 is a dict without arrays; pass at least one.")
        self.leaves = [_Leaf(path, tuple(leaf.shape), dtype_of(leaf, "x0")) for path, leaf in found.items()]
        # Plain numbers and lists go where the arrays are, and in their precision.
        homes = {path: home for path, leaf in _walk(x0) if (home := backend_of(leaf))}
        places = set(homes.values())
        if len(places) > 1:
            raise ValueError(
                f"x0 has arrays on {' and '.join(sorted(home.place for home in places))}; use one."
            )
        self.library = places.pop() if places else HOST
        deciding = (leaf.dtype for leaf in self.leaves if leaf.path in homes or not homes)
        self.dtype = real_dtype(np.result_type(*deciding))
        self.leaves = [
            leaf
            if leaf.path in homes
            else leaf._replace(dtype=np.promote_types(self.dtype, "F" if leaf.dtype.kind == "c" else "f"))
            for leaf in self.leaves
        ]
        self.batch = self.leaves[0].shape[: int(batched)]
        if any(len(leaf.shape) < batched or leaf.shape[: int(batched)] != self.batch for leaf in self.leaves):
            raise ValueError("batched=True needs the same length along axis 0 in every array of x0.")
        self._outline = x0
        self.start = self.flatten("x0", x0)

    def flatten(self, name: str, value: Any) -> Array:
        library = self.library
        xp = self.library.xp
        parts = []
        given = dict(_walk(value))
        if given.keys() != {leaf.path for leaf in self.leaves}:
            listed, wanted = (
                ", ".join(_name("", path) for path in paths)
                for paths in (given, (leaf.path for leaf in self.leaves))
            )
            raise ValueError(f"{name} has {listed or 'no keys'}, but x0 has {wanted or 'no keys'}.")
        for leaf in self.leaves:
            array = _detached(_name(name, leaf.path), given[leaf.path])
            if tuple(array.shape) != leaf.shape:
                raise ValueError(
                    f"{_name(name, leaf.path)} has shape {tuple(array.shape)}, but it must have {leaf.shape}."
                )
            if dtype_of(array, _name(name, leaf.path)).kind == "c" != leaf.dtype.kind:
                raise TypeError(f"{_name(name, leaf.path)} is complex, but {_name('x0', leaf.path)} is real.")
            array = library.cast(
                array if isinstance(array, np.ndarray) else library.asarray(array), leaf.dtype
            )
            array = xp.reshape(array, (*self.batch, self._size(leaf)))
            parts += [xp.real(array), xp.imag(array)] if leaf.dtype.kind == "c" else [array]
        return xp.concat([library.cast(part, self.dtype) for part in parts], axis=-1)

    def unflatten(self, flat: Array) -> Any:
        """By operations that PyTorch and JAX can differentiate."""
        xp = self.library.xp
        arrays = {}
        start = 0
        for leaf in self.leaves:
            size = self._size(leaf)
            native = self.library.native(leaf.dtype)
            array = xp.astype(flat[..., start : start + size], native, copy=False)
            start = start + size
            if leaf.dtype.kind == "c":
                array = array + 1j * xp.astype(flat[..., start : start + size], native)
                start = start + size
            arrays[leaf.path] = xp.reshape(array, leaf.shape)

        def rebuilt(outline: Any, path: tuple[Any, ...]) -> Any:
            if not isinstance(outline, Mapping):
                return arrays[path]
            return {key: rebuilt(part, (*path, key)) for key, part in outline.items()}

        return rebuilt(self._outline, ())

    def bounds(self, lower: Any, upper: Any) -> tuple[Any, Any]:
        """A dict bounds the arrays that it names. Anything else in its place bounds all below that place."""
        if any(leaf.dtype.kind == "c" for leaf in self.leaves):
            raise ValueError(
                "x0 is complex, so it has no order for bounds; pass its parts as real variables."
            )
        return self._end("The lower bound", lower, -np.inf), self._end("The upper bound", upper, np.inf)

    def _end(self, name: str, end: Any, absent: float) -> Array:
        given = dict(_walk(end))
        parts = []
        for path in given:
            if not any(leaf.path[: len(path)] == path for leaf in self.leaves):
                raise ValueError(f"{name} has {_name('', path)}, which x0 does not have.")
        for leaf in self.leaves:
            value = next((value for path, value in given.items() if leaf.path[: len(path)] == path), None)
            array = _detached(_name(name, leaf.path), absent if value is None else value)
            try:
                array = np.broadcast_to((backend_of(array) or HOST).to_numpy(array), leaf.shape)
            except ValueError:
                raise ValueError(
                    f"{_name(name, leaf.path)} has shape {tuple(array.shape)}, but x0's is {leaf.shape}."
                ) from None
            parts.append(array.reshape(*self.batch, self._size(leaf)))
        return np.concatenate(parts, axis=-1)

    def objective(self, function: Any, gives_gradient: bool) -> Any:
        def wrapped(flat: Array, *args: Any) -> Any:
            given = function(self.unflatten(flat), *args)
            if gives_gradient and isinstance(given, tuple | list) and len(given) == 2:
                return given[0], self.flatten("The gradient", given[1])
            return given

        return function and wrapped

    def mapping(self, function: Any, arrays: int = 1) -> Any:
        """For a function whose result and whose first so many arguments are like x."""
        if not callable(function) or is_linear_operator(function):
            return function
        name = "The gradient" if arrays == 1 else "The result of hessp"
        return lambda *given: self.flatten(
            name, function(*map(self.unflatten, given[:arrays]), *given[arrays:])
        )

    def callback(self, function: Callable[[Any], Any] | None) -> Callable[[Any], Any] | None:
        return (lambda state: function(self.shown(state))) if function else None

    def shown(self, state: Any) -> Any:
        return dataclasses.replace(state, x=self.unflatten(state.x), grad=self.unflatten(state.grad))

    def _size(self, leaf: _Leaf) -> int:
        return math.prod(leaf.shape[len(self.batch) :])
