"""Formulas that work alike on numbers and on arrays.

NumPy runs an `entrywise` rule on whole arrays. For a GPU, the rules of a module are translated and
compiled together. Each is then one launch, where CuPy would compile and launch a kernel for every operation.
"""

import collections
from collections.abc import Callable
from typing import Annotated, Any, TypeAlias, TypeVar

import array_api_compat
import numpy as np

# A rule's annotations give the types that it computes in. Its arguments are real arrays or numbers.
Reals: TypeAlias = Annotated[Any, np.dtype("float64")]
Wholes: TypeAlias = Annotated[Any, np.dtype("int64")]
Flags: TypeAlias = Annotated[Any, np.dtype("bool")]

Rule: TypeAlias = Callable[..., Any]
_Rule = TypeVar("_Rule", bound=Rule)
RULES: dict[str, list[Rule]] = collections.defaultdict(list)  # By module.


def entrywise(rule: _Rule) -> _Rule:
    RULES[rule.__module__].append(rule)
    return rule


def dtypes_of(rule: Rule) -> list[np.dtype[Any]]:
    """Those of its arguments, and last that of its result."""
    return [annotation.__metadata__[0] for annotation in rule.__annotations__.values()]


def sqrt(values: Any) -> Any:
    return np.sqrt(values)


def where(condition: Any, chosen: Any, other: Any) -> Any:
    """With an array as the condition, one of the other two must be an array too."""
    if condition is True:
        return chosen
    if condition is False:
        return other
    if isinstance(condition, np.ndarray | np.bool_):
        return np.where(condition, chosen, other)
    return array_api_compat.array_namespace(condition).where(condition, chosen, other)
