"""Records the signatures and pickles of the gpucg that Python imports, for `test_released.py`.

PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/data/record_release.py FOLDER
"""

import inspect
import pickle
import sys
from pathlib import Path

import numpy as np

import gpucg


def public_callables():
    for name in gpucg.__all__:
        value = getattr(gpucg, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{member}", getattr(value, member)) for member in value.__all__)
        elif name not in ("Status", "ConvergenceWarning"):
            yield name, value
    for kind in (gpucg.Solver, gpucg.SolveResult, gpucg.MinimizeResult):
        for name, method in inspect.getmembers(kind, inspect.isfunction):
            if not name.startswith("_"):
                yield f"{kind.__name__}.{name}", method


def without_annotations(function):
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([each.replace(annotation=each.empty) for each in parameters])


def solvers():
    A = gpucg.gallery.poisson((6, 6))
    kinds = gpucg.preconditioners
    chosen = {
        "jacobi": kinds.Jacobi(),
        "block-jacobi": kinds.BlockJacobi(size=3),
        "chebyshev": kinds.Chebyshev(degree=2),
        "fsai": kinds.FSAI(power=1),
        "amg": kinds.AMG(near_nullspace=np.ones((36, 1)), coarsening="aggregation"),
        "nystrom": kinds.Nystrom(rank=4),
    }
    if hasattr(kinds, "Cholesky"):
        chosen["cholesky"] = kinds.Cholesky(ordering="nested-dissection")
    found = {name: gpucg.Solver(A, M=M) for name, M in chosen.items()}
    found["default"] = gpucg.Solver(A)
    found["dense"] = gpucg.Solver(A.toarray(), M=np.eye(36), precision="mixed", kernels="portable")
    found["updated"] = gpucg.Solver(3 * A)
    found["updated"].update(A)
    found["stack"] = gpucg.Solver(gpucg.SparseStack(A, np.outer([1.0, 2.0], A.data)))
    found["singular"] = gpucg.Solver(np.array([[1.0, -1], [-1, 1]]), nullspace=np.ones(2))
    if "recycle" in inspect.signature(gpucg.Solver).parameters:
        found["recycling"] = gpucg.Solver(A, M="jacobi", recycle=3)
        found["recycling"].solve(np.ones(36))
    return found


def objects():
    A, b = np.array([[2.0, 1], [1, 3]]), np.array([3.0, 4])
    states = []
    solved = gpucg.solve(A, b, history=True, callback=states.append)

    def fun(x):
        return (x - 3) @ (x - 3), 2 * (x - 3)

    minimised = gpucg.minimize(fun, [0.0, 1.0], jac=True, history=True, callback=states.append)
    try:
        gpucg.solve(A, b, maxiter=1, on_failure="raise")
    except gpucg.ConvergenceError as raised:
        error = raised
    settings = [getattr(gpucg.preconditioners, name)() for name in gpucg.preconditioners.__all__]
    settings += [getattr(gpucg.line_search, name)() for name in gpucg.line_search.__all__]
    return {
        "solve": solved,
        "minimize": minimised,
        "error": error,
        "states": [states[0], states[-1]],
        "settings": settings,
        "solvers": solvers(),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    lines = [f"{name}{without_annotations(value)}\n" for name, value in public_callables()]
    (folder / "signatures.txt").write_text("".join(lines))
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects()))
