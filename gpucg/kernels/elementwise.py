"""A choice that works alike on numbers and on arrays. Both compilers replace it with their own."""

from typing import Any

import array_api_compat
import numpy as np


def where(condition: Any, chosen: Any, other: Any) -> Any:
    """With an array as the condition, one of the other two must be an array too."""
    if condition is True:
        return chosen
    if condition is False:
        return other
    if isinstance(condition, np.ndarray | np.bool_):
        return np.where(condition, chosen, other)
    return array_api_compat.array_namespace(condition).where(condition, chosen, other)
