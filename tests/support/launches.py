"""Checks the arguments of gpucg's CUDA launches. CuPy lets a wrong type or stride corrupt silently."""

import ctypes
import functools
import re
from collections import ChainMap

import numpy as np

from gpucg.kernels.cuda.kernels import CudaKernels

_DTYPES = {
    "bool": "?",
    "signed char": "i1",
    "int": "i4",
    "long long": "i8",
    "unsigned int": "u4",
    "float": "f4",
    "double": "f8",
    "complex<float>": "c8",
    "complex<double>": "c16",
}


@functools.cache
def parameters(symbol):
    """The dtype of each parameter of a C++ kernel, and whether it is a pointer."""
    demangle = ctypes.CDLL("libstdc++.so.6")["__cxa_demangle"]
    demangle.restype = ctypes.c_char_p
    text = demangle(symbol.encode(), None, None, None).decode()
    text = re.sub(r"\w+::(?=\w+::|complex)| const| volatile| restrict", "", text[text.index("(") + 1 : -1])
    listed = re.sub(r"RealOf<(?:complex<)?(\w+)>? ?>::type", r"\1", text).split(", ")
    return [(np.dtype(_DTYPES[kind.rstrip("*")]), kind.endswith("*")) for kind in listed]


def check_arguments(kernel, arguments):
    expected = parameters(kernel.name)
    if len(arguments) != len(expected):
        raise TypeError(f"The kernel takes {len(expected)} arguments, but was given {len(arguments)}.")
    for position, (value, (dtype, is_pointer)) in enumerate(zip(arguments, expected, strict=True)):
        if is_pointer and isinstance(value, np.uint64) and value == 0:
            continue
        is_array = hasattr(value, "__cuda_array_interface__")
        if (getattr(value, "dtype", None), is_array) != (dtype, is_pointer) or not value.flags.c_contiguous:
            raise TypeError(f"Argument {position} is {dtype}{'*' * is_pointer}, but was given {value!r:.60}.")


def watch(patch):
    """Check each launch from now on. Gives the set that collects the kernels' names."""
    names, start = set(), CudaKernels.__init__

    def checked(name, kernel):
        def launch(grid, block, arguments, **options):
            names.add(name)
            check_arguments(kernel, arguments)
            kernel(grid, block, arguments, **options)

        return launch

    class Checked:
        def __init__(self, functions):
            self.functions = functions

        def __getitem__(self, name):
            return checked(name, self.functions[name])

    def start_checked(kernels, backend, functions):
        is_self_test = isinstance(functions, ChainMap)
        start(kernels, backend, functions if is_self_test else Checked(functions))

    patch.setattr(CudaKernels, "__init__", start_checked)
    return names
