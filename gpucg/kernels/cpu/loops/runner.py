"""The loop that each thread runs: it replays recorded kernel calls on its share of the block."""

from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from gpucg.kernels.cpu.layout import CUTS, LAUNCH_WORDS, MOST_ARGUMENTS, PARTS_CUT, Launch, Signal, Where

_WORD = ir.IntType(64)
ADDRESS, ROWS, COLUMNS, WIDTH, ALONG_ROWS, TILE_ROWS, ARGUMENTS = map(int, Launch)
_SPINS_BEFORE_YIELDING = 100_000  # Yielding to a busy process loses a whole time slice.
_ROW_ALIGNMENT = 16  # Shares start on a whole vector of the widest shape.


@intrinsic
def _call_kernel(typing_context: Any, program: Any, launch: Any, where: Any) -> Any:
    """Every argument of a kernel is one word, and C lets a caller pass more than the callee reads."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        record = builder.gep(values[0], [values[1]])
        offsets = [ADDRESS, *range(ARGUMENTS, ARGUMENTS + MOST_ARGUMENTS)]
        address, *arguments = (builder.load(builder.gep(record, [_WORD(offset)])) for offset in offsets)
        kernel = ir.FunctionType(ir.VoidType(), [values[2].type, *[_WORD] * MOST_ARGUMENTS])
        builder.call(builder.inttoptr(address, kernel.as_pointer()), [values[2], *arguments])
        return context.get_dummy_value()

    return types.none(program, types.int64, where), codegen


@intrinsic
def _call(typing_context: Any, address: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.call(builder.inttoptr(values[0], ir.FunctionType(ir.IntType(32), []).as_pointer()), [])

    return types.int32(address), codegen


@intrinsic
def _increment(typing_context: Any, words: Any, index: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", builder.gep(values[0], [values[1]]), _WORD(1), "acq_rel")

    return types.int64(words, types.int64), codegen


@intrinsic
def _observe(typing_context: Any, words: Any, index: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(builder.gep(values[0], [values[1]]), "acquire", 8)

    return types.int64(words, types.int64), codegen


@njit(error_model="numpy", no_cpython_wrapper=True)
def _first_row(program: Any, launch: int, part: int, parts: int) -> Any:
    rows, cuts = program[launch + ROWS], launch + CUTS
    row = rows * part // parts
    if part < parts and program[cuts + PARTS_CUT]:
        cut, beyond = cuts + part * PARTS_CUT // parts, part * PARTS_CUT % parts
        row = program[cut] + (program[cut + 1] - program[cut]) * beyond // parts
    return min((row + _ROW_ALIGNMENT - 1) // _ROW_ALIGNMENT * _ROW_ALIGNMENT, rows)


def run(
    program: Any,
    launches: int,
    rounds: int,
    live: Any,
    columns: int,
    group: int,
    part: int,
    parts: int,
    signals: Any,
    yield_address: int,
    where: Any,
) -> None:
    """Run the program `rounds` times, or until no column is live.

    With `group` at 0 the threads share the rows, and meet after each kernel. Otherwise each takes whole
    groups of that many columns through every round, which needs no meeting and keeps a group in cache.
    """
    row_part, row_parts = (0, 1) if group else (part, parts)
    first_column, stride = (part * group, parts * group) if group else (0, columns)
    arrivals = 0
    where[Where.PART.value] = part
    while first_column < columns:
        end_column = min(first_column + group, columns) if group else columns
        for round_number in range(rounds):
            for number in range(launches):
                launch = number * LAUNCH_WORDS
                start, width = _first_row(program, launch, row_part, row_parts), program[launch + WIDTH]
                stop = _first_row(program, launch, row_part + 1, row_parts)
                where[Where.COLUMNS.value] = program[launch + COLUMNS]
                while start < stop:
                    end, lanes = min(start + program[launch + TILE_ROWS], stop), width
                    if program[launch + ALONG_ROWS]:  # Whole vectors first, then a masked tail.
                        lanes = min(width, end - start)
                        end = start + max((end - start) // width * width, lanes)
                    where[Where.START.value], where[Where.STOP.value] = start, end
                    column = first_column
                    while column < end_column:
                        if not program[launch + ALONG_ROWS]:
                            lanes = min(width, end_column - column)
                        where[Where.COLUMN.value], where[Where.LIVE.value] = column, lanes
                        _call_kernel(program, launch, where)
                        column += width
                    start = end
                if row_parts > 1 and (round_number < rounds - 1 or number < launches - 1):
                    arrivals += row_parts
                    _increment(signals, Signal.ARRIVALS.value)
                    spins = 0
                    while _observe(signals, Signal.ARRIVALS.value) < arrivals:
                        spins += 1
                        if spins > _SPINS_BEFORE_YIELDING:  # There may be more threads than cores.
                            if _observe(signals, Signal.ABORT.value):
                                return
                            _call(yield_address)
            if round_number < rounds - 1:
                running = 0.0
                for column in range(first_column, end_column):
                    running += live[column]
                if running == 0:
                    break
        first_column += stride
