"""Bringing A and b into canonical form: a set-up, and one block with a column for each system."""

import math
from typing import Any

import numpy as np

from gpucg.backends.base import dtype_of
from gpucg.backends.choice import backend_of
from gpucg.backends.host import HOST
from gpucg.linear.options import SolveOptions, default_maxiter, default_rtol
from gpucg.linear.setup_cache import SetupCache
from gpucg.linear.system.layout import Layout
from gpucg.linear.system.problem import Problem
from gpucg.operators.placement import as_dense


def prepare(
    setups: SetupCache, b: Any, x0: Any, options: SolveOptions, name: str = "b", function: str = "solve"
) -> Problem:
    """Errors call b by that `name`."""
    comm = setups.comm
    b_home = backend_of(b)
    x0_home = None if x0 is None else backend_of(x0)
    with comm.collective_errors():
        options = options.validated(comm.distributed)
        b = as_dense(name, b, function)
        if x0 is not None:
            x0 = as_dense("x0", x0)
        if b.ndim == 0:
            raise ValueError(f"{name} is a scalar; pass a vector (n,) or a block (n, k).")
        shape = () if setups.made else tuple(getattr(setups.A, "shape", ()))
        if len(shape) >= 2 and shape[-1] == shape[-2]:  # Refuse a wrong shape before a long set-up.
            Layout(shape[-1], shape[:-2], tuple(b.shape), HOST, name)

    columns = math.prod(b.shape[:-2] + b.shape[-1:]) if b.ndim > 1 else 1
    setup = setups.get(b, columns)

    with comm.collective_errors():
        setup.placement.admit(name, b_home)
        setup.placement.admit("x0", x0_home)
        layout = Layout(setup.A.rows, setup.A.batch_shape, tuple(b.shape), b_home or setup.origin, name)
        dtype = np.promote_types(setup.dtype, dtype_of(b, name))
        if x0 is not None:
            dtype = np.promote_types(dtype, dtype_of(x0, "x0"))
        layout.home.require_dtype(dtype)
        setup.backend.require_dtype(dtype)
        b = layout.fold(name, b)
        if x0 is not None:
            x0 = layout.fold("x0", x0)
        compiling = setups.compiling(setup, layout.columns, dtype)

    rtol = default_rtol(dtype) if options.rtol is None else options.rtol
    maxiter = default_maxiter(options.maxiter, setup.size)
    comm.require_same(
        columns=layout.systems_shape,
        dtype=dtype,
        x0=x0 is None,
        callback=not options.callback,
        method=options.method,
        rtol=rtol,
        atol=options.atol,
        maxiter=maxiter,
    )
    return Problem(setup, compiling, layout, b, x0, dtype, options.method, rtol, options.atol, maxiter)
