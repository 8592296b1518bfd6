"""The CUDA source as one translation unit, and the names of its instantiations."""

from collections.abc import Iterable
from importlib import resources

import numpy as np

from gpucg.backends.storage import DType, double_dtype
from gpucg.kernels.protocol import LEAST_GAIN, LEAST_SPREAD, MOST_FUSED_PAIRS
from gpucg.kernels.scalars import LOG_SLOTS, Row, Stage
from gpucg.status import RUNNING, Status

THREADS, WARP = 256, 32
LOAD_BYTES = 16  # The widest load of one thread.
MOST_DIAGONALS = 128
OPTIONS = ("--std=c++17",)
DTYPES = tuple(map(np.dtype, ("float32", "float64", "complex64", "complex128")))
INDEX_DTYPES = tuple(map(np.dtype, ("int32", "int64")))

_FILES = ("common.cu", "reduce.cu", "vectors.cu", "minimize.cu", "products.cu", "block.cu", "inspect.cu")
_VECTOR_KERNELS = (
    "axpby",
    "products_in_turn",
    "dots",
    "pipelined_products",
    "max_abs",
    "mix",
    "gradient_products",
    "update_residual",
    "update_iterate",
)
C_TYPES = dict(
    zip(
        (*DTYPES, *INDEX_DTYPES, np.dtype("int8"), np.dtype("uint8")),
        (
            "float",
            "double",
            "complex<float>",
            "complex<double>",
            "int",
            "long long",
            "signed char",
            "unsigned char",
        ),
        strict=True,
    )
)


def _constants(space: str, members: Iterable[tuple[str, int]]) -> str:
    values = ", ".join(f"{name} = {int(value)}" for name, value in members)
    return f"namespace {space} {{ constexpr int {values}; }}\n"


def code(files: Iterable[str] = _FILES) -> str:
    preamble = (
        f"constexpr int THREADS = {THREADS}, LOG_SLOTS = {LOG_SLOTS}, MOST_DIAGONALS = {MOST_DIAGONALS};\n"
        + f"constexpr int MOST_FUSED_PAIRS = {MOST_FUSED_PAIRS};\n"
        + f"constexpr double LEAST_SPREAD = {LEAST_SPREAD}, LEAST_GAIN = {LEAST_GAIN};\n"
        + _constants("Row", Row.__members__.items())
        + _constants("Stage", Stage.__members__.items())
        + _constants("Status", [*Status.__members__.items(), ("RUNNING", RUNNING)])
    )
    folder = resources.files(__package__)
    return preamble + "".join(f'#line 1 "{name}"\n' + (folder / name).read_text("ascii") for name in files)


def instance(kernel: str, *parameters: DType | int) -> str:
    spelt = (str(each) if isinstance(each, int) else C_TYPES[each] for each in parameters)
    return f"{kernel}<{', '.join(spelt)}>"


def instances() -> list[str]:
    names = ["update_scalars", "predict_scalars"]
    for dtype in DTYPES:
        names += [instance(kernel, dtype) for kernel in _VECTOR_KERNELS]
        names += [
            instance(kernel, dtype)
            for kernel in ("take_step", "renew_scaling", "limited_memory")
            if dtype.kind == "f"
        ]
        names += [instance("scale_rows", dtype, out) for out in DTYPES if out.kind == dtype.kind]
        names += [
            instance(kernel, dtype, double_dtype(dtype)) for kernel in ("gram", "step_lengths", "normalise")
        ]
        for wide in dict.fromkeys((dtype, double_dtype(dtype))):
            names.append(instance("stack_product", dtype, wide))
            names += [instance("sparse_product", dtype, wide, index, 1) for index in INDEX_DTYPES]
        if dtype.itemsize < LOAD_BYTES:
            names.append(
                instance("sparse_product", dtype, dtype, INDEX_DTYPES[0], LOAD_BYTES // dtype.itemsize)
            )
        for kernel in ("find_diagonal", "compare_mirrors"):
            names += [instance(kernel, dtype, index) for index in INDEX_DTYPES]
    return names
