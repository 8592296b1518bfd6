"""A test double of CuPy. Its arrays live in NumPy, and its RawModule runs the real source on the CPU.

It offers only names that the real CuPy has, and checks calls against the real signatures. The real
array-api-compat runs on top of it.
"""

import contextlib
import functools
import importlib
import sys
import types
import warnings

import array_api_compat
import numpy as np
import pytest

from tests.cuda import executor
from tests.cuda.double import arrays, device
from tests.cuda.double.device import MACHINE
from tests.cuda.double.signatures import check_class, checked

DEVICES, PROCESSORS = 2, 1
_HOST_FUNCTIONS = {"finfo", "iinfo", "issubdtype", "result_type", "can_cast", "broadcast_shapes", "isdtype"}
_compile = functools.cache(executor.Module)


class RawModule:
    def __init__(self, code, options, name_expressions):
        _real().RawModule(code=code, options=options, name_expressions=name_expressions)
        self._code, self._names = MACHINE.edit_source(code), tuple(name_expressions)

    def get_function(self, name):
        _compile(self._code, self._names, False)
        variant = functools.cache(
            lambda is_checked: _compile(self._code, self._names, is_checked).function(name)
        )
        return RawKernel(name, variant)


class RawKernel:
    def __init__(self, name, variant):
        self.name, self._variant = name, variant

    def __call__(self, grid, block, args):
        inputs = []
        values = arrays.unwrap(tuple(args), inputs)
        if any(array.device != device.Device() for array in inputs):
            raise ValueError(f"{self.name} was launched on another device than its arguments are on")
        # Like a real graph, a recorded launch keeps no array alive: using a freed one is an error.
        owners = [arrays.weakref.ref(_owner(array)) for array in inputs]

        def launch():
            if any(owner() is None for owner in owners):
                raise RuntimeError(f"a graph ran {self.name} on freed memory")
            MACHINE.count("launches")
            MACHINE.kernels_run.add(self.name)
            self._variant(MACHINE.checked)(grid, block, values, MACHINE.schedule)

        if MACHINE.stream.captured is None:
            launch()
        else:
            MACHINE.stream.captured.append(launch)


def _owner(array):
    return array if array.base is None else _owner(array.base)


@functools.cache
def _real():
    with warnings.catch_warnings(action="ignore"):
        importlib.import_module("cupyx.scipy.sparse")
        return importlib.import_module("cupy")


def _module(name, real, members):
    module = types.ModuleType(name)
    for key, member in members.items():
        counterpart = getattr(real, key)
        setattr(
            module, key, checked(member, counterpart) if isinstance(member, types.FunctionType) else member
        )
    return module


def _mirror(real, numpy_module):
    """NumPy's version of each name that CuPy has too."""
    members = {}
    for name in dir(real):
        if not name.startswith("_") and name in vars(numpy_module):
            value = getattr(numpy_module, name)
            plain = not callable(value) or isinstance(value, type) or name in _HOST_FUNCTIONS
            if not isinstance(value, types.ModuleType):
                members[name] = value if plain else arrays.on_device(value)
    return members


@functools.cache
def _modules():
    real = _real()
    real_sparse = sys.modules["cupyx.scipy.sparse"]
    for name in ("Device", "Stream", "MemoryPool"):
        check_class(getattr(device, name), getattr(real.cuda, name), constructor=name != "MemoryPool")
    check_class(device.Graph, real.cuda.Graph, constructor=False)
    check_class(arrays.ndarray, real.ndarray, constructor=False)
    check_class(arrays.csr_matrix, real_sparse.csr_matrix)
    check_class(RawModule, real.RawModule)
    RawKernel.__call__ = checked(RawKernel.__call__, real.RawKernel.__call__)
    runtime = {
        "getDeviceCount": lambda: DEVICES,
        "getDeviceProperties": lambda number: {"name": b"Test double", "multiProcessorCount": PROCESSORS},
        "memGetInfo": lambda: (MACHINE.capacity - MACHINE.used, MACHINE.capacity),
    }
    cuda = {
        "Device": device.Device,
        "Stream": device.Stream,
        "get_current_stream": lambda: MACHINE.stream,
        "runtime": _module("cupy.cuda.runtime", real.cuda.runtime, runtime),
        "device": _module("cupy.cuda.device", real.cuda.device, {"Device": device.Device}),
    }
    top = _mirror(real, np) | {
        "ndarray": arrays.ndarray,
        "asarray": arrays.upload,
        "array": lambda value, copy=True, **options: arrays.upload(value, copy=copy, **options),
        "RawModule": RawModule,
        "get_default_memory_pool": lambda: device.MemoryPool(),
        "cuda": _module("cupy.cuda", real.cuda, cuda),
        "linalg": _module("cupy.linalg", real.linalg, _mirror(real.linalg, np.linalg)),
        "fft": _module("cupy.fft", real.fft, _mirror(real.fft, np.fft)),
        "__version__": real.__version__,
    }
    cupy = _module("cupy", real, top)
    sparse = {"csr_matrix": arrays.csr_matrix, "issparse": lambda value: isinstance(value, arrays.csr_matrix)}
    parts = cupy, cupy.cuda, cupy.cuda.device, cupy.linalg, cupy.fft
    modules = {
        module.__name__: module for module in (*parts, _module("cupyx.scipy.sparse", real_sparse, sparse))
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in sys.modules if name.startswith("array_api_compat.cupy")]:
            patch.delitem(sys.modules, name)
        patch.setattr(array_api_compat, "cupy", None, raising=False)
        for name, module in modules.items():
            patch.setitem(sys.modules, name, module)
        importlib.import_module("array_api_compat.cupy")
        for name in [name for name in sys.modules if name.startswith("array_api_compat.cupy")]:
            modules[name] = sys.modules.pop(name)
    return modules


@contextlib.contextmanager
def installed():
    """Stand in for CuPy, with every count at zero."""
    modules = _modules()
    with pytest.MonkeyPatch.context() as patch:
        for name, module in modules.items():
            patch.setitem(sys.modules, name, module)
        patch.setattr(array_api_compat, "cupy", modules["array_api_compat.cupy"], raising=False)
        patch.delenv("GPUCG_DEVICE", raising=False)
        MACHINE.reset()
        yield MACHINE
