"""Docstring examples are tests, but these modules import optional libraries and have none."""

collect_ignore = ["gpucg/backends", "gpucg/__main__.py"]
