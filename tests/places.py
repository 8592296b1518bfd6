"""The places that the suites run in. Tests give and get NumPy arrays; a place moves them there and back."""

import contextlib
import dataclasses
import importlib
import importlib.util
import os
import sys

import array_api_strict
import numpy as np
import pytest
import scipy.sparse

import gpucg
from gpucg.backends.choice import backend_of


def missing(reason):
    """Skip, except in CI, where a missing piece must not pass unnoticed."""
    if os.environ.get("GPUCG_TEST_EVERYTHING"):
        pytest.fail(reason)
    pytest.skip(reason, allow_module_level=True)


def optional(name):
    if importlib.util.find_spec(name) is None:
        missing(f"{name} is not installed")
    return importlib.import_module(name)


def require_cupy_wheel():
    if sys.platform != "linux" or ("cupy" not in sys.modules and importlib.util.find_spec("cupy") is None):
        missing("the CUDA checks need Linux and the CuPy wheel")


@dataclasses.dataclass
class Place:
    name: str
    backend: object
    kernels: str
    machine: object = None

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
        return dataclasses.replace(result, x=self.get(result.x))

    def minimize(self, fun, x0, on_failure="ignore", **options):
        result = gpucg.minimize(fun, self.put(np.asarray(x0)), on_failure=on_failure, **options)
        return dataclasses.replace(result, x=self.get(result.x), grad=self.get(result.grad))


@contextlib.contextmanager
def opened(name):
    if name in ("portable", "tuned"):
        with pytest.MonkeyPatch.context() as patch:
            if name == "tuned":  # minimize has no kernels argument.
                patch.setattr("gpucg.backends.host.TUNED_FROM", 0)
            yield Place(name, gpucg.get_backend("cpu"), name)
    elif name == "tiny":
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("gpucg.backends.host.TUNED_FROM", np.inf)
            yield Place(name, gpucg.get_backend("cpu"), "auto")
    elif name == "strict":
        sample = array_api_strict.zeros(1, device=array_api_strict.Device("device1"))
        yield Place(name, backend_of(sample), "portable")
    elif name == "gpu":
        try:
            backend = gpucg.get_backend("cuda")
        except RuntimeError:
            pytest.skip("there is no GPU")
        yield Place(name, backend, "tuned")
    else:
        require_cupy_wheel()
        from tests.cuda import double

        with double.installed() as machine:
            backend = gpucg.get_backend("cuda")
            assert backend.self_test() is None
            machine.reset()
            yield Place(name, backend, "tuned", machine)
