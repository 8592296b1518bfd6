"""Telling the formats apart by their content."""

import os
from pathlib import Path
from typing import Any

from gpucg.arguments import check_choice
from gpucg.io import delimited, matrix_market, numpy_files
from gpucg.io.content import Malformed, decode, read_bytes


def read_matrix(path: str | os.PathLike[str], *, decimal: str | None = None) -> Any:
    """Read Matrix Market, ``.npy``, ``.npz`` or delimited text, plain or gzipped.

    Parameters
    ----------
    path : path
    decimal : {None, ".", ","}
        The decimal mark of delimited text. It is only needed where the file is ambiguous.

    Returns
    -------
    scipy.sparse.csr_array or numpy.ndarray
        Sparse if the file is. Delimited text with one column gives a vector.

    Raises
    ------
    ValueError
        Naming the file, the line and the cause, if the content is malformed, truncated or ambiguous, or
        would take more than half of the machine's memory.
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


def read(path: Path, decimal: str | None, rows: int | None = None) -> Any:
    try:
        data = read_bytes(path)
        if data.startswith(b"\x93NUMPY"):
            return numpy_files.parse_npy(data)
        if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return numpy_files.parse_npz(data)
        text, suffixes = decode(data), path.name.lower().removesuffix(".gz")
        del data
        if not text.strip():
            raise Malformed("the file is empty")
        if matrix_market.BANNER.search(text):
            return matrix_market.parse(text)
        if suffixes.endswith((".npy", ".npz")):
            raise Malformed("the file is truncated, or is not in NumPy's format")
        if suffixes.endswith((".mtx", ".mm")):  # Its entries would pass for a table of three columns.
            raise Malformed("the header, like '%%MatrixMarket matrix coordinate real general', is missing", 1)
        return delimited.parse(text, decimal, rows)
    except Malformed as error:
        where = f"{path}" if error.line is None else f"{path}, line {error.line}"
        raise ValueError(f"{where}: {error}.") from None
