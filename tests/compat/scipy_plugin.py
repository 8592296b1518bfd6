"""A pytest plugin that points SciPy's own installed tests at `gpucg.compat`."""

import functools

import scipy.optimize
import scipy.sparse.linalg
import scipy.sparse.linalg._isolve

import gpucg.compat

METHODS = ("cg", "bfgs", "l-bfgs-b", "newton-cg")
_scipy_minimize = scipy.optimize.minimize


@functools.wraps(_scipy_minimize)
def minimize(fun, x0, args=(), method=None, *more, **options):
    is_ours = method is None or str(method).lower() in METHODS
    limited = options.get("constraints") or (
        options.get("bounds") is not None and str(method).lower() != "l-bfgs-b"
    )
    if not is_ours or limited:
        return _scipy_minimize(fun, x0, args, method, *more, **options)
    return gpucg.compat.minimize(fun, x0, args, method or "bfgs", *more, **options)


scipy.optimize.minimize = minimize
scipy.sparse.linalg.cg = scipy.sparse.linalg._isolve.cg = gpucg.compat.cg
