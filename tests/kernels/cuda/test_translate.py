"""The translator gives Python's answers, and refuses what it cannot translate."""

import math

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpucg.kernels.cuda import source
from gpucg.kernels.cuda.translate import TranslationError, device_functions, kernel_source
from gpucg.kernels.elementwise import where

HALF = 0.5


def divisions(row, worker, numbers, out):
    out[row] = numbers[row] / 2 + 100 * (numbers[row] // 3) + 10_000 * (numbers[row] % -4)


def wide_products(row, worker, numbers, out):
    number = numbers[row]
    out[row] = number * 2_000_000_011 % 1000


def loops(row, worker, numbers, out):
    total = 0
    for i in range(numbers[row], -9, -2):
        if i == 3:
            continue
        for j in range(1, 20, 3):
            if j > abs(i) and not (i < 0 or j == 4):
                break
            total += i * j
    out[row] = total


def _halved(new):
    return where(new > 0, HALF * new, -math.inf)


def calls_and_keywords(row, worker, numbers, out):
    default = max(_halved(numbers[row]), -2.0)
    out[row] = math.sqrt(abs(default)) if numbers[row] & 1 else min(default, 1)


def rounds_a_variable(row, worker, numbers, out):
    total = 0
    total += HALF * numbers[row]
    out[row] = total


def on_the_gpu(cuda, program, numbers):
    code = source.preamble() + kernel_source(program, ["int*", "double*"])
    module = cuda.xp.RawModule(code=code, options=source.UNFUSED_OPTIONS, name_expressions=[program.__name__])
    out = cuda.xp.zeros(len(numbers))
    arguments = np.int64(len(numbers)), np.int64(4), cuda.put(numbers), out
    module.get_function(program.__name__)((1,), (32,), arguments)
    return cuda.get(out)


@pytest.mark.parametrize("program", [divisions, wide_products, loops, calls_and_keywords])
def test_translation_gives_pythons_answers(cuda, program):
    numbers = np.arange(-7, 8, dtype=np.int32)
    expected = np.zeros(len(numbers))
    for row in range(len(numbers)):
        program(row, 0, numbers.tolist(), expected)
    assert_array_equal(on_the_gpu(cuda, program, numbers), expected)


def test_a_variable_that_would_be_rounded_does_not_compile(cuda):
    with pytest.raises(cuda.xp.cuda.compiler.CompileException, match="changes its type"):
        on_the_gpu(cuda, rounds_a_variable, np.arange(3, dtype=np.int32))


@pytest.mark.parametrize(
    ("body", "culprit"),
    [
        ("a, b = b, a", "a, b"),
        ("a = b = 0", "a = b = 0"),
        ("return 0 < a < b", "0 < a < b"),
        ("return a or b", "a or b"),
        ("return a**2", r"a \*\* 2"),
        ("return min(a, b, 1)", "min"),
        ("return math.exp(a)", "math.exp"),
        ("return max(a, b, key=abs)", "key=abs"),
        ("return a[1:]", "1:"),
        ("return 'text'", "text"),
        ("return unknown", "unknown"),
        ("return program(a, b)", "calls itself"),
        ("if a:\n  c = 1\n return c", "does not enclose"),
        ("for i in range(a):\n  b = i\n return i", "does not enclose"),
        ("for i in range(a):\n  i += 1", "counter"),
        ("for i in range(a):\n  b = i\n else:\n  b = 0", "for i in"),
        ("for i in a:\n  b = i", "for i in"),
        ("while a:\n  a -= 1\n else:\n  b = 0", "while a"),
    ],
)
def test_what_cannot_be_translated_is_refused_by_name(tmp_path, body, culprit):
    path = tmp_path / "program.py"
    path.write_text(f"import math\ndef program(a, b):\n {body}\n")
    names = {"__name__": "program"}
    exec(compile(path.read_text(), path, "exec"), names)
    with pytest.raises(TranslationError, match=culprit):
        device_functions([names["program"]])
