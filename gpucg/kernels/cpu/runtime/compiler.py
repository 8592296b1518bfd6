"""Turns one loop and one signature into a self-contained object file."""

import importlib
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core.compiler_lock import global_compiler_lock

from gpucg.kernels.cpu.layout import TileShape
from gpucg.kernels.cpu.loops.simd import WhereType, open_tile
from gpucg.kernels.rowwise import programs


def _numba_type(token: Any) -> Any:
    """A token is a tile shape, None for an absent array, `int`, or the dtype name of an array."""
    if isinstance(token, TileShape):
        return WhereType(token)
    if token is None:
        return types.none
    return types.int64 if token is int else types.CPointer(getattr(types, token))


def _over_rows(program: Any, count: int) -> Any:
    """A loop that calls a row program. Numba cannot pass arguments on with a star."""
    names = ", ".join(f"a{index}" for index in range(count))
    scope = {
        "program": numba.njit(program, error_model="numpy", no_cpython_wrapper=True, forceinline=True),
        "open_tile": open_tile,
    }
    body = (
        f"tile = open_tile(where)\n for row in range(tile.start, tile.stop): program(row, tile.part, {names})"
    )
    exec(f"def loop(where, {names}):\n {body}", scope)
    return scope["loop"]


def compile_loop(name: str, signature: tuple[Any, ...], symbol: str, machine: Any) -> bytes:
    module_name, _, function_name = name.partition(".")
    if module_name == "rows":
        function = _over_rows(getattr(programs, function_name), len(signature) - 1)
    else:
        function = getattr(importlib.import_module(f"gpucg.kernels.cpu.loops.{module_name}"), function_name)
    arguments = [_numba_type(token) for token in signature]
    # No fastmath flag that assumes finite numbers: NaN must reach the statuses.
    options = {
        "error_model": "numpy",
        "fastmath": module_name != "rows" and {"contract"},
        "_nrt": False,
        "boundscheck": False,
    }
    with global_compiler_lock:
        compiled = numba.cfunc(types.void(*arguments), **options)(function)
        module = llvm.parse_assembly(compiled.inspect_llvm())
        for definition in module.functions:
            if definition.name == compiled.native_name:
                definition.name = symbol
            elif not definition.is_declaration:
                definition.linkage = "internal"
        # Once the rest is internal, inlining proves that nothing raises, and the calls into Python go.
        passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
        passes.getModulePassManager().run(module, passes)
        needed = [f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")]
        if runtime := [name for name in needed if name.startswith(("numba", "Py", "NRT"))]:
            raise RuntimeError(f"The loop {name} must not need Numba's runtime, but it calls {runtime}.")
        return bytes(machine.emit_object(module))
