"""Bugs seeded in the shipped source, which prove that the executor's checks can fail."""

import numpy as np
import pytest

from gpucg.backends.cuda import source
from tests import places

places.require_cupy_wheel()

BUGS = [
    ("  __syncthreads();  // Every warp's result is in.", "", "uninitialised shared|race within"),
    ("  __syncthreads();  // Everyone learns of the ticket.", "", "uninitialised shared|race within"),
    ("__threadfence();  // Publish them before the ticket.", "", "race between blocks"),
    ("__threadfence();  // See the other blocks' after it.", "", "race between blocks"),
    ("tile.inside && row < n; row +=", "tile.inside && row <= n; row +=", "out-of-bounds read"),
    ("threadIdx.x < lanes && tile.inside;", "threadIdx.x < lanes;", "out-of-bounds write|race"),
    ("of_warp[i][other][lane]", "of_warp[i][other + 1][lane]", "out of bounds"),
    (
        "  reduce_block<Operation>(values, lanes);\n  if (holds",
        "  if (tile.inside) reduce_block<Operation>(values, lanes);\n  if (holds",
        "divergent",
    ),
]
# Real kernels need none of CuPy's complex header, which would take most of the compile time.
_WITHOUT_COMPLEX = "#include <cupy/complex.cuh>", "template <class T> struct complex;"


def column_maxima(code, x, index=np.int64):
    from tests.cuda.executor import Module

    kernel = Module(code.replace(*_WITHOUT_COMPLEX), ["largest<double>"], checked=True).function(
        "largest<double>"
    )
    maxima, null, zero = np.zeros(3), np.uint64(0), np.int32(0)
    arguments = (
        index(200),
        np.int64(3),
        np.int32(4),
        x,
        np.zeros(9),
        np.zeros(1, np.uint32),
        maxima,
        null,
        zero,
        zero,
    )
    for schedule in range(3):
        kernel((1, 3), (source.THREADS,), arguments, schedule)
    return maxima


def test_shipped_source_is_clean():
    assert column_maxima(source.code(), np.arange(600.0)).tolist() == [597, 598, 599]


@pytest.mark.parametrize(("right", "wrong", "report"), BUGS)
def test_seeded_bug_is_caught(right, wrong, report):
    from tests.cuda.executor import KernelFault

    assert source.code().count(right) == 1
    with pytest.raises(KernelFault, match=report):
        column_maxima(source.code().replace(right, wrong), np.arange(600.0))


@pytest.mark.parametrize(
    ("x", "index"),
    [(np.zeros(600, "float32"), np.int64), (np.zeros(1200)[::2], np.int64), (np.zeros(600), np.int32)],
)
def test_wrong_argument_is_caught(x, index):
    with pytest.raises(TypeError, match="given"):
        column_maxima(source.code(), x, index)
