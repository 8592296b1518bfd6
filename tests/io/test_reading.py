"""Files as people really save them."""

import bz2
import gzip
import lzma
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

import gpucg
from tests.io import samples
from tests.io.samples import CLEAN, FORMATS, HEADER, MATRIX, RUTHERFORD, saved

TABLE = [[1.5, -2], [1234.25, 0]]


@pytest.mark.parametrize("name", FORMATS)
def test_every_format(read, name, tmp_path):
    assert_array_equal(read(FORMATS[name]), MATRIX)
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.parametrize("name", ["bz2", "xz", "zip", "tar.gz", "mat"])
def test_limit_holds_after_unpacking(read, monkeypatch, name):
    text = "0\n" * 10**6
    packed = {
        "bz2": lambda: bz2.compress(text.encode()),
        "xz": lambda: lzma.compress(text.encode(), preset=0),
        "zip": lambda: saved(samples.zipped, {"b.txt": text}),
        "tar.gz": lambda: gzip.compress(saved(samples.tar, {"b.txt": text})),
        "mat": lambda: saved(scipy.io.savemat, {"b": np.zeros(10**6)}, do_compression=True),
    }[name]()
    monkeypatch.setattr("gpucg.io.content.memory_limit", lambda: 10**6)
    with pytest.raises(ValueError, match="would take"):
        read(packed)


def test_ulimit_refuses_from_the_header(tmp_path):
    (tmp_path / "A.mtx").write_text(HEADER + "300000000 300000000 1\n1 1 1\n")
    command = ["sh", "-c", f"ulimit -v 6000000; {sys.executable} -m gpucg solve A.mtx"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 2
    assert "line 2: a 300000000 x 300000000 matrix" in run.stderr


@pytest.mark.parametrize("rounds", [60, pytest.param(1000, marks=pytest.mark.slow)])
def test_damaged_files_raise_only_what_is_documented(rounds):
    command = [sys.executable, "-m", "tests.io.fuzz", str(rounds)]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, check=True)
    assert int(run.stdout.split()[0]) > rounds * len(FORMATS) / 2


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1")
        ),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", " \n\n\t", "\n% note\n")),
        CLEAN.upper(),
        CLEAN.lower().rstrip(),
        "Stiffness of the bridge\n" + CLEAN,
        CLEAN.replace("10.5", "+1.05D+01").replace("300", "3d2 % kN"),
        CLEAN.replace(".", ","),
        CLEAN.replace("-", "−"),
        CLEAN.replace("2 1 ", "1 2 "),
        "%%MatrixMarket matrix array real symmetric\n2 2\n10.5\n\n-.25\n% note\n300.\n",
        saved(np.save, np.array(MATRIX, ">f8")),
        saved(np.savez_compressed, stiffness=MATRIX),
        saved(scipy.sparse.save_npz, scipy.sparse.csc_array(MATRIX)),
    ],
    ids=lambda content: "",
)
def test_spellings_of_one_matrix(read, content):
    assert_array_equal(read(content), MATRIX)


