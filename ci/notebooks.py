"""Execute every notebook. With --store, keep the new outputs in them; with --gpu, run them small on a GPU."""

import argparse
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ON_THE_CPU = {"5-conductivity"}  # The stand-in GPU cannot run PyTorch.
# The stand-in GPU is slow.
SMALLER = {
    "1-many-loads": {"side = 192": "side = 24"},
    "2-gaussian-process": {
        "noise = 2000,": "noise = 250,",
        "linspace(0, 10, 150)": "linspace(0, 10, 15)",
        "0.25, 0.8, 9": "0.25, 0.8, 2",
        "(n, 32)": "(n, 4)",
    },
    "3-denoising-and-multistart": {
        "(256, 256)) / 256": "(24, 24)) / 24",
        "5, 100)": "5, 10)",
        "(100, 100)": "(10, 10)",
    },
    "4-paths": {", 200)": ", 20)", "gtol=1e-2": "gtol=1.0"},
    "6-time-steps": {"192, 60": "14, 8"},
    "7-matern-field": {"160, 1200": "10, 30", "gtol=1e-4": "gtol=1e4"},
    "8-tomography": {"96, 120": "6, 16", "3, 12)": "3, 4)", "damp=3.0": "damp=1.0"},
}


def shrink(notebook, replacements):
    for old, new in replacements.items():
        assert any(old in cell.source for cell in notebook.cells), f"The notebook no longer has {old!r}."
        for cell in notebook.cells:
            cell.source = cell.source.replace(old, new)
    notebook.cells.append(nbformat.v4.new_code_cell('assert backend.name == "cuda"'))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--store", action="store_true")
parser.add_argument("--gpu", action="store_true")
parser.add_argument("names", nargs="*", help="the starts of the notebooks' names; all by default")
options = parser.parse_args()
paths = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
paths = [path for path in paths if path.name.startswith(tuple(options.names) or "")]
assert paths

for path in paths:
    if options.gpu and path.stem in ON_THE_CPU:
        continue
    notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
    if options.gpu:
        shrink(notebook, SMALLER[path.stem])
    NotebookClient(notebook, timeout=600, record_timing=False).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs), f"{path.name} has no picture"
    # A warning would confuse a reader, and it names the paths of whoever ran the notebook.
    warnings = [output.text for output in outputs if output.get("name") == "stderr"]
    assert not warnings, warnings
    print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
    if options.store and not options.gpu:
        nbformat.write(notebook, path)
