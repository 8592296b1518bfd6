"""Telling the formats apart by their content."""

import os
from pathlib import Path
from typing import Any

from gpucg.arguments import check_choice
from gpucg.io import archives, delimited, matlab, matrix_market, numpy_files, petsc, rutherford_boeing
from gpucg.io.content import Malformed, decode
from gpucg.io.variables import Contents, from_variables, mirrored


def read_matrix(path: str | os.PathLike[str], *, decimal: str | None = None) -> Any:
    """Read Matrix Market, Rutherford–Boeing, NumPy's, MATLAB's or PETSc's files, or text, packed or not.

    Parameters
    ----------
    path : path
        The file. Its format is told from its content.
    decimal : {None, ".", ","}
        The decimal mark of delimited text. It is only needed where the file is ambiguous.

    Returns
    -------
    scipy.sparse.csr_array or numpy.ndarray
        Sparse if the file is, or is headed ``row,col,value``. Delimited text with one column gives a vector.
        Of a file that holds a system, it is A.

    Raises
    ------
    ValueError
        Naming the file, the line and the cause, if the content is malformed, truncated or ambiguous, or
        would take more than half of the memory at hand.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> import gpucg, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "loads.csv")
    ...     _ = path.write_text("wind;snow\\n1,5;2\\n3;4,25\\n")
    ...     gpucg.io.read_matrix(path)
    array([[1.5 , 2.  ],
           [3.  , 4.25]])
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    return read_system(Path(path), decimal).matrix


def read_system(path: Path, decimal: str | None, rows: int | None = None, square: bool = False) -> Contents:
    """If the file holds a matrix and its right-hand sides, this gives both."""
    try:
        return _contents(*archives.unpack(path), decimal, rows, square)
    except MemoryError:
        raise ValueError(f"{path}: reading it takes more memory than there is.") from None
    except Malformed as error:
        where = f"{path}" if error.line is None else f"{path}, line {error.line}"
        raise ValueError(f"{where}: {error}.") from None


def _contents(data: bytes, name: str, decimal: str | None, rows: int | None, square: bool) -> Contents:
    if data.startswith(b"\x93NUMPY"):
        return Contents(numpy_files.parse_npy(data))
    if archives.is_zip(data):
        return from_variables(numpy_files.parse_npz(data), "arrays")
    if matlab.is_matlab(data):
        return from_variables(matlab.parse(data), "variables")
    if petsc.is_petsc(data):
        return from_variables(petsc.parse(data), "objects")
    text = decode(data)
    name = name.lower()
    del data
    if not text or text.isspace():
        raise Malformed("the file is empty")
    if "%" in text and matrix_market.BANNER.search(text):
        return Contents(matrix_market.parse(text))
    if rutherford_boeing.HEADER.match(text):
        return rutherford_boeing.parse(text)
    if name.endswith((".npy", ".npz")):
        raise Malformed("the file is truncated, or is not in NumPy's format")
    is_sparse = name.endswith((".mtx", ".mm"))
    matrix = delimited.parse(text, decimal, rows, square, is_sparse)
    if matrix is None:
        raise Malformed("the header, like '%%MatrixMarket matrix coordinate real general', is missing", 1)
    # Triplets cannot say that they hold only one triangle of a symmetric matrix.
    may_be_triangle = hasattr(matrix, "toarray") and (square or (is_sparse and rows is None))
    whole = mirrored(matrix) if may_be_triangle else None
    return Contents(matrix) if whole is None else Contents(whole, was_mirrored=True)
