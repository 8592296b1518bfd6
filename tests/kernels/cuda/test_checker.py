"""Bugs seeded in the shipped source, which prove that the stand-in's checks can fail."""

import numpy as np
import pytest

from gpucg.kernels.cuda import source
from tests.support import places
from tests.support.launches import check_arguments

places.require_standin()
pytestmark = pytest.mark.gpu

BUGS = [
    ("  __syncthreads();  // Every warp's result is in.", "", "uninitialised shared|race within"),
    ("  __syncthreads();  // Everyone learns of the ticket.", "", "uninitialised shared|race within"),
    ("__threadfence();  // Publish them before the ticket.", "", "race between blocks"),
    ("__threadfence();  // See the other blocks' after it.", "", "race between blocks"),
    ("tile.inside && row < n; row +=", "tile.inside && row <= n; row +=", "out of bounds"),
    ("threadIdx.x < lanes && tile.inside;", "threadIdx.x < lanes;", "out of bounds|race"),
    ("of_warp[i][other][lane]", "of_warp[i][other + 1][lane]", "out of bounds"),
    (
        "  reduce_block<Operation>(values, lanes);\n  if (holds",
        "  if (tile.inside) reduce_block<Operation>(values, lanes);\n  if (holds",
        "divergent|deadlock",
    ),
]
# Real kernels need none of CuPy's complex header, which would take most of the compile time.
_WITHOUT_COMPLEX = "#include <cupy/complex.cuh>", "template <class T> struct complex;"


def column_maxima(code, x, index=np.int64):
    import cupy

    from cupy_on_cpu.races import checking_races

    name = "max_abs<double>"
    module = cupy.RawModule(
        code=code.replace(*_WITHOUT_COMPLEX), options=source.OPTIONS, name_expressions=[name]
    )
    maxima, null, zero = cupy.zeros(3), np.uint64(0), np.int32(0)
    space = cupy.zeros(9), cupy.zeros(1, np.uint32)
    arguments = index(200), np.int64(3), np.int32(4), x(cupy), *space, maxima, null, zero, zero
    check_arguments(module.get_function(name), arguments)
    for schedule in range(3):
        with checking_races(schedule):
            module.get_function(name)((1, 3), (source.THREADS,), arguments)
    return maxima


def counted(xp):
    return xp.arange(600.0)


def test_shipped_source_is_clean():
    assert column_maxima(source.code(), counted).tolist() == [597, 598, 599]


@pytest.mark.parametrize(("right", "wrong", "report"), BUGS)
def test_seeded_bug_is_caught(right, wrong, report):
    assert source.code().count(right) == 1
    with pytest.raises(RuntimeError, match=report):
        column_maxima(source.code().replace(right, wrong), counted)


@pytest.mark.parametrize(
    ("x", "index"),
    [
        (lambda xp: xp.zeros(600, "float32"), np.int64),
        (lambda xp: xp.zeros(1200)[::2], np.int64),
        (counted, np.int32),
    ],
)
def test_wrong_argument_is_caught(x, index):
    with pytest.raises(TypeError, match="given"):
        column_maxima(source.code(), x, index)
