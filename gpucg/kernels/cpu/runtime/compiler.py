"""Turns one loop and one signature into a self-contained object file.

Numba only translates the loop. Its own optimising, wrapping and machine code would double the time.
"""

import functools
import importlib
import inspect
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils, codegen, compiler, compiler_machinery, registry, typed_passes, untyped_passes
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic, lower_builtin, type_callable

from gpucg.kernels.cpu.layout import Callee, Records, TileShape, Where
from gpucg.kernels.cpu.loops.simd import WhereType, prefetch_line
from gpucg.kernels.rowwise import programs

_WORD = ir.IntType(64)
_LOOPS = "gpucg.kernels.cpu.loops"


def _numba_type(token: Any) -> Any:
    """A token is a tile shape, None for an absent array, `int`, `Records`, `Callee`, or a dtype's name."""
    if isinstance(token, TileShape):
        return WhereType(token)
    if token is None:
        return types.none
    if isinstance(token, Callee):
        function = getattr(importlib.import_module(token.module), token.name)
        _make_callable(function)
        registry.cpu_target.typing_context.refresh()
        return registry.cpu_target.typing_context.resolve_value_type(function)
    if isinstance(token, Records):
        return types.CPointer(from_dtype(token.dtype))
    return types.int64 if token is int else types.CPointer(getattr(types, token))


class _Translation(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Collects the text of a function's LLVM modules, and of those that it calls."""

    def __init__(self, name: str) -> None:
        super().__init__(registry.cpu_target.target_context.codegen(), name)
        self.texts: dict[object, str] = {}

    def add_ir_module(self, module: Any) -> None:
        self.texts[module] = str(module)

    def add_linking_library(self, library: Any) -> None:
        if isinstance(library, _Translation):
            self.texts |= library.texts
        elif library not in self.texts and library.name != "nrt":
            super().add_linking_library(library)  # Numba then finishes building that library.
            self.texts[library] = library.get_llvm_str()


class _ShortPipeline(compiler.CompilerBase):  # type: ignore[misc]
    """Without the passes for arrays, closures, exceptions and the like, which no loop has."""

    def define_pipelines(self) -> list[Any]:
        passes = compiler_machinery.PassManager("gpucg")
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            *[untyped_passes.DeadBranchPrune] * (types.none in self.state.args),
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            typed_passes.IRLegalization,
            typed_passes.AnnotateTypes,
            typed_passes.NativeLowering,
            typed_passes.NoPythonBackend,
        ):
            passes.add_pass(step)
        passes.finalize()
        return [passes]


def _extreme(comparison: str) -> Any:
    def typer(typing_context: Any, first: Any, second: Any) -> Any:
        kind = typing_context.unify_pairs(types.unliteral(first), types.unliteral(second))

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            compare = builder.fcmp_ordered if isinstance(kind, types.Float) else builder.icmp_signed
            return builder.select(compare(comparison, values[1], values[0]), values[1], values[0])

        return kind(kind, kind), generate

    return intrinsic(typer)


@intrinsic  # type: ignore[untyped-decorator]
def _whole(typing_context: Any, number: Any) -> Any:
    return types.int64(number), lambda context, builder, _, values: context.cast(
        builder, *values, number, types.int64
    )


@intrinsic  # type: ignore[untyped-decorator]
def _where(typing_context: Any, condition: Any, chosen: Any, other: Any) -> Any:
    kind = typing_context.unify_pairs(types.unliteral(chosen), types.unliteral(other))
    return kind(types.boolean, kind, kind), lambda context, builder, _, values: builder.select(*values)


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        prefetch_line(builder, builder.gep(values[0], [values[1]]))
        return context.get_dummy_value()

    return types.none(array, types.int64), generate


# Numba compiles its own as separate functions, again for each type.
_BUILTINS = {
    "min": _extreme("<"),
    "max": _extreme(">"),
    "int": _whole,
    "where": _where,
    "prefetch": _prefetch,
}


