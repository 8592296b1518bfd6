"""Solve A X = B from files."""

import argparse
import functools
import json
import math
import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import gpucg
from gpucg.linear.options import METHODS
from gpucg.preconditioners.candidates import NAMED


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "A",
        type=Path,
        help="Matrix Market, Rutherford-Boeing, .mat, .npz, .npy, PETSc's or text; may be packed",
    )
    add(
        "B",
        type=Path,
        nargs="?",
        help="the same; a column for each system (default: the b in A's file, or ones)",
    )
    add("-o", "--out", type=Path, metavar="X", help=".npy, .npz, .mtx, .mtx.gz, .csv, .tsv or .txt")
    add("--lstsq", "--least-squares", action="store_true", help="minimise |A x - b|, for an A of any shape")
    add("--damp", type=float, default=0.0, help="with --lstsq, the weight of |x|")
    add("--x0", type=Path, metavar="FILE", help="a first guess")
    add("--nullspace", type=Path, metavar="FILE", help="a basis of a semidefinite A's nullspace")
    add("-M", "--M", "--preconditioner", choices=["auto", "none", *NAMED], default="auto", type=str.lower)
    add("--method", choices=METHODS, default="cg")
    add("--rtol", type=float, help="default: 1e-8, or 1e-5 in single precision")
    add("--atol", type=float, default=0.0)
    add("--maxiter", type=int, help="default: max(10 n, 1000)")
    add("--device", default="auto", help="cpu, cuda, cuda:1 or auto (default)")
    add("--kernels", choices=["auto", "portable", "tuned"], default="auto")
    add("--precision", choices=["full", "mixed"], default="full")
    add("--no-check", dest="check", action="store_false", help="do not test A for symmetry")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, for ambiguous text: . or ,")
    add("--progress", action="store_true", help="show a progress bar")
    add("--explain", action="store_true", help="say how M was chosen, and where the time went")
    add("--json", action="store_true", help="print the report as JSON")
    add(
        "--plot",
        type=Path,
        nargs="?",
        const="convergence.png",
        metavar="IMAGE",
        help="save a convergence plot",
    )


def run(options: argparse.Namespace) -> int:
    from gpucg.io import writing

    gpucg.get_backend(options.device)
    if options.damp and not options.lstsq:
        raise ValueError("--damp needs --lstsq.")
    _check_outputs(options)
    figure = _figure(options.plot) if options.plot else None
    writer = options.out and writing.writer_for(options.out)
    A, b, notes = _system(options)
    n = A.shape[-1]
    x0, nullspace = (_vectors(path, n, options.decimal) for path in (options.x0, options.nullspace))
    like_x = (n,) if b.ndim == 1 else (*b.shape[:-2], n, b.shape[-1])
    if x0 is not None and x0.size == math.prod(like_x):
        x0 = x0.reshape(like_x)
    writer = writer and writing.writer_for(options.out, max(b.ndim, A.ndim))
    start = time.perf_counter()
    result = _solve(options, A, b, x0=x0, nullspace=nullspace, history=figure is not None)
    seconds = time.perf_counter() - start
    if writer:
        with writing.replacing(options.out) as file:
            writer(file, result.x)
    if figure:
        result.plot(figure.subplots())
        with writing.replacing(options.plot) as file:
            figure.savefig(file, format=options.plot.suffix[1:].lower(), dpi=150)
    print((_as_json if options.json else _as_text)(result, options, n, notes, seconds))
    return 0 if result.converged else 1


def _system(options: argparse.Namespace) -> tuple[Any, Any, list[str]]:
    """A and b, and what the user should know about how they were read. The first note names b."""
    from gpucg.io import reading

    contents = reading.read_system(options.A, options.decimal, square=not options.lstsq)
    A = contents.matrix
    if options.lstsq and A.ndim == 1:  # One column of a table.
        A = A[:, None]
    if options.lstsq and contents.was_mirrored:
        raise ValueError(
            f"{options.A}: its triplets hold one triangle, which is ambiguous; use Matrix Market."
        )
    if A.ndim < 2 or (A.shape[-1] != A.shape[-2] and not options.lstsq):
        raise ValueError(
            f"{options.A}: A must be square, but it has shape {A.shape}; for least squares, add --lstsq."
        )
    n = A.shape[-2]
    path = options.B or options.A
    loads = reading.read_system(path, options.decimal, n) if options.B else contents
    if loads.loads is not None:
        b = _as_columns(path, loads.loads, n)
        notes = [f"B = {loads.loads_name} in {path}"]
    elif options.B and loads.other_matrices:
        raise ValueError(
            f"{path}: it holds several matrices, and none is named b; save B in a file of its own."
        )
    else:
        b = _as_columns(path, loads.matrix, n) if options.B else np.ones(n, A.dtype)
        notes = [f"B = {options.B or 'ones'}"]
    if contents.was_mirrored:
        notes.append("A held only one triangle, which was mirrored")
    if contents.other_matrices:
        notes.append(f"A is the matrix named A, and not {' or '.join(contents.other_matrices)}")
    return A, b, notes


