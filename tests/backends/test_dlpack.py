"""Another library's GPU arrays reach the fused kernels through DLPack, and never the host."""

import types

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucg
from gpucg.backends.choice import cuda_backend_of
from tests.support.problems import definite, noise


@pytest.fixture
def foreign(cuda):
    """Wraps CuPy's arrays so that DLPack is the only way to their memory."""
    cupy, xp = cuda.backend.cupy, types.ModuleType("foreign")

    class Array:
        device = "gpu"

        def __init__(self, array):
            self._array, self.shape, self.ndim, self.dtype = array, array.shape, array.ndim, array.dtype
            self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__

        def __array_namespace__(self):
            return xp

        def __getitem__(self, index):
            return Array(self._array[index])

    xp.from_dlpack = lambda array: Array(cupy.from_dlpack(array))
    xp.asarray = lambda array, device: array
    xp.reshape = lambda array, shape: Array(array._array.reshape(shape))
    xp.__array_namespace_info__ = lambda: types.SimpleNamespace(dtypes=lambda **_: {"float64": np.float64})
    return Array


@pytest.mark.parametrize("form", ["matrix", "function"])
def test_solve(cuda, counting, foreign, form):
    A, b = definite(600, condition=3), noise(600)
    on_device, given = cuda.put(A), foreign(cuda.put(b))
    operator = foreign(on_device) if form == "matrix" else lambda V: foreign(on_device @ V._array)
    with counting() as counts:
        result = gpucg.solve(operator, given, check=False, rtol=1e-6)
    assert (result.backend, type(result.x)) == ("cuda/tuned", foreign)
    assert counts.bytes_to_host < b.nbytes / 2
    assert_allclose(A @ cuda.get(result.x._array), b, atol=1e-4)
    assert cuda.backend.asarray(given).data.ptr == given._array.data.ptr


def test_minimize(cuda, foreign):
    def fun(x):
        return foreign(((x._array - 1) ** 2).sum()), foreign(2 * (x._array - 1))

    result = gpucg.minimize(fun, foreign(cuda.put(np.zeros(5))), jac=True)
    assert "take_step<double>" in cuda.launched
    assert_allclose(cuda.get(result.x._array), 1)


def test_work_goes_to_the_other_librarys_stream(cuda):
    cupy = cuda.backend.cupy
    with cuda_backend_of(cuda.backend).on_stream(theirs := cupy.cuda.Stream(non_blocking=True)):
        assert cupy.cuda.get_current_stream().ptr == theirs.ptr != 0
    assert cupy.cuda.get_current_stream().ptr == 0
