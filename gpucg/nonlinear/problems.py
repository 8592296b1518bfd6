"""The state of all problems, on the host, and running the rules over it."""

import functools
import typing
from typing import Any

import numpy as np

from gpucg.backends.host import HOST
from gpucg.backends.storage import HostArray
from gpucg.kernels.select import TUNED_FROM, kernels_for
from gpucg.nonlinear import rules
from gpucg.nonlinear.state import Evaluation, Problem, Settings

COMPILED_FROM = 64  # Problems. Python decides for fewer in about the time of a round's other work.
_TYPES = {float: np.float64, int: int, bool: bool}


@functools.cache
def _fields(kind: type) -> dict[str, Any]:
    return {name: _TYPES[hint] for name, hint in typing.get_type_hints(kind).items()}


@functools.cache
def _record(kind: type) -> np.dtype[Any]:
    return np.dtype(list(_fields(kind).items()), align=True)


def _instance(kind: type, **values: Any) -> Any:
    instance = kind()
    vars(instance).update({name: number(values.get(name, 0)) for name, number in _fields(kind).items()})
    return instance


class Problems:
    """``problems[name]`` is a field of `Problem`, for each of them."""

    def __init__(self, count: int, **settings: Any) -> None:
        self.count, self.settings = count, _instance(Settings, **settings)
        self._each: Any = self._blank()

    def _blank(self) -> Any:
        return [_instance(Problem) for _ in range(self.count)]

    def __getitem__(self, name: str) -> HostArray:
        return np.array([getattr(problem, name) for problem in self._each])

    def __setitem__(self, name: str, values: Any) -> None:
        for problem, value in zip(self._each, np.broadcast_to(values, self.count), strict=True):
            setattr(problem, name, _fields(Problem)[name](value))

    def coefficient(self, name: str) -> Any:
        """For the kernels, which are fastest with a lone number."""
        return getattr(self._each[0], name) if self.count == 1 else self[name]

    def decide(self, seen: HostArray, place: int) -> int:
        """`seen` has the rows of an `Evaluation`. Gives the union of the events."""
        events = 0
        for column, problem in enumerate(self._each):
            events |= rules.decide(problem, Evaluation(*seen[:, column]), self.settings, place)
        return events


class CompiledProblems(Problems):
    def _blank(self) -> Any:
        return np.zeros(self.count, _record(Problem))

    def __getitem__(self, name: str) -> HostArray:
        return np.array(self._each[name])

    def __setitem__(self, name: str, values: Any) -> None:
        self._each[name] = values

    def decide(self, seen: HostArray, place: int) -> int:
        from gpucg.kernels.cpu.runtime.program import run_over_rows

        records, events = seen.T.copy().view(_record(Evaluation)), np.empty(self.count, np.int64)
        settings = np.array([tuple(vars(self.settings).values())], _record(Settings))
        arguments = self._each, records, settings, place, events
        run_over_rows(f"rows.{rules.__name__}.decide_row", self.count, 100 * self.count, *arguments)
        return int(np.bitwise_or.reduce(events))


def problems_for(count: int, **settings: Any) -> Problems:
    compiles = count >= COMPILED_FROM and kernels_for(HOST, "auto", TUNED_FROM).kind == "tuned"
    return (CompiledProblems if compiles else Problems)(count, **settings)
