"""SciPy's installed tests, pointed at `gpucg.compat`. Each that fails is a difference in docs/scipy.md."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MODULES = ["scipy.sparse.linalg._isolve.tests.test_iterative", "scipy.optimize.tests.test_optimize"]


@pytest.mark.slow
def test_each_failure_is_a_documented_difference(tmp_path):
    options = [
        "-q",
        "-rf",
        "--tb=no",
        "-m",
        "not slow",
        "-p",
        "tests.compat.scipy_plugin",
        "-p",
        "no:cacheprovider",
    ]
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PYTEST_")}
    command = [sys.executable, "-m", "pytest", *options, "--pyargs", *MODULES]
    output = subprocess.run(
        command, cwd=tmp_path, env=environment | {"PYTHONPATH": str(ROOT)}, capture_output=True, text=True
    ).stdout
    failed = set(re.findall(r"^FAILED \S*::(test_\w+)", output, re.MULTILINE))
    assert int(re.search(r"(\d+) passed", output)[1]) > 1000
    assert "test_invalid_atol" in failed  # So the plugin did its work.
    assert failed <= set(re.findall(r"`(test_\w+)`", (ROOT / "docs/scipy.md").read_text()))
