"""Keeping a forked child from inheriting a lock that another thread holds, on which it would hang."""

import logging  # noqa: F401
import os
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

_Value = TypeVar("_Value")

# A fork waits for this lock. It is held while loops are imported or compiled, which takes many others.
# One is logging's. A fork must take that after ours, so logging is imported first and registers first.
COMPILING = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=COMPILING.acquire, after_in_parent=COMPILING.release, after_in_child=COMPILING.release
    )


class cached_property(Generic[_Value]):
    """That of Python 3.11 has one lock for all instances of a class. This one has none."""

    def __init__(self, compute: Callable[[Any], _Value]) -> None:
        self.compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> _Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value: _Value = vars(instance).setdefault(self.compute.__name__, self.compute(instance))
        return value
