"""The places that the suites run in. Tests give and get NumPy arrays; a place moves them there and back."""

import contextlib
import dataclasses
import importlib
import importlib.util
import os

import array_api_strict
import numpy as np
import pytest
import scipy.sparse

import gpucg
from gpucg.backends.choice import backend_of
from gpucg.kernels.portable.kernels import PortableKernels
from gpucg.kernels.select import kernels_for
from tests.support import gpu, launches


def missing(reason):
    """Skip, except in CI, where a missing piece must not pass unnoticed."""
    if os.environ.get("GPUCG_TEST_EVERYTHING"):
        pytest.fail(reason)
    pytest.skip(reason, allow_module_level=True)


def optional(name):
    if importlib.util.find_spec(name) is None:
        missing(f"{name} is not installed")
    return importlib.import_module(name)


def require_gpu():
    if not (gpu.is_real() or gpu.is_standin()):
        missing("the GPU tests need a device, or x86-64 Linux and the CuPy wheel")


def require_standin():
    if gpu.is_real():
        pytest.skip("only the stand-in counts and looks for races; set GPUCG_TEST_STANDIN=1")
    require_gpu()


def checking_races(place, schedule=0):
    if place.name != "gpu" or gpu.is_real():
        return contextlib.nullcontext()
    return importlib.import_module("cupy_on_cpu.races").checking_races(schedule)


@dataclasses.dataclass
class Place:
    name: str
    backend: object
    kernels: str
    launched: set = dataclasses.field(default_factory=set)  # The names of the CUDA kernels that ran.

    @property
    def xp(self):
        return self.backend.xp

    def put(self, value):
        if scipy.sparse.issparse(value):
            return self.backend.asarray(value.toarray() if self.name == "strict" else value)
        return self.backend.asarray(value) if isinstance(value, np.ndarray) else value

    def get(self, array):
        assert backend_of(array) == self.backend
        return self.backend.to_numpy(array)

    def solve(self, A, b, M=None, on_failure="ignore", **options):
        options = {key: self.put(value) for key, value in {**options, "M": M}.items()}
        result = gpucg.solve(
            self.put(A), self.put(np.asarray(b)), kernels=self.kernels, on_failure=on_failure, **options
        )
        assert result.backend.endswith(self.kernels)
        return dataclasses.replace(result, x=self.get(result.x))

    def minimize(self, fun, x0, on_failure="ignore", **options):
        result = gpucg.minimize(fun, self.put(np.asarray(x0)), on_failure=on_failure, **options)
        assert result.backend.endswith(self.kernels)
        return dataclasses.replace(result, x=self.get(result.x), grad=self.get(result.grad))


@contextlib.contextmanager
def opened(name):
    if name in ("portable", "numpy", "tuned"):
        kernels = "tuned" if name == "tuned" else "portable"
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("GPUCG_KERNELS", kernels)  # minimize has no argument for it.
            if name == "portable":
                patch.setattr("gpucg.kernels.select.NumpyKernels", PortableKernels)
            yield Place(name, gpucg.get_backend("cpu"), kernels)
    elif name == "strict":
        sample = array_api_strict.zeros(1, device=array_api_strict.Device("device1"))
        yield Place(name, backend_of(sample), "portable")
    else:
        require_gpu()
        backend = gpucg.get_backend("cuda")
        kernels_for(backend, "tuned")  # Its self-test must not count as a test's launches.
        with pytest.MonkeyPatch.context() as patch:
            patch.delenv("GPUCG_DEVICE", raising=False)
            yield Place(name, backend, "tuned", launches.watch(patch))
