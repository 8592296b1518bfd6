import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg.cli import main
from gpucg.io import writing
from tests.support.problems import Q, noise


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("A.mtx", scipy.sparse.coo_array(Q))
    scipy.io.mmwrite("upper.mtx", np.triu(Q))
    np.savetxt("B.csv", Q, delimiter=",", header="0,1,2", comments="")
    np.savetxt("short.txt", [1.0, 2.0])
    return tmp_path


@pytest.mark.parametrize("suffix", writing.WRITERS)
@pytest.mark.parametrize("dtype", [float, complex])
def test_output_reads_back_exactly(suffix, dtype):
    np.save("B.npy", b := noise((3, 2), dtype))
    assert main(["solve", "A.mtx", "B.npy", "--out", f"X{suffix}", "--device", "cpu"]) == 0
    assert_array_equal(gpucg.io.read_matrix(f"X{suffix}"), gpucg.solve(scipy.sparse.csr_array(Q), b).x)


def test_default_load_is_ones(capsys):
    assert main(["solve", "A.mtx", "-o", "x.npy"]) == 0
    assert_allclose(Q @ np.load("x.npy"), 1)
    assert "Converged in 3 iterations" in capsys.readouterr().out


def test_failure_exits_with_1_and_still_reports(capsys, folder):
    arguments = "solve A.mtx B.csv --maxiter 1 --M none --method pipelined --json --plot plot.png --out X.npy"
    assert main(arguments.split()) == 1
    report = json.loads(capsys.readouterr().out)
    assert (report["status"], report["preconditioner"]) == (["MAX_ITERATIONS"] * 3, "none")
    assert_allclose(report["residual_norm"], np.linalg.norm(Q - Q @ np.load("X.npy"), axis=0))
    assert (folder / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("nowhere.mtx", "nowhere.mtx: No such file"),
        ("upper.mtx", "upper.mtx: A is not symmetric"),
        ("short.txt", "short.txt: A must be square"),
        ("A.mtx short.txt", "short.txt: it has shape (2,)"),
        ("A.mtx --rtol -1", "rtol is -1"),
        ("A.mtx --device tpu", "device is 'tpu'"),
        ("A.mtx --out X.xlsx", "X.xlsx: the name must end in"),
        ("A.mtx --out nowhere/X.npy", "its folder"),
        ("A.mtx --out A.mtx", "also an input"),
        ("A.mtx --plot plot.doc", "image type"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(capsys, arguments, words):
    assert main(["solve", *arguments.split()]) == 2
    captured = capsys.readouterr()
    assert (captured.out, captured.err.count("\n")) == ("", 1)
    assert words in captured.err


def test_bad_flag_exits_with_2_and_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["solve", "A.mtx", "--method", "gmres"])
    assert capsys.readouterr().err.count("\n") == 1


def test_failed_write_keeps_the_old_file(folder, monkeypatch):
    def fail(file, x):
        file.write(b"half")
        raise OSError("No space left on device")

    (folder / "X.npy").write_text("old")
    before = set(folder.iterdir())
    monkeypatch.setitem(writing.WRITERS, ".npy", fail)
    assert main(["solve", "A.mtx", "--out", "X.npy"]) == 2
    assert ((folder / "X.npy").read_text(), set(folder.iterdir())) == ("old", before)


def test_real_matrix_runs_on_the_tuned_kernels(matrices, shared_matrix, capsys):
    np.save("b.npy", shared_matrix("bcsstk25") @ noise(15439))
    assert main(["solve", str(matrices / "bcsstk25.mtx.gz"), "b.npy", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["backend"].endswith("/tuned")


@pytest.mark.parametrize("heading", ["row,col,value\n", ""])
def test_triplets_serve_as_the_matrix(folder, heading):
    (folder / "A.csv").write_text(heading + "1,1,2\n2,2,4\n")
    assert main(["solve", "A.csv", "-o", "x.npy"]) == 0
    assert_allclose(np.load("x.npy"), [0.5, 0.25])
