"""What the tests and the docstring examples share."""

import pytest

from tests.support import gpu

gpu.provide()

# Docstring examples are tests, but these import optional libraries and have none.
collect_ignore = [
    "gpucg/autodiff/jax.py",
    "gpucg/autodiff/pytorch.py",
    "gpucg/backends/jax.py",
    "gpucg/backends/pytorch.py",
    "gpucg/__main__.py",
    "tests/support/standin",
]
if not gpu.is_standin():
    collect_ignore.append("tests/support/selftests")


@pytest.fixture(autouse=True)
def _auto_means_cpu(monkeypatch):
    """Only the tests that ask for a GPU get one."""
    monkeypatch.setenv("GPUCG_DEVICE", "cpu")
