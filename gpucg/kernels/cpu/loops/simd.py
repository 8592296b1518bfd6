"""SIMD vectors for Numba, so that each kernel is written once for every tile shape.

A kernel sees a tile: a range of rows, and as many columns as fill one vector of lanes. With a single real
column the lanes run down the rows instead. Complex numbers take two neighbouring lanes, which suits CG:
its coefficients are real, and Re(xᴴy) is the sum over both. Lanes past the block's edge are masked.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)

from gpucg.kernels.cpu.layout import SUM_ROWS, VECTOR_BYTES, TileShape, Where
from gpucg.kernels.cpu.runtime.target import processor, target_machine

_WORD = ir.IntType(64)
_INT = ir.IntType(32)
_FUSABLE = ("contract",)
_FREE_MASKS = "+avx512f" in processor()[1]
_TILE_FIELDS = [*(field.name.lower() for field in Where), "step", "together"]


def _element(dtype: str) -> Any:
    return ir.FloatType() if dtype in ("float32", "complex64") else ir.DoubleType()


def prefetch_line(builder: Any, address: Any) -> None:
    byte = builder.bitcast(address, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [byte.type, _INT, _INT, _INT])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [byte, _INT(0), _INT(3), _INT(1)])


class _Shaped(types.Type):
    def __init__(self, shape: TileShape) -> None:
        self.shape = shape
        self.is_complex = shape.dtype.startswith("complex")
        self.vector = ir.VectorType(_element(shape.dtype), shape.width * (1 + self.is_complex))
        super().__init__(f"{type(self).__name__}{tuple(shape)}")


class WhereType(_Shaped):
    """A pointer to the words of `Where`."""


class TileType(_Shaped):
    """Those words, held in registers."""


class LanesType(_Shaped):
    """One vector."""


register_model(WhereType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _WORD.as_pointer()))
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))
register_model(TileType)(
    lambda manager, kind: models.StructModel(manager, kind, [(name, types.int64) for name in _TILE_FIELDS])
)
for _name in _TILE_FIELDS:
    make_attribute_wrapper(TileType, _name, _name)


class Emitter:
    """Writes the LLVM instructions for one operation on one tile shape."""

    def __init__(self, builder: Any, kind: _Shaped, tile: Any) -> None:
        self.builder = builder
        self.tile = tile
        self.is_complex = kind.is_complex
        self.vector = kind.vector
        self.width = kind.shape.width
        self.along_rows = kind.shape.along_rows
        self.columns = kind.shape.columns
        self.zeros = ir.Constant(self.vector, None)

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        function_type = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, function_type, name)
        return self.builder.call(function, arguments)

    def shuffle(self, vector: Any, order: Any) -> Any:
        order = list(order)
        return self.builder.shuffle_vector(vector, vector, ir.VectorType(_INT, len(order))(order))

    def resized(self, vector: Any, count: int) -> Any:
        """Cut, or padded with zeros. LLVM computes badly with vectors whose length is no power of two."""
        if count == vector.type.count:
            return vector
        order = ir.VectorType(_INT, count)([min(lane, vector.type.count) for lane in range(count)])
        return self.builder.shuffle_vector(vector, vector.type(None), order)

    def splat(self, value: Any, count: int) -> Any:
        single = self.builder.insert_element(ir.VectorType(value.type, 1)(None), value, _INT(0))
        return self.shuffle(single, [0] * count)

    def paired(self, vector: Any) -> Any:
        """One value per number, repeated for its imaginary part."""
        return (
            self.shuffle(vector, (lane // 2 for lane in range(2 * self.width))) if self.is_complex else vector
        )

    def convert(self, vector: Any, element: Any) -> Any:
        if vector.type.element == element:
            return vector
        resize = self.builder.fpext if element == ir.DoubleType() else self.builder.fptrunc
        return resize(vector, ir.VectorType(element, vector.type.count))

    def below(self, first: Any, limit: Any) -> Any:
        """The mask 0 ≤ first + lane < limit."""
        lanes = ir.VectorType(_WORD, self.width)(list(range(self.width)))
        positions = self.builder.add(self.splat(first, self.width), lanes)
        return self.builder.icmp_unsigned("<", positions, self.splat(limit, self.width))

    def address(self, pointer: Any, row: Any) -> Any:
        if not self.along_rows:
            row = self.builder.add(self.builder.mul(row, self.tile.columns), self.tile.column)
        return self.builder.gep(pointer, [row])

    def _access(self, address: Any, span: Any, plain: Any, masked: Any) -> None:
        """Emit `masked` for the lanes `below(*span)`, and where masks are slow, `plain` for a full vector."""
        pointee = address.type.pointee
        is_pair = isinstance(pointee, ir.LiteralStructType)
        vector = ir.VectorType(pointee.elements[0] if is_pair else pointee, self.width * (1 + is_pair))
        if self.columns:
            vector = ir.VectorType(vector.element, self.columns * (1 + is_pair))
            plain(self.builder.bitcast(address, vector.as_pointer()), vector)
            return
        address = self.builder.bitcast(address, vector.as_pointer())
        suffix = f"v{vector.count}{vector.element.intrinsic_name}.p0"

        def with_mask() -> None:
            mask = self.below(*span)
            masked(address, vector, suffix, self.paired(mask) if is_pair else mask)

        if _FREE_MASKS:
            with_mask()
            return
        first, limit = span
        last = self.builder.add(first, _WORD(self.width - 1))
        inside = [self.builder.icmp_unsigned("<", end, limit) for end in (first, last)]
        with self.builder.if_else(self.builder.and_(*inside), likely=True) as (whole, partial):
            with whole:
                plain(address, vector)
            with partial:
                with_mask()

    def read(self, address: Any, element: Any, span: Any = None) -> Any:
        """Load the lanes in use as `element`; the others are zero."""
        builder = self.builder
        slots: list[Any] = []

        def keep(value: Any) -> None:
            count = value.type.count * self.width // (self.columns or self.width)
            value = self.convert(self.resized(value, count), element)
            if not slots:
                slots.append(cgutils.alloca_once(builder, value.type))
            builder.store(value, slots[0])

        self._access(
            address,
            span or (_WORD(0), self.tile.live),
            lambda source, vector: keep(builder.load(source, align=4)),
            lambda source, vector, suffix, mask: keep(
                self.call(f"llvm.masked.load.{suffix}", vector, source, _INT(4), mask, vector(None))
            ),
        )
        return builder.load(slots[0])

    def write(self, address: Any, value: Any) -> None:
        self._access(
            address,
            (_WORD(0), self.tile.live),
            lambda target, vector: self.builder.store(
                self.resized(self.convert(value, vector.element), vector.count), target, align=4
            ),
            lambda target, vector, suffix, mask: self.call(
                f"llvm.masked.store.{suffix}",
                ir.VoidType(),
                *(self.convert(value, vector.element), target, _INT(4), mask),
            ),
        )

    def broadcast(self, value: Any) -> Any:
        return self.convert(self.splat(value, self.vector.count), self.vector.element)

    def larger(self, left: Any, right: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(">", left, right), left, right)

    def fold_into(self, sums: Any, row: Any, value: Any, merge: Callable[[Any, Any], Any]) -> None:
        """Merge the lanes of each column into this thread's partial results, in double precision."""
        builder = self.builder
        value = self.convert(value, ir.DoubleType())
        while value.type.count > (1 if self.along_rows else self.width):
            count = value.type.count
            value = merge(self.shuffle(value, range(0, count, 2)), self.shuffle(value, range(1, count, 2)))
        address = self.address(sums, builder.add(builder.mul(self.tile.part, _WORD(SUM_ROWS)), row))
        if self.along_rows:
            builder.store(merge(builder.load(address), builder.extract_element(value, _INT(0))), address)
        else:
            self.write(address, merge(self.read(address, ir.DoubleType()), value))