@functools.cache
def _make_callable(function: Any) -> None:
    """Let translated code call this plain function."""

    @type_callable(function)  # type: ignore[untyped-decorator]
    def type_call(typing_context: Any) -> Any:
        def typer(*kinds: Any) -> Any:
            return _translate(function, tuple(map(types.unliteral, kinds))).signature

        typer.pysig = inspect.signature(function)  # type: ignore[attr-defined]
        return typer

    @lower_builtin(function, types.VarArg(types.Any))  # type: ignore[untyped-decorator]
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        translated = _translate(function, signature.args)
        context.add_linking_libs([translated.library])
        return context.call_internal(builder, translated.fndesc, signature, values)


@functools.cache
def _translate(function: Any, arguments: tuple[Any, ...]) -> Any:
    names = function.__code__.co_names
    known = [function.__globals__.get(name) for name in names]
    known += [getattr(module, name, None) for module in known if inspect.ismodule(module) for name in names]
    for value in known:
        if inspect.isfunction(value) and value.__module__.startswith("gpucg."):
            _make_callable(value)
    target = registry.cpu_target
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.forceinline = True
    flags.error_model = "numpy"
    if function.__module__.startswith(_LOOPS):
        # No flag may assume finite numbers, because NaN must reach the statuses.
        flags.fastmath = {"contract"}
    contexts = (target.typing_context, target.target_context)
    library = _Translation(function.__name__)
    function = FunctionType(function.__code__, function.__globals__ | _BUILTINS)
    return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library, _ShortPipeline)


def _entry_point(translated: Any, signature: tuple[Any, ...], symbol: str, kind: str) -> Any:
    """A C function that calls the loop once, or a row program for each row of its tile."""
    context = translated.target_context
    described = translated.fndesc
    module = context.create_module(symbol)
    kinds = [context.get_value_type(_numba_type(token)) for token in signature]
    entry = ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), symbol)
    callee = context.declare_function(module, described)
    builder = ir.IRBuilder(entry.append_basic_block())

    def call(*values: Any) -> None:
        context.call_conv.call_function(builder, callee, described.restype, described.argtypes, values)

    if kind == "rows":
        fields = Where.START, Where.STOP, Where.PART
        start, stop, part = (builder.load(builder.gep(entry.args[0], [_WORD(int(word))])) for word in fields)
        with cgutils.for_range(builder, stop, start) as loop:
            values = [  # Numba holds a record by its address.
                builder.gep(value, [builder.mul(loop.index, _WORD(token.stride))])
                if isinstance(token, Records)
                else value
                for token, value in zip(signature[1:], entry.args[1:], strict=True)
            ]
            call(loop.index, part, *values)
    elif kind == "plain":
        call(*entry.args[1:])
    else:
        call(*entry.args)
    builder.ret_void()
    return module


def compile_loop(name: str, signature: tuple[Any, ...], symbol: str, machine: Any) -> bytes:
    """`name` is "rows.F" for a row program, "plain.F" for a function with no tile, or that of a loop."""
    kind, _, path = name.partition(".")
    home, _, function_name = path.rpartition(".")
    arguments = [_numba_type(token) for token in signature]
    if kind == "rows":
        source = importlib.import_module(home) if home else programs
        arguments = [types.int64, types.int64] + [
            argument.dtype if isinstance(token, Records) else argument
            for token, argument in zip(signature[1:], arguments[1:], strict=True)
        ]
    elif kind == "plain":
        source = importlib.import_module(home)
        arguments = arguments[1:]
    else:
        source = importlib.import_module(f"{_LOOPS}.{kind}")
    function = getattr(source, function_name)
    with global_compiler_lock:
        translated = _translate(function, tuple(arguments))
        module = llvm.parse_assembly(str(_entry_point(translated, signature, symbol, kind)))
        for text in reversed(translated.library.texts.values()):  # Linking drops what has no caller yet.
            module.link_in(llvm.parse_assembly(text), preserve=True)
        for definition in (*module.functions, *module.global_variables):
            if definition.name != symbol and not definition.is_declaration:
                definition.linkage = "internal"
        # Once the rest is internal, inlining proves that nothing raises, and the calls into Python go.
        passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
        passes.getModulePassManager().run(module, passes)
        needed = [f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")]
        if runtime := [name for name in needed if name.startswith(("numba", "Py", "NRT", "_ZN"))]:
            raise RuntimeError(f"The loop {name} must not need Numba's runtime, but it calls {runtime}.")
        return bytes(machine.emit_object(module))
