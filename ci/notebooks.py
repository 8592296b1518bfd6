"""Execute every notebook. With --store, keep the new outputs in them."""

import argparse
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--store", action="store_true")
store = parser.parse_args().store
paths = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
assert paths

for path in paths:
    notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
    NotebookClient(notebook, timeout=600, record_timing=False).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs), f"{path.name} has no picture"
    # A warning would confuse a reader, and it names the paths of whoever ran the notebook.
    warnings = [output.text for output in outputs if output.get("name") == "stderr"]
    assert not warnings, warnings
    print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
    if store:
        nbformat.write(notebook, path)