def _operation(takes_tile: bool = True, returns_lanes: bool = True) -> Callable[[Callable[..., Any]], Any]:
    """Let kernels call ``emit(emitter, *values)`` as ``emit(tile, *values)`` or ``emit(*lanes)``."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def typer(typing_context: Any, *kinds: Any) -> Any:
            def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                values = [
                    context.cast(builder, value, kind, types.int64)
                    if isinstance(kind, types.Integer | types.IntEnumMember)
                    else value
                    for value, kind in zip(values, kinds, strict=True)
                ]
                if takes_tile:
                    tile = cgutils.create_struct_proxy(kinds[0])(context, builder, value=values.pop(0))
                else:
                    tile = None
                result = emit(Emitter(builder, kinds[0], tile), *values)
                return result if returns_lanes else context.get_dummy_value()

            return (LanesType(kinds[0].shape) if returns_lanes else types.none)(*kinds), codegen

        # Numba reads the number of arguments from the signature, where a tile takes the emitter's place.
        parameters = list(inspect.signature(emit).parameters.values())
        if takes_tile:
            parameters.insert(1, parameters[0].replace(name="tile"))
        typer.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        typer.__name__ = emit.__name__
        typer.__doc__ = emit.__doc__
        return intrinsic(typer)

    return decorate


@intrinsic
def open_tile(typing_context: Any, where: Any) -> Any:
    """Read the tile once, so that stores in the loop cannot be suspected of changing it."""
    kind = TileType(where.shape)
    shape = where.shape

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        tile = cgutils.create_struct_proxy(kind)(context, builder)
        for field in Where:
            setattr(tile, field.name.lower(), builder.load(builder.gep(values[0], [_WORD(int(field))])))
        tile.step = _WORD(shape.width if shape.along_rows else 1)
        # The rows of a dense product whose sums fit in AVX2's registers.
        tile.together = _WORD(2 if shape.width * np.dtype(shape.dtype).itemsize > 64 else 3)
        if shape.columns:
            tile.column = _WORD(0)
            tile.columns = _WORD(shape.columns)
            tile.live = _WORD(shape.columns)
        if shape.width == 1:
            tile.live = _WORD(1)
        return tile._getvalue()

    return kind(where), codegen


@intrinsic
def stretch(typing_context: Any, tile: Any, length: Any) -> Any:
    """A tile whose lanes are consecutive entries of an array, at most `length` of them."""
    kind = TileType(tile.shape._replace(along_rows=True))

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        line = cgutils.create_struct_proxy(kind)(context, builder)
        line.live = values[1]
        line.step = _WORD(kind.shape.width)
        return line._getvalue()

    return kind(tile, types.int64), codegen


@intrinsic
def run_of(typing_context: Any, array: Any, length: Any) -> Any:
    """As `stretch`, for a loop that has no tile. `weighted` gives all its lanes the same weight."""
    kind = TileType(TileShape(array.dtype.name, VECTOR_BYTES // np.dtype(array.dtype.name).itemsize, False))

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        run = cgutils.create_struct_proxy(kind)(context, builder)
        run.columns = _WORD(1)
        run.live = values[1]
        run.step = _WORD(kind.shape.width)
        return run._getvalue()

    return kind(array, types.int64), codegen


@_operation()
def zeros(emit: Emitter) -> Any:
    return emit.zeros


@_operation()
def load(emit: Emitter, block: Any, row: Any) -> Any:
    return emit.read(emit.address(block, row), emit.vector.element)


@_operation()
def load_inside(emit: Emitter, block: Any, row: Any, rows: Any) -> Any:
    """As `load`, for a row that may be outside the block. What comes from outside must be weighted by 0."""
    if emit.along_rows:
        return emit.read(emit.address(block, row), emit.vector.element, (row, rows))
    row = emit.builder.select(emit.builder.icmp_unsigned("<", row, rows), row, _WORD(0))
    return emit.read(emit.address(block, row), emit.vector.element)


@_operation()
def gather(emit: Emitter, block: Any, indices: Any, entry: Any) -> Any:
    """The row ``indices[entry]``; along rows, one row for each lane from consecutive indices."""
    builder = emit.builder
    address = emit.builder.gep(indices, [entry])
    if not emit.along_rows:
        row = builder.zext(builder.load(address), _WORD)
        return emit.read(emit.address(block, row), emit.vector.element)
    lanes = ir.VectorType(block.type.pointee, emit.width)(None)
    bits = address.type.pointee.width
    words = builder.bitcast(address, _WORD.as_pointer())
    for lane in range(emit.width):  # Gather instructions are slower than this on many processors.
        if (shift := lane * bits % 64) == 0:  # Loads are the bottleneck, so one brings several indices.
            word = builder.load(builder.gep(words, [_WORD(lane * bits // 64)]), align=bits // 8)
        row = builder.and_(builder.lshr(word, _WORD(shift)), _WORD((1 << bits) - 1))
        lanes = builder.insert_element(lanes, builder.load(builder.gep(block, [row])), _INT(lane))
    return emit.convert(lanes, emit.vector.element)


@_operation(returns_lanes=False)
def fetch(emit: Emitter, array: Any, index: Any, distance: Any) -> None:
    """Ask for the memory so many bytes after ``array[index]``, which need not exist."""
    builder = emit.builder
    size = array.type.pointee.get_abi_size(target_machine().target_data)
    address = builder.bitcast(builder.gep(array, [index]), ir.IntType(8).as_pointer())
    for line in range(0, size * emit.width if emit.along_rows else 1, 64):
        prefetch_line(builder, builder.gep(address, [builder.add(distance, _WORD(line))]))


@_operation(returns_lanes=False)
def store(emit: Emitter, block: Any, row: Any, lanes: Any) -> None:
    emit.write(emit.address(block, row), lanes)


@_operation(returns_lanes=False)
def store_total(emit: Emitter, array: Any, index: Any, lanes: Any) -> None:
    """``array[index]`` = the sum of all the lanes' numbers."""
    builder = emit.builder
    address = emit.builder.gep(array, [index])
    while (half := lanes.type.count // 2) > emit.is_complex:
        lanes = builder.fadd(emit.shuffle(lanes, range(half)), emit.shuffle(lanes, range(half, 2 * half)))
    pointee = address.type.pointee
    total = emit.convert(lanes, pointee.elements[0] if emit.is_complex else pointee)
    builder.store(total, builder.bitcast(address, total.type.as_pointer()), align=4)


@_operation()
def per_column(emit: Emitter, table: Any, row: Any) -> Any:
    """A row of real numbers, one for each column."""
    address = emit.address(table, row)
    if emit.along_rows:
        return emit.broadcast(emit.builder.load(address))
    return emit.paired(emit.read(address, emit.vector.element))


@_operation()
def weighted(emit: Emitter, weights: Any, index: Any, lanes: Any) -> Any:
    """``weights[index] * lanes``; along rows, consecutive weights."""
    builder = emit.builder
    address = emit.builder.gep(weights, [index])
    weight = emit.read(address, emit.vector.element) if emit.along_rows else builder.load(address)
    if not isinstance(address.type.pointee, ir.LiteralStructType):
        return builder.fmul(weight if emit.along_rows else emit.broadcast(weight), lanes, flags=_FUSABLE)
    if emit.along_rows:
        pairs = [lane & ~1 for lane in range(2 * emit.width)]
        real, imaginary = (emit.shuffle(weight, (lane + part for lane in pairs)) for part in (0, 1))
    else:
        real, imaginary = (emit.broadcast(builder.extract_value(weight, part)) for part in (0, 1))
    signed = builder.fmul(imaginary, emit.vector([-1.0, 1.0] * emit.width))
    swapped = emit.shuffle(lanes, (lane ^ 1 for lane in range(2 * emit.width)))
    products = builder.fmul(real, lanes, flags=_FUSABLE), builder.fmul(signed, swapped, flags=_FUSABLE)
    return builder.fadd(*products, flags=_FUSABLE)


@_operation(returns_lanes=False)
def add_to_sums(emit: Emitter, sums: Any, row: Any, lanes: Any) -> None:
    emit.fold_into(sums, row, lanes, emit.builder.fadd)


@_operation(returns_lanes=False)
def raise_maxima(emit: Emitter, maxima: Any, row: Any, lanes: Any) -> None:
    emit.fold_into(maxima, row, lanes, emit.larger)


@_operation(takes_tile=False)
def times(emit: Emitter, factor: Any, lanes: Any) -> Any:
    """``factor * lanes``, which is 0 wherever the factor is, even against NaN."""
    builder = emit.builder
    kept = builder.select(builder.fcmp_ordered("==", factor, emit.zeros), emit.zeros, lanes)
    return builder.fmul(factor, kept, flags=_FUSABLE)


@_operation(takes_tile=False)
def magnitude(emit: Emitter, lanes: Any) -> Any:
    """|lanes|, with infinity for NaN so that it wins every comparison."""
    name = f"llvm.fabs.v{emit.vector.count}{emit.vector.element.intrinsic_name}"
    infinity = emit.vector([float("inf")] * emit.vector.count)
    is_nan = emit.builder.fcmp_unordered("uno", lanes, lanes)
    return emit.builder.select(is_nan, infinity, emit.call(name, emit.vector, lanes))


@_operation(takes_tile=False)
def conjugate(emit: Emitter, lanes: Any) -> Any:
    return emit.builder.fmul(lanes, emit.vector([1.0, -1.0] * emit.width)) if emit.is_complex else lanes


@_operation(takes_tile=False)
def larger(emit: Emitter, left: Any, right: Any) -> Any:
    return emit.larger(left, right)


def _define_operator(python_operator: Any, instruction: str) -> None:
    @type_callable(python_operator)
    def typer(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, LanesType) and left == right else None

    @lower_builtin(python_operator, LanesType, LanesType)
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=_FUSABLE)


_define_operator(operator.add, "fadd")
_define_operator(operator.iadd, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
