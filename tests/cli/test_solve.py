import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg.cli import main
from gpucg.io import writing
from tests.io import samples
from tests.io.samples import petsc_file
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
    assert "Converged in 1 iteration;" in capsys.readouterr().out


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


def test_real_matrix_runs_on_the_tuned_kernels(tuned, matrices, shared_matrix, capsys):
    np.save("b.npy", shared_matrix("bcsstk25") @ noise(15439))
    assert main(["solve", str(matrices / "bcsstk25.mtx.gz"), "b.npy", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["backend"].endswith("/tuned")


@pytest.mark.parametrize("heading", ["row,col,value\n", ""])
def test_triplets_serve_as_the_matrix(folder, heading):
    (folder / "A.csv").write_text(heading + "1,1,2\n2,2,4\n")
    assert main(["solve", "A.csv", "-o", "x.npy"]) == 0
    assert_allclose(np.load("x.npy"), [0.5, 0.25])


def solved(*arguments):
    assert main(["solve", *arguments, "--out", "x.npy"]) == 0
    return np.load("x.npy").ravel()


@pytest.mark.parametrize("name", ["A.txt", "A.mtx"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3 3 3\n1 1 1\n2 2 1\n3 3 1", [1, 1, 1]),
        ("3 3 3\n0 0 1\n1 1 2\n2 2 4", [1, 0.5, 0.25]),
        ("4 4 2\n1 1 1\n2 2 1\n3 3 1", [1, 1, 1, 0.5]),
        ("1 1 2\n2 1 1\n2 2 2\n3 3 1", [1 / 3, 1 / 3, 1]),
    ],
    ids=["size line", "from zero", "last entry first", "one triangle"],
)
def test_triplets(folder, capsys, name, text, expected):
    (folder / name).write_text(text)
    assert_allclose(solved(name), expected)
    assert ("one triangle, which was mirrored" in capsys.readouterr().out) == ("2 1 1" in text)


def test_size_line_that_does_not_match_is_refused(folder, capsys):
    (folder / "A.txt").write_text("3 3 5\n1 1 1\n2 2 1\n3 3 1")
    assert main(["solve", "A.txt"]) == 2
    assert "line 1: it seems to announce 5 entries, but 3 follow" in capsys.readouterr().err


def test_abaqus_numbers_by_node_and_degree_of_freedom(folder):
    (folder / "K.mtx").write_text(
        "1,1, 1,1, 2.0e+00\n1,2, 1,1, 1.0e+00\n1,2, 1,2, 2.0e+00\n7,1, 7,1, 4.0e+00\n"
    )
    assert_allclose(solved("K.mtx"), [1 / 3, 1 / 3, 0.25])


@pytest.mark.parametrize("times", [1, 2])
@pytest.mark.parametrize("form", ["variables", "version 4", "problem", "npz", "petsc"])
def test_file_that_holds_the_whole_system(folder, capsys, form, times):
    A = scipy.sparse.csc_array(Q)
    b = np.array([1.0, 2.0, 3.0])
    name = "P.npz" if form == "npz" else "P.mat"
    if form == "npz":
        np.savez(name, A=Q, b=b, title="bridge")
    elif form == "petsc":
        (folder / name).write_bytes(petsc_file(A, b))
    else:
        variables = {"Problem": {"A": A, "b": b[:, None]}} if form == "problem" else {"K": A, "b": b}
        scipy.io.savemat(name, variables, format="4" if form == "version 4" else "5")
    assert_allclose(Q @ solved(*[name] * times), b)
    assert f"B = b in {name}" in capsys.readouterr().out


def test_result_survives_a_destination_that_cannot_be_replaced(folder, monkeypatch, capsys):
    def refuse(source, target):
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr("os.replace", refuse)
    assert main(["solve", "A.mtx", "--out", "x.npy"]) == 2
    kept = capsys.readouterr().err.split("the result is in ")[1].removesuffix(".\n")
    assert_allclose(Q @ np.load(kept), 1)


@pytest.mark.parametrize(
    ("text", "loads"), [(samples.FULL_LOADS, [[1, 3], [2, 4]]), (samples.SPARSE_LOADS, [[0, 6], [5, 0]])]
)
def test_harwell_boeing_file_brings_its_right_hand_sides(capsys, folder, text, loads):
    (folder / "bridge.rsa").write_text(text)
    assert main(["solve", "bridge.rsa", "-o", "x.npy"]) == 0
    assert_allclose(samples.MATRIX @ np.load("x.npy"), loads, atol=1e-9)
    assert "B = the right-hand sides in bridge.rsa" in capsys.readouterr().out


@pytest.mark.parametrize("loads", [{}, {"b": np.arange(3.0)}])
def test_matrix_named_a_is_taken_from_several(capsys, loads):
    scipy.io.savemat("model.mat", {"K": 2 * Q, "A": Q, "M": np.eye(3), "tol": 1e-3, **loads})
    assert main(["solve", "model.mat", "-o", "x.npy"]) == 0
    assert_allclose(Q @ np.load("x.npy").ravel(), loads.get("b", 1), atol=1e-9)
    assert "A is the matrix named A, and not K or M" in capsys.readouterr().out


def test_explain_adds_the_choices_and_the_times(capsys):
    assert main(["solve", "A.mtx", "--explain"]) == 0
    assert "The wall times were: compile" in capsys.readouterr().out
    assert main(["solve", "A.mtx", "--explain", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert "with jacobi" in report["explanation"]
    assert set(report["phases"]) == {"compile", "set-up", "iterate"}
