"""CuPy's own kernels, and its sorting."""

from typing import Any

import cupy
import numpy as np

from tests.support.selftests import agree, random, same

_REALS, _KEYS = random.standard_normal(3000), random.integers(40, size=3000)


def test_functions() -> None:
    formula = "y = exp(x) + sin(40 * x) + log1p(x * x) + pow(fabs(x), (T)1.7) + floor(x) + sqrt(fabs(x)) / x"
    kernel, x = cupy.ElementwiseKernel("T x", "T y", formula), _REALS.astype(np.float32).astype(float)
    expected = (
        np.exp(x) + np.sin(40 * x) + np.log1p(x * x) + abs(x) ** 1.7 + np.floor(x) + np.sqrt(abs(x)) / x
    )
    same(kernel(cupy.asarray(x)), expected, 1e-13)
    same(kernel(cupy.asarray(x.astype(np.float32))), expected, 1e-4)


def test_other_types() -> None:
    agree(lambda xp, z: z / z[::-1], _REALS.view(complex))
    agree(lambda xp, x: x * x, _REALS.astype(np.float16), tolerance=0)
    agree(lambda xp, x: x.astype(np.int8), 20 * _REALS)


def test_reductions() -> None:
    agree(lambda xp, x: (x.sum(), x.reshape(60, 50).max(0), x.argmin()), _REALS)


def test_scans_and_searches() -> None:
    agree(lambda xp, k: (k.cumsum(), *xp.nonzero(k), xp.searchsorted(xp.sort(k), k)), _KEYS)


def test_sorting() -> None:
    x = np.where(_KEYS == 7, np.nan, _REALS).reshape(3, -1)
    agree(lambda xp, x, k: (xp.sort(x), xp.argsort(k, kind="stable"), xp.lexsort(k.reshape(3, -1))), x, _KEYS)


def test_descending_sort_is_stable_and_puts_nan_last() -> None:
    same(cupy.sort(cupy.asarray([1.0, np.nan, 3.0, 2.0]), descending=True), np.array([3.0, 2.0, 1.0, np.nan]))
    same(cupy.argsort(cupy.asarray([0, 5, 0, 5], np.uint8), descending=True), np.array([1, 3, 0, 2]))


def test_partition() -> None:
    agree(lambda xp, x: (xp.sort(xp.partition(x, 9)[:10]), xp.sort(xp.argpartition(x, 9)[:10])), _REALS)


def test_unique_and_bincount() -> None:
    agree(lambda xp, k: xp.unique(k, return_inverse=True, return_counts=True), _KEYS)
    agree(lambda xp, k, x: (xp.bincount(k), xp.bincount(k, x)), _KEYS, _REALS)


def test_scatter() -> None:
    def scatter(xp: Any, keys: Any, values: Any) -> Any:
        sums, largest = xp.zeros(40), xp.zeros(40, np.int32)
        xp.add.at(sums, keys, values)
        xp.maximum.at(largest, keys, (100 * values).astype(np.int32))  # CuPy rounds doubles to single here.
        return sums, largest

    agree(scatter, _KEYS, _REALS)


def test_second_device_and_pools() -> None:
    for allocator in (cupy.cuda.MemoryPool().malloc, cupy.cuda.malloc_managed, cupy.cuda.malloc_async, None):
        with cupy.cuda.Device(1), cupy.cuda.using_allocator(allocator):
            agree(lambda xp, x: x.sum(), _REALS)
    with cupy.cuda.Device(1):
        there = cupy.asarray(_REALS)
    same(cupy.asarray(there).sum(), _REALS.sum())
