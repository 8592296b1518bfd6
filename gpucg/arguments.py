"""Checks on simple arguments. Each error names the argument, its value and what is allowed."""

import decimal
import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    error = ValueError if isinstance(value, str) else TypeError
    raise error(f"{name} is {value!r}; use one of {', '.join(map(repr, choices))}.")


def _as_scalar(value: Any) -> object:
    """A 0-d array of any library, on any device, as a Python number."""
    if isinstance(value, decimal.Decimal):
        return float(value)
    if getattr(value, "shape", None) != () or isinstance(value, numbers.Number):
        return value
    if hasattr(value, "item"):
        return value.item()
    is_real = value.__array_namespace__().isdtype(value.dtype, ("integral", "real floating"))
    return float(value) if is_real else value


def check_number(name: str, value: object, least: float = 0.0, below: float = math.inf) -> float:
    value = _as_scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {value!r}; pass one real number.")
    if not least <= float(value) < below:
        limit = "finite" if below == math.inf else f"below {below:g}"
        raise ValueError(f"{name} is {value!r}; it must be at least {least:g} and {limit}.")
    return float(value)


def check_count(name: str, value: object, least: int = 0) -> int:
    value = _as_scalar(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # People write maxiter=1e4.
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {value!r}; pass a whole number.")
    if int(value) < least:
        raise ValueError(f"{name} is {value!r}; it must be at least {least}.")
    return int(value)


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}; pass True or False.")
    return bool(value)


def check_function(name: str, value: object, optional: bool = True) -> None:
    if not callable(value) and not (optional and value is None):
        raise TypeError(f"{name} is {value!r}, which cannot be called; pass a function.")
