"""How often the portable path brings anything from a device to the host."""

import array_api_strict
import numpy as np
import pytest

import gpucg
from gpucg.kernels.protocol.minimization import Evaluation
from tests.support import places
from tests.support.problems import noise, rosenbrock, tridiagonal


@pytest.fixture
def reads(place, monkeypatch):
    """The size of each read."""
    sizes, kind = [], type(array_api_strict.zeros(1))
    if place.name == "gpu":
        places.require_standin()
        from cupy_on_cpu import counters

        def tally(counts, name, value):
            if name == "bytes_to_host":
                sizes.append((value - counts.bytes_to_host) / 8)
            vars(counts)[name] = value

        monkeypatch.setattr(counters.Counts, "__setattr__", tally, raising=False)
        return sizes
    for name in ("__bool__", "__float__", "__int__", "__index__", "__complex__", "__dlpack__", "to_device"):
        original = getattr(kind, name)

        def counting(array, *arguments, original=original, **options):
            if array.device == place.backend.device:
                sizes.append(array.size)
            return original(array, *arguments, **options)

        monkeypatch.setattr(kind, name, counting)
    return sizes


pytestmark = pytest.mark.parametrize("place", ["strict", "gpu"], indirect=True)


@pytest.mark.parametrize("method", ["cg", "pipelined", "block"])
def test_solve_reads_at_most_once_in_four_iterations(place, reads, method):
    A, b = place.put(tridiagonal(300).toarray()), place.put(noise((300, 2)))
    result = gpucg.solve(
        A, b, M="jacobi", method=method, kernels="portable", maxiter=120, on_failure="ignore"
    )
    assert result.iterations.min() == 120
    assert 0 < len(reads) <= 120 / 4
    assert max(reads) <= 20


@pytest.mark.parametrize("method", ["cg", "lbfgs", "bfgs", "sr1", "newton"])
def test_minimize_reads_one_small_array_per_evaluation(place, reads, method):
    M = place.put(np.eye(50)) if method in ("cg", "lbfgs") else None
    x0, counts = place.put(np.full(50, 0.5)), []
    for maxiter in (1, 1, 6):  # The first run may include a self-test.
        reads.clear()
        result = gpucg.minimize(
            rosenbrock(place.xp), x0, jac=True, method=method, M=M, maxiter=maxiter, on_failure="ignore"
        )
        counts.append((len(reads), result.evaluations))
    more_reads, more_evaluations = np.subtract(counts[2], counts[1])
    assert 0 < more_reads <= more_evaluations
    assert max(reads) <= len(Evaluation._fields) < 50
