"""Sphinx's settings. The sources are in the whole checkout, so that their links work there too."""

import gpucg

project = "gpucg"
release = gpucg.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb", "tests/support/standin/*.md"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` runs them.

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_use_param = False

html_theme = "furo"
html_title = f"gpucg {release}"
html_show_copyright = False

CONTENTS = {
    "Manual": [
        "docs/alternatives",
        "docs/linear",
        "docs/preconditioners",
        "docs/statistics",
        "docs/fitting",
        "docs/minimising",
        "docs/methods",
        "docs/testing",
        "docs/gpus",
        "docs/frameworks",
        "docs/mpi",
        "docs/scipy",
        "docs/files",
        "docs/performance",
    ],
    "Notebooks": ["notebooks/*"],
    "Reference": ["docs/api", "docs/reference", "docs/sources"],
    "Contributing": ["docs/architecture", "docs/matrices", "tests/support/standin/README"],
}


def add_contents(app, name, source):
    """The README is the front page, and stays plain Markdown."""
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            lines = ["```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", "", *pages, "```"]
            source[0] += "\n" + "\n".join(lines) + "\n"


def setup(app):
    app.connect("source-read", add_contents)
