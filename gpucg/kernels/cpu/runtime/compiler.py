"""Turns one loop and one signature into a self-contained object file."""

import importlib
import inspect
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic, register_jitable

from gpucg.kernels.cpu.layout import Records, TileShape
from gpucg.kernels.cpu.loops.simd import WhereType, open_tile
from gpucg.kernels.rowwise import programs

_callable: set[Any] = set()


def _numba_type(token: Any) -> Any:
    """A token is a tile shape, None for an absent array, `int`, `Records`, or an array's dtype name."""
    if isinstance(token, TileShape):
        return WhereType(token)
    if token is None:
        return types.none
    if isinstance(token, Records):
        return types.CPointer(numba.from_dtype(token.dtype))
    return types.int64 if token is int else types.CPointer(getattr(types, token))


@intrinsic  # type: ignore[untyped-decorator]
def _record_at(context: Any, pointer: Any, index: Any) -> Any:
    """Numba holds a record by its address."""
    return pointer.dtype(pointer, index), lambda _, builder, __, given: builder.gep(given[0], [given[1]])


def _make_callable(function: Any) -> None:
    """Let compiled code call this plain function, and the project's functions that it calls."""
    if function in _callable:
        return
    _callable.add(function)
    register_jitable(error_model="numpy", _nrt=False, forceinline=True)(function)
    names = function.__code__.co_names
    known = [function.__globals__.get(name) for name in names]
    known += [getattr(module, name, None) for module in known if inspect.ismodule(module) for name in names]
    for value in known:
        if inspect.isfunction(value) and value.__module__.startswith("gpucg."):
            _make_callable(value)


def _over_rows(program: Any, tokens: tuple[Any, ...]) -> Any:
    """A loop that calls a row program. Numba cannot pass arguments on with a star."""
    _make_callable(program)
    names = ", ".join(f"a{index}" for index in range(len(tokens)))
    given = ", ".join(
        f"record_at(a{index}, row * {token.stride})" if isinstance(token, Records) else f"a{index}"
        for index, token in enumerate(tokens)
    )
    scope = {
        "program": numba.njit(program, error_model="numpy", no_cpython_wrapper=True, forceinline=True),
        "open_tile": open_tile,
        "record_at": _record_at,
    }
    body = (
        f"tile = open_tile(where)\n for row in range(tile.start, tile.stop): program(row, tile.part, {given})"
    )
    exec(f"def loop(where, {names}):\n {body}", scope)
    return scope["loop"]


def compile_loop(name: str, signature: tuple[Any, ...], symbol: str, machine: Any) -> bytes:
    module_name, _, function_name = name.partition(".")
    if module_name == "rows":
        home, _, function_name = function_name.rpartition(".")
        function = _over_rows(
            getattr(importlib.import_module(home) if home else programs, function_name), signature[1:]
        )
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
