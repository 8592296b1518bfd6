"""Every public argument, result field and callback field is described in a docstring."""

import dataclasses
import enum
import inspect
import re

import pytest

import gpucg
from gpucg.linear.result import SolveState
from gpucg.nonlinear.monitor import MinimizeState
from tests.test_package import public_objects

METHODS = (
    gpucg.Solver.solve,
    gpucg.Solver.update,
    gpucg.Solver.sample,
    gpucg.SolveResult.plot,
    gpucg.MinimizeResult.plot,
)
PUBLIC = [value for _, value in public_objects() if not isinstance(value, enum.EnumType)]
# These say that their arguments are those of another function.
DESCRIBED_BY = {gpucg.Solver: gpucg.solve, gpucg.Solver.solve: gpucg.solve}


def described(docstring):
    """The names in NumPy-style entries that have at least one indented line of description."""
    sections = re.findall(
        r"^(?:Parameters|Attributes)\n-+\n(.*?)(?:\n\n|\Z)", docstring, re.DOTALL | re.MULTILINE
    )
    heads = re.findall(r"^(\S[^:\n]*)(?::.*)?\n {4}\S", "\n".join(sections), re.MULTILINE)
    return {name.strip(" *") for head in heads for name in head.split(",")}


def arguments(value):
    if dataclasses.is_dataclass(value):
        return {field.name for field in dataclasses.fields(value)}
    if inspect.isclass(value) and "__init__" not in vars(value):
        return set()
    return set(inspect.signature(value).parameters) - {"self"}


@pytest.mark.parametrize(
    "value", [*PUBLIC, *METHODS, SolveState, MinimizeState], ids=lambda value: value.__qualname__
)
def test_every_argument_and_field_is_described(value):
    own = described(inspect.getdoc(value))
    others = value.__mro__[1:] if inspect.isclass(value) else ()
    inherited = [
        described(inspect.getdoc(other) or "") for other in (*others, DESCRIBED_BY.get(value)) if other
    ]
    assert {name for name in arguments(value) if not name.startswith("_")} <= own.union(*inherited)
    assert own <= arguments(value)


def test_a_bare_name_is_no_description():
    docstring = (
        "Parameters\n----------\na : int\nb, c : float\n    Two numbers.\n\nReturns\n-------\nd\n    One."
    )
    assert described(docstring) == {"b", "c"}
