"""Tests of the stand-in GPU itself, and what they share."""

import contextlib
import io
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import cupy
import numpy as np

random = np.random.default_rng(0)


def module(name: str) -> Any:
    return cupy.RawModule(code=Path(__file__).with_name(name).read_text())


def same(found: Any, expected: Any, tolerance: float = 1e-11) -> None:
    found, expected = (value.toarray() if hasattr(value, "toarray") else value for value in (found, expected))
    assert np.shape(found) == np.shape(expected), f"shape {np.shape(found)}, not {np.shape(expected)}"
    np.testing.assert_allclose(cupy.asnumpy(found), expected, rtol=tolerance, atol=tolerance)


def agree(function: Callable[..., Any], *arrays: Any, tolerance: float = 1e-11) -> None:
    """Calls `function(xp, *arrays)` with CuPy and with NumPy. It gives an array or a tuple of them."""
    found, expected = function(cupy, *map(cupy.asarray, arrays)), function(np, *map(np.array, arrays))
    for pair in zip(found, expected, strict=True) if isinstance(expected, tuple) else [(found, expected)]:
        same(*pair, tolerance=tolerance)


@contextlib.contextmanager
def refused(pattern: str) -> Iterator[None]:
    """The block must raise an error with this in its message."""
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            yield
    except Exception as error:
        if not re.search(pattern, str(error)):
            raise
    else:
        raise AssertionError(f"nothing was raised in place of {pattern!r}")
