"""A pytest plugin that points SciPy's own installed tests at `gpucg.compat`."""

import functools
import inspect
import json
import os

import pytest
import scipy.optimize
import scipy.sparse.linalg
import scipy.sparse.linalg._isolve

import gpucg.compat

METHODS = ("cg", "bfgs", "l-bfgs-b", "newton-cg")
_scipy_minimize = scipy.optimize.minimize
_report = {"passed": 0, "failures": [], "bounded_default_calls": 0}


@functools.wraps(_scipy_minimize)
def minimize(*positional, **named):
    call = inspect.signature(_scipy_minimize).bind(*positional, **named).arguments
    is_bounded = call.get("bounds") is not None
    default = "l-bfgs-b" if is_bounded else "bfgs"
    method = str(call.get("method") or default).lower()
    ours = ("l-bfgs-b",) if is_bounded else METHODS
    if method not in ours or call.get("constraints"):
        return _scipy_minimize(**call)
    if is_bounded and not call.get("method"):
        _report["bounded_default_calls"] += 1
    return gpucg.compat.minimize(**call | {"method": method})


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A failure's reason is its exception, with the last statement that SciPy's test file reached."""
    report = yield
    if report.failed:
        frames = [frame for frame in call.excinfo.traceback if frame.path == item.path]
        statement = " ".join(str(frames[-1].statement).split())
        _report["failures"].append([item.originalname, f"{call.excinfo.typename}: {statement}"])
    elif report.passed and call.when == "call":
        _report["passed"] += 1
    return report


def pytest_sessionfinish():
    with open(os.environ["SCIPY_REPORT"], "w") as file:
        json.dump(_report, file)


scipy.optimize.minimize = minimize
scipy.sparse.linalg.cg = scipy.sparse.linalg._isolve.cg = gpucg.compat.cg