@pytest.mark.parametrize(
    "content",
    [
        "1.5,-2\n1234.25,0\n",
        "1.5 -2\n\n  1.23425E3   0",
        "Loads, March 2024\n\nwind,snow\n1.5, -2,\n1234.25, 0,\n,,\n",
        "sep=;\nwind;snow\r\n1,5;-2\r\n1.234,25;0\r\n".encode("utf-16"),
        "1,5\t-2\n1234,25\t0\n",
        "1,5 -2\n1234,25 0\n",
        '"1,5","-2"\n"1234,25","0"\n',
        '1.5,-2\n"1,234.25",0\n',
        "# made by savetxt\n1.5|-2\n1234.25|0\n",
        ",0,1\n0,1.5,-2\n1,1234.25,0\n",
        '"","V1","V2"\n"1",1.5,-2\n"2",1234.25,0\n',
    ],
)
def test_spellings_of_one_table(read, content):
    assert_array_equal(read(content), TABLE)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1,5\n2,5\n", {"decimal": ","}, [1.5, 2.5]),
        ("1,5\n2,5\n", {"decimal": "."}, [[1, 5], [2, 5]]),
        ("1,5\n2\n", {}, [1.5, 2]),
        ("a,b\n1,5\n2,5\n", {}, [[1, 5], [2, 5]]),
        (" (1+2j)\n3-4i\n", {}, [1 + 2j, 3 - 4j]),
        ("nan\n-Inf\n", {}, [np.nan, -np.inf]),
    ],
)
def test_single_columns(read, content, options, expected):
    assert_array_equal(read(content, **options), expected)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        (HEADER, "line 1: .*truncated"),
        (CLEAN.rpartition("2 2 300")[0], "line 5: .*truncated.* 3, but there are 2"),
        (CLEAN.rpartition(" 300")[0], "line 6: .*truncated"),
        (CLEAN + "1 1 1\n", "line 7: .*too many"),
        (CLEAN.replace("10.5", "10.5x"), "line 4: .*10.5x"),
        (CLEAN.replace("10.5", "10.5 7"), "line 4: expected 'row column value'"),
        (CLEAN.replace("10.5", "1,050"), "line 4: .*ambiguous"),
        (CLEAN.replace("2 1 ", "\n3 1 "), "line 6: .*out of bounds"),
        (CLEAN.replace("1 1 ", "0 0 "), "line 4: .*count from 1"),
        (CLEAN.replace("1 1 ", "1 2 "), "line 4: .*mirror image"),
        (CLEAN.replace("real", "quaternion"), "line 1: .*quaternion"),
        (CLEAN.replace("2 2 3\n", "2 3 3\n"), "line 3: .*square"),
        (HEADER + f"9 9 {10**14}\n", "line 2: .*memory"),
        (HEADER + f"{10**13} {10**13} 1\n1 1 1\n", "line 2: .*memory"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
        (CLEAN.encode("utf-16")[:-1], "truncated"),
        (saved(np.save, np.ones(9))[:-9], "truncated"),
        (saved(np.save, np.ones(9)).replace(b"(9,), }" + b" " * 13, b"(99999999999999,), }"), "memory"),
        (saved(np.save, np.array([{}])), "pickled"),
        (saved(np.savez, np.array([{}])), "pickled"),
        (saved(np.savez, a=[1], b=[2]), "ambiguous"),
        (saved(np.savez, a=[1])[:-9], "truncated"),
        (saved(samples.zipped, {"A.mtx": CLEAN, "B.mtx": CLEAN}), "ambiguous.*A.mtx, B.mtx"),
        (saved(samples.zipped, {"[Content_Types].xml": "", "xl/workbook.xml": ""}), "spreadsheet"),
        (saved(scipy.io.savemat, {"A": 1, "b": 2}), "ambiguous"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (FORMATS["mat"][:-9], "truncated"),
        (FORMATS["xz"][:-9], "truncated"),
        (RUTHERFORD[:-4], "truncated"),
        (RUTHERFORD.replace("rsa", "rse"), "elements"),
        (RUTHERFORD.replace("1    2    2", "1    2    3"), "outside"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not Matrix Market"),
        ("1,5\n2,5\n", "line 1: .*ambiguous.*--decimal"),
        ("1,234\t5\n", "line 1: .*thousands"),
        ("1,5;2\n2.5;3\n", "line 2: .*ambiguous"),
        ("1 2\n3\n", "line 2: .*missing"),
        ("1.0,,2\n3,4,5\n", "line 1: .*missing"),
        ("1\n2\ntotal\n", "line 3: 'total' is not a number"),
        ("1\n#N/A\n", "line 2: '#N/A' is not a number"),
        ("x;2\n3;4\n", "line 1: 'x' is not a number"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_errors_name_the_file_line_and_cause(read, content, words):
    with pytest.raises(ValueError, match=f"^[^\n]*bad.dat[^\n]*{words}[^\n]*$"):
        read(content, "bad.dat")


def test_matrix_market_without_its_header_is_not_taken_for_a_table(read):
    with pytest.raises(ValueError, match="header"):
        read("3 3 2\n1 1 1\n2 2 1\n", "A.mtx")


def test_public_samples(matrices):
    folder = matrices.parent / "matrix-market"
    where_scipy_fails = {
        "DERIVED_fortran_d_nist_ex1.mtx": scipy.io.mmread(folder / "nist_ex1.mtx"),
        "fullrsa.mtx": np.array([[1.3, 3.4], [3.4, 7.7]]),
    }
    for path in [*folder.glob("*.mtx"), matrices / "mhd1280b.mtx.gz"]:
        expected = where_scipy_fails[path.name] if path.name in where_scipy_fails else scipy.io.mmread(path)
        assert abs(gpucg.io.read_matrix(path) - expected).max() == 0, path.name


def test_named_column_without_values_is_not_dropped(tmp_path):
    path = tmp_path / "loads.csv"
    path.write_text("wind,snow,ice\n1.5,,2\n2.5,,3\n")
    with pytest.raises(ValueError, match="line 1: the column 'snow' has no values"):
        gpucg.io.read_matrix(path)


@pytest.mark.parametrize("scalar", [">f8", ">c8"])
@pytest.mark.parametrize("scale", [1.0, 1e-9, 1001.0**2, 1 / 3])
@pytest.mark.parametrize("kind", ["poisson", "diffusion", "single", "hermitian"])
def test_petsc_tells_single_complex_from_double(tmp_path, kind, scale, scalar):
    A = scale * (gpucg.gallery.poisson((9, 9)) if kind == "poisson" else gpucg.gallery.diffusion((9, 9)))
    if kind == "single":
        A = A.astype(np.float32)
    if kind == "hermitian":
        A = scipy.sparse.csr_array(
            scale * np.array([[2, 1j], [-1j, 2]] if scalar == ">c8" else [[2.1, 1], [1, 2]])
        )
    (tmp_path / "A").write_bytes(samples.petsc_file(A, scalar=scalar))
    found = gpucg.io.read_matrix(tmp_path / "A")
    assert found.dtype == scalar[1:]
    assert_array_equal(found.toarray(), A.toarray().astype(scalar))
