"""The checks before a launch. Compiled kernels check no bounds, so a wrong shape would corrupt memory."""

from collections.abc import Iterable

from gpucg.backends.storage import Array, Block, Csr


def check_shape(kernel: str, argument: str, found: tuple[int, ...], *allowed: tuple[int, ...]) -> None:
    if found not in allowed:
        needed = " or ".join(map(str, allowed))
        raise ValueError(f"The kernel {kernel} got {argument} of shape {found}, but needs {needed}.")


def check_launch(kernel: str, over: Block, arguments: Iterable[object]) -> None:
    """Every block has the shape of `over`, and every table has its columns, or one entry for each row."""
    shape = over.array.shape
    rows, columns = shape
    for argument in arguments:
        if isinstance(argument, Block):
            check_shape(kernel, "a block", argument.array.shape, shape)
        elif len(found := getattr(argument, "shape", ())) > 1:
            check_shape(kernel, "a table", found, (*found[:-1], columns), (rows, 1))


def check_per_column(kernel: str, columns: int, *coefficients: object) -> None:
    """Each is a plain number, None, or an array with an entry for each column."""
    for coefficient in coefficients:
        check_shape(kernel, "coefficients", getattr(coefficient, "shape", ()), (), (columns,))


def check_weights(kernel: str, weights: Array | None, over: Block) -> None:
    if weights is not None:
        check_shape(kernel, "weights", weights.shape, (over.rows, 1), over.array.shape)


def check_product(kernel: str, matrix: tuple[int, ...], v: Block, out: Block, base: Block | None) -> None:
    """`matrix` is the shape of the matrix, and `base` a block that the product is combined with."""
    rows, inner = matrix
    check_shape(kernel, "an operand", v.array.shape, (inner, out.columns))
    check_shape(kernel, "a result", out.array.shape, (rows, v.columns))
    if base:
        check_shape(kernel, "a right-hand side", base.array.shape, out.array.shape)


def check_sparse_product(
    matrix: Csr, v: Block, out: Block, rhs: Block | None, weights: Array | None, table: Array | None = None
) -> None:
    """`table` belongs to a reduction that is fused with the product."""
    kernel = "sparse product"
    rows, inner = matrix.shape
    check_product(kernel, matrix.shape, v, out, rhs)
    check_shape(kernel, "row pointers", matrix.indptr.shape, (rows + 1,))
    check_shape(kernel, "values", matrix.data.shape, matrix.indices.shape, (*matrix.indices.shape, v.columns))
    if weights is not None:
        check_shape(kernel, "weights", weights.shape, (rows, 1))
    if table is not None:
        check_shape(kernel, "a table", table.shape, (*table.shape[:-1], v.columns))
    if (weights is not None or table is not None) and inner < rows:
        raise ValueError(f"The kernel {kernel} reads {rows} rows of its operand, which has only {inner}.")


def check_owners(kernel: str, owners: Array, matrices: int, columns: int) -> None:
    """`owners` is on the host, and names a matrix of a stack for each column."""
    check_shape(kernel, "owners", owners.shape, (columns,))
    if columns and not 0 <= owners.min() <= owners.max() < matrices:
        raise ValueError(f"The kernel {kernel} got an owner that is not one of its {matrices} matrices.")
