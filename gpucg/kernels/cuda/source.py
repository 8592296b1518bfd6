"""The CUDA source and the names of its instantiations."""

import functools
from importlib import resources

import numpy as np

from gpucg.backends.storage import FLOAT64, DType, double_dtype
from gpucg.kernels import minimization_rules, scalar_rules
from gpucg.kernels.cuda.translate import device_functions
from gpucg.kernels.rowwise import block_cg, limited_memory
from gpucg.kernels.scalars import Row

THREADS = 256
WARP = 32
LOAD_BYTES = 16  # The widest load of one thread.
MOST_DIAGONALS = 128
OPTIONS = ("--std=c++17",)
UNFUSED_OPTIONS = (*OPTIONS, "--fmad=false")  # Each comparison in a set-up then comes out as on the CPU.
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
_FILES = (
    "reduce.cu",
    "vectors.cu",
    "minimize.cu",
    "products.cu",
    "block.cu",
    "inspect.cu",
    "fronts.cu",
    "sweeps.cu",
    "inversion.cu",
)
_CG_KERNELS = (
    "axpby",
    "products_in_turn",
    "dots",
    "scaled_squares",
    "max_abs",
    "update_residual",
    "update_iterate",
)
_FRONT_KERNELS = (
    "factorise_small_fronts",
    "assemble_fronts",
    "update_columns",
    "divide_columns",
    "finish_updates",
    "take_from_parents",
    "find_multipliers",
    "invert_below",
    "invert_pivots",
)
_SWEEP_KERNELS = "gather_loads", "solve_forwards", "pass_up", "pass_down", "solve_backwards"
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


@functools.cache
def families() -> dict[tuple[str, DType], list[str]]:
    """The instantiations that are compiled and tested together, by the job and the dtype that need them."""
    found = {}
    narrow, wide = INDEX_DTYPES
    for dtype in DTYPES:
        double = double_dtype(dtype)
        cg = [instance(kernel, dtype) for kernel in _CG_KERNELS]
        cg += [instance("scale_rows", dtype, out) for out in DTYPES if out.kind == dtype.kind]
        if dtype.itemsize < LOAD_BYTES:
            cg.append(instance("sparse_product", dtype, dtype, narrow, LOAD_BYTES // dtype.itemsize))
        found["cg", dtype] = cg + _for_indices(dtype, narrow)
        found["wide indices", dtype] = _for_indices(dtype, wide)
        found["pipelined", dtype] = [instance("pipelined_products", dtype)]
        found["block", dtype] = [
            instance(kernel, dtype, double) for kernel in ("gram", "step_lengths", "normalise")
        ]
        found["block", dtype].append(instance("mix", dtype))
        found["stack", dtype] = [
            instance("stack_product", dtype, sums) for sums in dict.fromkeys((dtype, double))
        ]
        found["dense", dtype] = [instance("compare_dense_mirrors", dtype)]
        found["gradients", dtype] = [instance("gradient_products", dtype)]
        found["factor", dtype] = [instance(kernel, dtype) for kernel in _FRONT_KERNELS] + [
            instance(kernel, dtype, vector, np.promote_types(dtype, vector))
            for kernel in _SWEEP_KERNELS
            for vector in DTYPES
            if vector.kind == dtype.kind
        ]
        if dtype.kind == "f":
            found["minimize", dtype] = [
                instance(kernel, dtype) for kernel in ("take_step", "renew_scaling", "limited_memory")
            ]
    found["cg", FLOAT64].append("update_scalars")
    found["pipelined", FLOAT64].append("predict_scalars")
    return found


def _for_indices(dtype: DType, index: DType) -> list[str]:
    names = [instance(kernel, dtype, index) for kernel in ("find_diagonal", "compare_mirrors")]
    precisions = dict.fromkeys((dtype, double_dtype(dtype)))
    return names + [instance("sparse_product", dtype, sums, index, 1) for sums in precisions]


def family_of(name: str) -> tuple[str, DType]:
    return next(family for family, names in families().items() if name in names)


def instances() -> list[str]:
    return [name for names in families().values() for name in names]


def product_code() -> str:
    return preamble() + _text("matrix_product.cu")
