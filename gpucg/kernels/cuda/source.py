"""The CUDA source as one translation unit, and the names of its instantiations."""

import functools
from importlib import resources

import numpy as np

from gpucg.backends.storage import DType, double_dtype
from gpucg.kernels import minimization_rules, scalar_rules
from gpucg.kernels.cuda.translate import device_functions
from gpucg.kernels.rowwise import block_cg, limited_memory
from gpucg.kernels.scalars import Row

THREADS = 256
WARP = 32
LOAD_BYTES = 16  # The widest load of one thread.
MOST_DIAGONALS = 128
OPTIONS = ("--std=c++17",)
DTYPES = tuple(map(np.dtype, ("float32", "float64", "complex64", "complex128")))
INDEX_DTYPES = tuple(map(np.dtype, ("int32", "int64")))

_TRANSLATED = (
    scalar_rules.update_column_scalars,
    scalar_rules.predict_column_scalars,
    minimization_rules.is_rescaling_worthwhile,
    block_cg.step_lengths,
    block_cg.normalise,
    limited_memory.two_loops,
)
_FILES = ("reduce.cu", "vectors.cu", "minimize.cu", "products.cu", "block.cu", "inspect.cu")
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
C_TYPES = {
    np.dtype("float32"): "float",
    np.dtype("float64"): "double",
    np.dtype("complex64"): "complex<float>",
    np.dtype("complex128"): "complex<double>",
    np.dtype("int32"): "int",
    np.dtype("int64"): "long long",
    np.dtype("int8"): "signed char",
    np.dtype("uint8"): "unsigned char",
}


def preamble() -> str:
    """What translated code and hand-written kernels both need."""
    rows = ", ".join(f"{row.name} = {row.value}" for row in Row)
    constants = f"constexpr int THREADS = {THREADS}, MOST_DIAGONALS = {MOST_DIAGONALS};\n"
    constants += f"namespace Row {{ constexpr int {rows}; }}\n"
    return constants + _text("common.cu") + _text("generated.cu")


@functools.cache
def code() -> str:
    return preamble() + device_functions(_TRANSLATED) + "".join(map(_text, _FILES))


def _text(name: str) -> str:
    return f'#line 1 "{name}"\n' + (resources.files(__package__) / name).read_text("ascii")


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
