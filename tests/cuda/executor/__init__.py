"""Runs CUDA source on the CPU, on NumPy arrays, optionally under race and bounds checks."""

import ctypes
import fcntl
import hashlib
import importlib.metadata
import os
import struct
import subprocess
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
_COMPILER = [
    os.environ.get("CXX", "g++"),
    "-std=c++17",
    "-fPIC",
    "-U_FORTIFY_SOURCE",
    "-fno-gnu-unique",
    "-w",
]
_CHECKS = ["-fsanitize=thread,bounds", "--param=tsan-instrument-func-entry-exit=0"]
_BUILDS = Path(tempfile.gettempdir(), f"gpucg-executor-{os.getuid()}")


class KernelFault(RuntimeError):
    pass


def cupy_include_flags():
    distribution = importlib.metadata.packages_distributions()["cupy"][0]
    include = Path(importlib.metadata.distribution(distribution).locate_file("cupy/_core/include"))
    return [f"-I{include}", *(f"-I{include}/cupy/_cccl/{part}" for part in ("cub", "thrust", "libcudacxx"))]


def _compiled(source, flags):
    """The object file for `source`. It is kept by content, and built once among parallel test runs."""
    headers = "".join(path.read_text() for path in sorted(HERE.glob("*.h")))
    target = _BUILDS / (hashlib.sha256(repr((source, headers, flags)).encode()).hexdigest()[:24] + ".o")
    return _build(target, [*flags, f"-I{HERE}", "-c", "-x", "c++", "-"], source)


def _build(target, arguments, source=None):
    _BUILDS.mkdir(mode=0o700, exist_ok=True)
    with open(f"{target}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.exists():
            subprocess.run(
                [*_COMPILER, *arguments, "-o", f"{target}.new"], input=source, text=True, check=True
            )
            os.replace(f"{target}.new", target)
    return target


class Module:
    def __init__(self, code, names, checked):
        self.names, self.checked = list(names), checked
        exports = "".join(f"\nEXPORT_KERNEL({number}, {name})" for number, name in enumerate(self.names))
        flags = ["-O1", *cupy_include_flags(), *(_CHECKS if checked else [])]
        objects = [_compiled(f'#include "cuda_on_cpu.h"\n{code}{exports}', flags)]
        objects += [_compiled((HERE / name).read_text(), ["-O2"]) for name in ("fibers.cpp", "checker.cpp")]
        target = _BUILDS / ("".join(path.stem for path in objects) + ".so")
        # PyDLL keeps the interpreter lock, which is what guards the executor's global state.
        self.library = ctypes.PyDLL(str(_build(target, ["-shared", *objects, "-Wl,-z,defs,-Bsymbolic"])))
        self.library.launch.restype = ctypes.c_char_p
        self.library.launch.argtypes = [ctypes.c_void_p, ctypes.c_char_p, *[ctypes.c_uint] * 4]
        self.library.watch_argument.argtypes = [ctypes.c_void_p, ctypes.c_size_t]

    def function(self, name):
        number = self.names.index(name)
        body, describe = self.library[f"body_{number}"], self.library[f"signature_{number}"]
        describe.restype = ctypes.c_char_p
        parameters = describe().decode().split()

        def run(grid, block, arguments, schedule=0):
            if len(arguments) != len(parameters):
                raise TypeError(f"{name} takes {len(parameters)} arguments, not {len(arguments)}")
            words = b"".join(_word(name, *pair) for pair in zip(arguments, parameters, strict=True))
            if self.checked:
                self.library.begin_watching()
                for argument in arguments:
                    if isinstance(argument, np.ndarray):
                        self.library.watch_argument(argument.ctypes.data, argument.nbytes)
            if fault := self.library.launch(body, words, grid[0], (*grid, 1)[1], block[0], schedule):
                raise KernelFault(f"{name}: {fault.decode()}")

        return run


def _word(name, argument, parameter):
    """CuPy checks none of this: on a device, a wrong type or stride silently corrupts the result."""
    if parameter.startswith("*") and isinstance(argument, np.uint64) and argument == 0:
        return bytes(8)
    is_array = isinstance(argument, np.ndarray)
    found = "*" * is_array + argument.dtype.str[1:] if hasattr(argument, "dtype") else type(argument).__name__
    if found != parameter:
        raise TypeError(f"{name} takes {parameter} where it was given {found}")
    if not is_array:
        return argument.tobytes().ljust(8, b"\0")
    if not argument.flags.c_contiguous:
        raise TypeError(f"{name} was given an array that is not C-contiguous")
    return struct.pack("Q", argument.ctypes.data)
