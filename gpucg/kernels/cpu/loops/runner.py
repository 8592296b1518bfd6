"""The loop that each thread runs: it replays recorded kernel calls on its share of the block."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpucg.kernels.cpu.layout import (
    CUTS,
    LAUNCH_WORDS,
    MOST_ARGUMENTS,
    PARTS_CUT,
    ROW_ALIGNMENT,
    SIGNAL_WORDS,
    Launch,
    Signal,
    Where,
)

_WORD = ir.IntType(64)
ADDRESS, ROWS, COLUMNS, WIDTH, ALONG_ROWS, TILE_ROWS, GUARD, ARGUMENTS = map(int, Launch)
TILE_START, TILE_STOP, TILE_COLUMN, TILE_LIVE, TILE_COLUMNS, TILE_PART, TILE_THREAD = map(int, Where)
FINISHED, STOP, CLAIM = map(int, (Signal.FINISHED, Signal.STOP, Signal.CLAIM))
_SPINS_BEFORE_YIELDING = 30_000  # Yielding to a busy process loses a whole time slice.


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
def _numbers_at(typing_context: Any, address: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(address), codegen


@intrinsic
def _increment(typing_context: Any, words: Any, index: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", builder.gep(values[0], [values[1]]), _WORD(1), "acq_rel")

    return types.int64(words, types.int64), codegen


@intrinsic
def _replace(typing_context: Any, words: Any, index: Any, old: Any, new: Any) -> Any:
    """Compare and swap."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        swap = builder.cmpxchg(builder.gep(values[0], [values[1]]), *values[2:], "acq_rel", "acquire")
        return builder.extract_value(swap, 1)

    return types.boolean(words, types.int64, types.int64, types.int64), codegen


@intrinsic
def _observe(typing_context: Any, words: Any, index: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(builder.gep(values[0], [values[1]]), "acquire", 8)

    return types.int64(words, types.int64), codegen


def _first_row(program: Any, launch: int, part: int, parts: int) -> Any:
    rows = program[launch + ROWS]
    cuts = launch + CUTS
    row = rows * part // parts
    if part < parts and program[cuts + PARTS_CUT]:
        cut = cuts + part * PARTS_CUT // parts
        beyond = part * PARTS_CUT % parts
        row = program[cut] + (program[cut + 1] - program[cut]) * beyond // parts
    return min((row + ROW_ALIGNMENT - 1) // ROW_ALIGNMENT * ROW_ALIGNMENT, rows)


def run(
    program: Any,
    launches: int,
    rounds: int,
    live: Any,
    columns: int,
    group: int,
    thread: int,
    parts: int,
    signals: Any,
    yield_address: int,
    where: Any,
) -> None:
    """Run the program `rounds` times, or until no column is live.

    With `group` at 0 the parts share the rows, and each launch is a phase that must finish before the next.
    Otherwise there is one phase, in which each part takes groups of that many columns through every round.
    A thread does its own part, and then any that nobody has claimed: so no one waits for a thread that the
    system is not running, and the bits depend only on the number of parts.
    """
    phases = 1 if group else rounds * launches
    spins = 0
    where[TILE_THREAD] = thread
    while not _observe(signals, STOP):
        phase = _observe(signals, FINISHED) // parts
        if phase == phases:
            return
        for offset in range(parts):
            part = (thread + offset) % parts
            claim = SIGNAL_WORDS * (1 + part) + CLAIM
            if _observe(signals, claim) != phase or not _replace(signals, claim, phase, phase + 1):
                continue
            if phase and phase % launches == 0 and not _any_live(live, 0, columns):
                _increment(signals, STOP)
                return
            first, stride = (part * group, parts * group) if group else (0, columns)
            row_part, row_parts = (0, 1) if group else (part, parts)
            while first < columns:
                end = min(first + group, columns) if group else columns
                for step in range(0 if group else phase, rounds * launches if group else phase + 1):
                    if group and step and step % launches == 0 and not _any_live(live, first, end):
                        break
                    _launch(program, step % launches * LAUNCH_WORDS, row_part, row_parts, first, end, where)
                first += stride
            spins = 0
            _increment(signals, FINISHED)
        while _observe(signals, FINISHED) < (phase + 1) * parts:
            if _observe(signals, STOP):
                return
            spins += 1
            if spins > _SPINS_BEFORE_YIELDING:  # There may be more threads than cores.
                _call(yield_address)


def _any_live(live: Any, first: int, end: int) -> bool:
    running = 0.0
    for column in range(first, end):
        running += live[column]
    return running != 0


def _launch(
    program: Any, launch: int, part: int, parts: int, first_column: int, end_column: int, where: Any
) -> None:
    guard = program[launch + GUARD]
    if guard and not _any_live(_numbers_at(guard), first_column, end_column):
        return
    width = program[launch + WIDTH]
    start = _first_row(program, launch, part, parts)
    stop = _first_row(program, launch, part + 1, parts)
    where[TILE_COLUMNS] = program[launch + COLUMNS]
    where[TILE_PART] = part
    while start < stop:
        end = min(start + program[launch + TILE_ROWS], stop)
        lanes = width
        if program[launch + ALONG_ROWS]:  # Whole vectors first, then a masked tail.
            lanes = min(width, end - start)
            end = start + max((end - start) // width * width, lanes)
        where[TILE_START] = start
        where[TILE_STOP] = end
        column = first_column
        while column < end_column:
            if not program[launch + ALONG_ROWS]:
                lanes = min(width, end_column - column)
            where[TILE_COLUMN] = column
            where[TILE_LIVE] = lanes
            _call_kernel(program, launch, where)
            column += width
        start = end
