"""What the tests and the docstring examples share."""

from pathlib import Path

import pytest

from tests.support import gpu

gpu.provide()

# Docstring examples are tests. A module without one is not imported, as it may need an optional library.
collect_ignore = [
    str(module)
    for module in (Path(__file__).parent / "gpucg").rglob("*.py")
    if ">>>" not in module.read_text(encoding="utf-8")
]
collect_ignore.append("tests/support/standin")
if not gpu.is_standin():
    collect_ignore.append("tests/support/selftests")


@pytest.fixture(autouse=True)
def _auto_means_cpu(monkeypatch):
    """Only the tests that ask for a GPU get one."""
    monkeypatch.setenv("GPUCG_DEVICE", "cpu")
    monkeypatch.delenv("GPUCG_KERNELS", raising=False)
