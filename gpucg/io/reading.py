"""Telling the formats apart by their content."""

import os
from pathlib import Path
from typing import Any

from gpucg.arguments import check_choice
from gpucg.io import archives, delimited, matlab, matrix_market, numpy_files, rutherford_boeing
from gpucg.io.content import Malformed, decode


def read_matrix(path: str | os.PathLike[str], *, decimal: str | None = None) -> Any:
    """Read Matrix Market, Rutherford–Boeing, NumPy's or MATLAB's files, or delimited text, packed or not.

    Parameters
    ----------
    path : path
    decimal : {None, ".", ","}
        The decimal mark of delimited text. It is only needed where the file is ambiguous.

    Returns
    -------
    scipy.sparse.csr_array or numpy.ndarray
        Sparse if the file is, or is headed ``row,col,value``. Delimited text with one column gives a vector.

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
    return read(Path(path), decimal)


def read(path: Path, decimal: str | None, rows: int | None = None, square: bool = False) -> Any:
    """`rows` and `square` are what the caller expects, which settles some doubts about a table."""
    try:
        data, name = archives.unpack(path)
        if data.startswith(b"\x93NUMPY"):
            return numpy_files.parse_npy(data)
        if archives.is_zip(data):
            return numpy_files.parse_npz(data)
        if data.startswith(b"MATLAB ") and b"MAT-file" in data[:20]:
            return matlab.parse(data)
        text = decode(data)
        name = name.lower()
        del data
        if not text or text.isspace():
            raise Malformed("the file is empty")
        if "%" in text and matrix_market.BANNER.search(text):
            return matrix_market.parse(text)
        if rutherford_boeing.HEADER.match(text):
            return rutherford_boeing.parse(text)
        if name.endswith((".npy", ".npz")):
            raise Malformed("the file is truncated, or is not in NumPy's format")
        if name.endswith((".mtx", ".mm")):  # Its entries would pass for a table of three columns.
            raise Malformed("the header, like '%%MatrixMarket matrix coordinate real general', is missing", 1)
        return delimited.parse(text, decimal, rows, square)
    except MemoryError:
        raise ValueError(f"{path}: reading it takes more memory than there is.") from None
    except Malformed as error:
        where = f"{path}" if error.line is None else f"{path}, line {error.line}"
        raise ValueError(f"{where}: {error}.") from None
