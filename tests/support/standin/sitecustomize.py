"""Python imports this at start-up, since `tests.support.gpu` puts this folder on PYTHONPATH."""

import importlib.machinery
import importlib.util
import os
import sys

from cupy_on_cpu import hooks

hooks.install()

# Run the sitecustomize that this one hides, if there is one.
_here = os.path.dirname(__file__)
_hidden = importlib.machinery.PathFinder.find_spec("sitecustomize", [p for p in sys.path if p != _here])
if _hidden:
    _hidden.loader.exec_module(importlib.util.module_from_spec(_hidden))
