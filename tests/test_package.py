"""The public surface, the gallery, and the examples in the manual."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucg
from tests.support import places

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = ["compat", "distributed", "gallery", "io", "line_search", "preconditioners"]


def public_objects():
    yield from ((name, getattr(gpucg, name)) for name in gpucg.__all__ if name not in MODULES)
    for module in (getattr(gpucg, name) for name in MODULES):
        yield from ((name, getattr(module, name)) for name in module.__all__)


def test_public_names():
    functions = ["conjugate_basis", "conjugate_directions", "get_backend", "minimize", "solve"]
    functions += ["estimate_logdet", "least_squares", "logdet", "lstsq"]
    classes = ["ConvergenceError", "ConvergenceWarning", "MinimizeResult", "SolveResult", "Solver", "Status"]
    assert sorted(gpucg.__all__) == sorted([*functions, *classes, "SparseStack", *MODULES])


def test_public_objects_have_examples_and_are_in_the_reference():
    reference = (ROOT / "docs/api.md").read_text()
    for name, value in public_objects():
        assert ">>>" in inspect.getdoc(value) or issubclass(value, Exception), name
        assert re.search(rf"`(\w+\.)?{name}[(`]", reference), name


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=pytest.mark.slow) if page.name == "gpus.md" else page for page in PAGES],
    ids=lambda page: page.name,
)
def test_examples_run_and_links_lead_somewhere(page, tmp_path):
    text = page.read_text()
    for link in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / link).exists(), link
    if code := "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)):
        if "import torch" in code:
            places.optional("torch")
            places.optional("jax")
        subprocess.run([sys.executable, "-W", "error::RuntimeWarning", "-c", code], cwd=tmp_path, check=True)
    for line in re.findall(r"^\$ gpucg (.*)", text, re.MULTILINE):
        subprocess.run([sys.executable, "-m", "gpucg", *line.split()], cwd=tmp_path, check=True)


def test_poisson_has_the_known_spectrum():
    waves = [2 - 2 * np.cos(np.pi * np.arange(1, size + 1) / (size + 1)) for size in (2, 1, 4)]
    expected = np.sort(np.add.outer(np.add.outer(waves[0], waves[1]), waves[2]).ravel())
    assert_allclose(np.linalg.eigvalsh(gpucg.gallery.poisson((2, 1, 4)).toarray()), expected)


def test_diffusion_uses_harmonic_means():
    assert_allclose(gpucg.gallery.diffusion(2, [1.0, 3.0]).toarray(), [[2.5, -1.5], [-1.5, 4.5]])
    with pytest.raises(ValueError, match="positive"):
        gpucg.gallery.diffusion(2, [1.0, 0.0])


def run_on_gpu(*arguments):
    """A warning that the portable kernels took over is an error."""
    command = [sys.executable, "-W", "error::RuntimeWarning", *arguments]
    return subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout


def test_demo_picks_the_gpu_by_itself(cuda):
    output = run_on_gpu("-m", "benchmarks.demo", "--side", "12", "--loads", "4")
    assert re.search(r"device +cuda/tuned\n", output)
    assert float(re.search(r"true residuals .* to (\S+)", output)[1]) <= 1e-8
    assert re.search(r"\ngpucg +[\d.]+ s.*\nSciPy +[\d.]+ s.*\n$", output)


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/gpus.md"])
def test_first_example_runs_on_the_gpu(cuda, page):
    code = re.search(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1]
    assert run_on_gpu("-c", f"{code}print(result.converged, result.backend)").endswith("True cuda/tuned\n")


def test_messages_are_ascii():
    """A pipe on Windows cannot take other characters. Only patterns and the labels of plots have some."""
    for path in (ROOT / "gpucg").rglob("*.py"):
        tree = ast.parse(path.read_text())
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in ast.walk(tree):
            is_text = (
                isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings
            )
            if is_text and path.parent.name != "io" and "norm ‖" not in node.value:
                assert node.value.isascii(), f"{path}, line {node.lineno}"