def _solve(options: argparse.Namespace, A: Any, b: Any, **arrays: Any) -> gpucg.SolveResult:
    names = "rtol", "atol", "maxiter", "method", "device", "check", "kernels", "precision", "progress"
    settings = {name: getattr(options, name) for name in names}
    function: Any = functools.partial(gpucg.lstsq, damp=options.damp) if options.lstsq else gpucg.solve
    try:
        return function(  # type: ignore[no-any-return]
            A, b, M=None if options.M == "none" else options.M, on_failure="ignore", **settings, **arrays
        )
    except (ValueError, TypeError) as error:
        files = {"A": options.A, "b": options.B, "x0": options.x0, "nullspace": options.nullspace}
        path = files.get(str(error).split()[0].partition("[")[0])
        cause = str(error).replace("check=False", "--no-check")
        raise ValueError(f"{path}: {cause}" if path else cause) from None


def _vectors(path: Path | None, n: int, decimal: str | None) -> Any:
    from gpucg.io import reading

    if path is None:
        return None
    contents = reading.read_system(path, decimal, n)
    if contents.loads is not None or contents.other_matrices:
        raise ValueError(f"{path}: it holds a whole system; save the vectors in a file of their own.")
    return _as_columns(path, contents.matrix, n)


def _as_columns(path: Path, array: Any, n: int) -> Any:
    from gpucg.io import content

    if hasattr(array, "toarray"):
        if array.shape[0] * array.shape[-1] * array.dtype.itemsize > content.memory_limit():
            raise ValueError(
                f"{path}: as dense columns, shape {array.shape} takes over half of this machine's memory."
            )
        array = array.toarray()
    if array.shape == (1, n) and n > 1:  # One vector, typed on one line.
        array = array[0]
    if array.ndim == 0 or array.shape[max(array.ndim - 2, 0)] != n:
        raise ValueError(
            f"{path}: it has shape {array.shape}, but A has {n} rows; is the file truncated or transposed?"
        )
    return array


def _check_outputs(options: argparse.Namespace) -> None:
    """Before any work is done, which a failed write would lose."""
    inputs = [path for path in (options.A, options.B, options.nullspace) if path and path.exists()]
    for path in filter(None, (options.out, options.plot)):
        folder = path.resolve().parent
        if path.exists() and not path.is_file():
            raise ValueError(f"{path}: this is not a regular file; name the file to write.")
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(f"{path}: its folder does not exist or cannot be written to.")
        if path.exists() and any(path.samefile(source) for source in inputs):
            raise ValueError(f"{path}: this is also an input; choose another name.")
        if path.exists() and sys.platform == "win32":  # There a file that is open cannot be replaced.
            try:
                path.open("ab").close()
            except PermissionError:
                raise ValueError(
                    f"{path}: it is read-only, or another program has it open; close it."
                ) from None


def _figure(path: Path) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("--plot needs Matplotlib: pip install 'gpucg[plot]'.") from None
    figure = Figure(layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(
            f"{path}: the name of the plot must end in an image type, such as .png, .svg or .pdf."
        )
    return figure


def _as_text(
    result: gpucg.SolveResult, options: argparse.Namespace, n: int, notes: list[str], seconds: float
) -> str:
    lines = [
        f"{options.A}: {n:,} unknowns, {'; '.join(notes)}",
        f"{result.backend}, preconditioner {result.preconditioner}, {seconds:.2f} s",
        result.message,
        f"X is in {options.out}." if options.out else "X was not saved; use --out.",
    ]
    return "\n".join([*lines, result.explain()] if options.explain else lines)


def _as_json(
    result: gpucg.SolveResult, options: argparse.Namespace, n: int, notes: list[str], seconds: float
) -> str:
    report = {
        "converged": result.converged,
        "status": [gpucg.Status(code).name for code in result.status.ravel()],
        "iterations": result.iterations.ravel().tolist(),
        "residual_norm": [
            norm if np.isfinite(norm) else None for norm in result.residual_norm.ravel().tolist()
        ],
        "message": result.message,
        "backend": result.backend,
        "preconditioner": result.preconditioner,
        "method": result.method,
        "precision": result.precision,
        "unknowns": n,
        "notes": notes,
        "seconds": seconds,
    }
    if options.explain:
        report |= {"explanation": result.explain(), "phases": result.seconds}
    return json.dumps(report)
