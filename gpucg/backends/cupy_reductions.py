"""Reductions and running totals on a GPU. Each of CuPy's own takes seconds to compile, for each dtype."""

from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from gpucg.backends.storage import Array

KINDS = {np.dtype(name): kind for kind, name in enumerate(("i1", "u1", "i4", "i8", "f4", "f8"))}
KINDS[np.dtype(bool)] = KINDS[np.dtype("u1")]
NULL = np.uint64(0)

_THREADS = 256
_LEAST_SPAN = 8192
_MOST_BLOCKS = 1024
_FIGURES_OF_BLOCKS = np.int32(-1)


class Summary(NamedTuple):
    """Numbers, or arrays with one for each column. A NaN spreads to every field but the last."""

    total: Any
    largest: Any
    largest_size: Any
    least_size: Any
    least_nonzero_size: Any


def any_array_code() -> str:
    return (resources.files(__package__) / "any_array.cu").read_text("ascii")


def code() -> str:
    return any_array_code() + (resources.files(__package__) / "reductions.cu").read_text("ascii")


class Reductions:
    def __init__(self, cupy: Any) -> None:
        self.cupy = cupy
        module = cupy.RawModule(code=code())
        self._summarise = module.get_function("summarise")
        self._scan = module.get_function("scan")

    def summary(self, array: Array) -> Summary:
        return Summary(*(float(figure[0]) for figure in self.of_columns(array.reshape(-1, 1))))

    def of_columns(self, block: Array) -> Summary:
        figures = self._figures_of_blocks(self.cupy.ascontiguousarray(block))
        if len(figures) > 1:
            figures = self._merged(figures, _FIGURES_OF_BLOCKS, 1, np.int64(len(figures)))
        return Summary(*figures.get()[0].T)

    def pointers(self, counts: Array, dtype: type) -> tuple[Array, int]:
        """The totals before each count, then that of all; and that again, in case `dtype` is too narrow."""
        starts = self.cupy.empty(len(counts) + 1, dtype)
        return starts, self._scanned(counts, starts, np.int32(KINDS[starts.dtype]), NULL, NULL)

    def compressed(self, mask: Array, values: Array | None = None) -> Array:
        """The 64-bit `values` where the mask is 1, or without them those places."""
        kept = self.cupy.empty(len(mask), np.int64)
        return kept[: self._scanned(mask, NULL, np.int32(0), NULL if values is None else values, kept)].copy()

    def _scanned(self, counts: Array, *outputs: Any) -> int:
        counts = self.cupy.ascontiguousarray(counts)
        blocks, span = _blocks(counts.size)
        figures = self._figures_of_blocks(counts[:, None]) if blocks > 1 else NULL
        total = self.cupy.empty(1, np.int64)
        given = np.int64(counts.size), span, counts, np.int32(KINDS[counts.dtype]), figures
        self._scan((blocks,), (_THREADS,), (*given, *outputs, total))
        return int(total.get()[0])

    def _figures_of_blocks(self, block: Array) -> Array:
        return self._merged(block, np.int32(KINDS[block.dtype]), *_blocks(len(block)))

    def _merged(self, array: Array, kind: np.int32, blocks: int, span: np.int64) -> Array:
        rows, columns = array.shape[:2]
        figures = self.cupy.empty((blocks, columns, len(Summary._fields)))
        if columns:
            self._summarise((columns, blocks), (_THREADS,), (np.int64(rows), span, array, kind, figures))
        return figures

    def test(self) -> None:
        """Raise ArithmeticError if they disagree with NumPy."""
        counts = np.arange(2 * _LEAST_SPAN + 7) % 3
        on_device = self.cupy.asarray(counts)
        is_right = self.summary(on_device) == (counts.sum(), 2, 2, 0, 1)
        is_right &= np.array_equal(self.of_columns(on_device[2:].reshape(-1, 3)).largest, [2, 0, 1])
        is_right &= np.array_equal(self.pointers(on_device, np.int32)[0].get()[1:], counts.cumsum())
        is_right &= np.array_equal(
            self.compressed(self.cupy.asarray(counts == 1)).get(), np.flatnonzero(counts == 1)
        )
        if not is_right:
            raise ArithmeticError("a reduction differs from NumPy's")


def _blocks(size: int) -> tuple[int, np.int64]:
    span = max(_LEAST_SPAN, -(-size // _MOST_BLOCKS))
    return max(1, -(-size // span)), np.int64(span)
