"""A Solver and its preconditioner as LinearOperators, for the solvers of SciPy and of CuPy."""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.base import dtype_of
from gpucg.backends.choice import backend_of_operator, cuda_backend_of
from gpucg.backends.host import HOST
from gpucg.backends.storage import Array, Block
from gpucg.kernels import columns
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.select import retrying_portably
from gpucg.linear.options import SolveOptions
from gpucg.linear.prepare import prepare
from gpucg.linear.setup_cache import SetupCache
from gpucg.linear.system.setup import Setup
from gpucg.operators.function import is_linear_operator
from gpucg.preconditioners.candidates import Built


def linear_operator(setups: SetupCache, name: str, function: Callable[[Array], Array]) -> Any:
    """The function takes and gives what `solve` does. A stack becomes one block-diagonal matrix."""
    if setups.comm.distributed:
        raise ValueError(
            f"Solver.{name} does not work with comm, as other solvers would see only this rank's rows; "
            "call Solver.solve."
        )
    setup = _any_setup(setups, name)
    A = setup.A
    library = cuda_backend_of(setup.origin) or HOST
    size = A.matrix_count * A.rows

    def act(v: Array) -> Array:
        given = np.asarray(v) if isinstance(v, np.matrix) else v
        width = given.shape[1] if given.ndim > 1 else 1
        image = function(setup.origin.asarray(given.reshape(*A.batch_shape, A.rows, width)))
        return library.asarray(image).reshape(v.shape)

    def act_as_adjoint(v: Array) -> Array:
        setup.require_symmetric(f"Solver.{name} has no adjoint")
        return act(v)

    module = importlib.import_module(
        "scipy.sparse.linalg" if library is HOST else "cupyx.scipy.sparse.linalg"
    )
    return module.LinearOperator(
        (size, size),
        matvec=act,
        matmat=act,
        rmatvec=act_as_adjoint,
        rmatmat=act_as_adjoint,
        dtype=setup.dtype,
    )


def precondition(setups: SetupCache, v: Array) -> Array:
    return retrying_portably(lambda: _precondition(setups, v), distributed=False)


def _precondition(setups: SetupCache, v: Array) -> Array:
    problem = prepare(setups, v, None, SolveOptions(), "The operand")
    setup = problem.setup
    layout = problem.layout
    with setup.backend.activate():
        M = _unrounded_M(setup)
    if M.is_compiled:
        problem.compiling.buy()

    def apply(kernels: Kernels, block: Block) -> Block:
        if setup.nullspace:
            setup.nullspace.remove_from(kernels, block)
        if M.operator is None:
            return block
        out = kernels.zeros_like(block)
        layout.spread("M", M.operator, np.arange(block.columns)).multiply(kernels, block, out)
        if M.source is None:
            columns.ldexp(kernels, out, layout.exponents("M", M.operator))
        elif M.source.follows_scale:
            columns.ldexp(kernels, out, -layout.exponents("A", setup.A))
        if setup.nullspace:
            setup.nullspace.remove_from(kernels, out)
        return out

    return problem.mapped(apply)


def _unrounded_M(setup: Setup) -> Built:
    """One that works in single precision would be linear to only seven digits."""
    M = setup.strategy.M
    if M.source and M.operator and M.operator.is_rounded:
        return setup.candidates.get(M.source, may_round=False)
    return M


def _any_setup(setups: SetupCache, name: str) -> Setup:
    A = setups.A
    if setups.made:
        return next(iter(setups.made.values()))
    if not is_linear_operator(A):
        raise TypeError(
            f"Solver.{name} needs the size of A, which a function does not tell; solve once first, "
            "or pass A as a LinearOperator."
        )
    home = backend_of_operator(A, None) or HOST
    dtype = dtype_of(A, "A") if getattr(A, "dtype", None) is not None else np.dtype(float)
    return prepare(setups, home.cast(np.zeros(A.shape[-1]), dtype), None, SolveOptions()).setup
