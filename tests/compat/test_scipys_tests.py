"""SciPy's installed tests, pointed at `gpucg.compat`. Each that fails is a difference in docs/scipy.md."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MODULES = ["scipy.sparse.linalg._isolve.tests.test_iterative", "scipy.optimize.tests.test_optimize"]
OTHER_COUNT = r"AssertionError: assert self\.funccalls(\.c)? [=<]="
OTHER_MESSAGE = r"AssertionError: with \S*raises\(ValueError, match="
NO_ERROR = r"Failed: with pytest\.raises\(ValueError"
# A test is excused only if it fails in this way, and so only after all its earlier checks have passed.
EXCUSED = {
    "test_all_bounds_equal": r"AssertionError: assert res\.nfev == 1",
    "test_bfgs": OTHER_COUNT,
    "test_bfgs_c1": r"AssertionError: assert res_c1_small\.nfev >",
    "test_bfgs_hess_inv0_neg": NO_ERROR,
    "test_bfgs_hess_inv0_semipos": NO_ERROR,
    "test_bfgs_infinite": r"AssertionError: assert not np\.isfinite",
    "test_bfgs_nan_return": r"AssertionError: assert np\.isnan\(result\['fun'\]\)",
    "test_cg": OTHER_COUNT,
    "test_equal_bounds": r"AssertionError: assert_allclose\(res\.jac\[i_eb\]",
    "test_initial_step_scaling": r"AssertionError: assert res\.nit <= 3",
    "test_invalid_atol": NO_ERROR,
    "test_invalid_c1_c2": OTHER_MESSAGE,
    "test_l_bfgs_b_maxiter": r"AssertionError: assert_equal\(res\.message",
    "test_minimize_invalid_bounds": OTHER_MESSAGE,
    "test_minimize_l_bfgs_maxls": r"AssertionError: assert not sol\.success",
    "test_ncg": OTHER_COUNT,
    "test_ncg_hess": OTHER_COUNT,
    "test_ncg_hessp": OTHER_COUNT,
    "test_ndim_error": OTHER_MESSAGE,
    "test_obj_func_returns_scalar": OTHER_MESSAGE,
}


def test_the_manual_lists_the_excused_tests():
    assert set(re.findall(r"`(test_\w+)`", (ROOT / "docs/scipy.md").read_text())) == EXCUSED.keys()


@pytest.mark.slow
def test_each_failure_is_a_documented_difference(tmp_path):
    options = ["-m", "not slow", "-p", "tests.compat.scipy_plugin", "-p", "no:cacheprovider", "--tb=no"]
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PYTEST_")}
    environment |= {"PYTHONPATH": str(ROOT), "SCIPY_REPORT": str(tmp_path / "report.json")}
    command = [sys.executable, "-m", "pytest", *options, "--pyargs", *MODULES]
    subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["passed"] > 1000
    assert report["bounded_default_calls"] > 0
    assert "test_invalid_atol" in dict(report["failures"])  # So the plugin did its work.
    for name, reason in report["failures"]:
        assert name in EXCUSED, reason
        assert re.match(EXCUSED[name], reason), name
