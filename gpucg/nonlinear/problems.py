"""The states of all problems, on the host, and running the rules over them."""

import functools
import typing
from typing import Any

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.kernels.protocol.minimization import Evaluation
from gpucg.nonlinear import rules
from gpucg.nonlinear.state import Formulas, ProblemState, Settings

_COMPILED_FROM = 64  # For fewer problems, Python decides in about the time of a round's other work.
_RENT_OF_PROBLEM = 2e-5  # The seconds in which Python decides for one problem in one round.
_WORK_PER_PROBLEM = 100
_NUMBER_TYPES = {float: np.float64, int: int, bool: bool}


@functools.cache
def _fields(kind: type) -> dict[str, Any]:
    """The type of each field, which is a number or another record."""
    return {name: _NUMBER_TYPES.get(hint, hint) for name, hint in typing.get_type_hints(kind).items()}


def _is_record(kind: type) -> bool:
    return kind not in _NUMBER_TYPES.values()


@functools.cache
def _dtype_of(kind: type) -> np.dtype[Any]:
    if not _is_record(kind):
        return np.dtype(kind)
    return np.dtype([(name, _dtype_of(field)) for name, field in _fields(kind).items()], align=True)


def record(kind: type, **values: Any) -> Any:
    """An instance of a class of `state`. The fields that are not given are zero."""
    instance = kind()
    for name, field in _fields(kind).items():
        if field in (np.float64, int, bool):
            setattr(instance, name, field(values.get(name, 0)))
        else:
            setattr(instance, name, values.get(name) or record(field))
    return instance


def _as_tuple(instance: Any) -> Any:
    return tuple(map(_as_tuple, vars(instance).values())) if _is_record(type(instance)) else instance


class _FieldsOfObjects:
    """Shows a list of records as one record of arrays. Reading a field copies it."""

    def __init__(self, records: list[Any]) -> None:
        vars(self)["_records"] = records

    def __getattr__(self, name: str) -> Any:
        values = [getattr(each, name) for each in self._records]
        if isinstance(values[0], float | int | np.generic):
            return np.array(values)
        return vars(self).setdefault(name, _FieldsOfObjects(values))

    def __setattr__(self, name: str, values: Any) -> None:
        kind: type = type(self._records[0])
        number = _fields(kind)[name]
        for each, value in zip(self._records, np.broadcast_to(values, len(self._records)), strict=True):
            setattr(each, name, number(value))


class _FieldsOfArray:
    """Shows a structured array as one record of arrays. Reading a field copies it."""

    def __init__(self, array: HostArray) -> None:
        vars(self)["_array"] = array

    def __getattr__(self, name: str) -> Any:
        values = self._array[name]
        if values.dtype.names is None:
            return values.copy()
        return vars(self).setdefault(name, _FieldsOfArray(values))

    def __setattr__(self, name: str, values: Any) -> None:
        self._array[name] = values


class Problems:
    """`each` has the fields of a `ProblemState`, as arrays with an entry for each problem.

    `coefficients` is the same, but gives plain numbers for a lone problem. Kernels are fastest with those.
    """

    each: Any
    coefficients: Any

    def __init__(self, count: int, settings: Settings, formulas: Formulas, is_compiled: bool) -> None:
        self._settings = settings
        self._formulas = formulas
        self._records: HostArray | None = None  # The states, once the rules are compiled.
        if is_compiled and count >= _COMPILED_FROM:
            self._keep_as_records(np.zeros(count, _dtype_of(ProblemState)))
        else:
            self._states = [record(ProblemState) for _ in range(count)]
            self.each = _FieldsOfObjects(self._states)
            self.coefficients = self._states[0] if count == 1 else self.each

    @property
    def are_compiled(self) -> bool:
        return self._records is not None

    def compile(self) -> None:
        """Go on with the compiled rules, if there are enough problems. `each` becomes another object."""
        if not self.are_compiled and len(self._states) >= _COMPILED_FROM:
            self._keep_as_records(np.array(list(map(_as_tuple, self._states)), _dtype_of(ProblemState)))

    def decide(self, seen: HostArray, place: int) -> int:
        """`seen` has the rows of an `Evaluation`. This gives the union of the events."""
        if self._records is not None:
            return self._decide_compiled(self._records, seen, place)
        events = 0
        for column, problem in enumerate(self._states):
            evaluation = Evaluation._make(seen[:, column])
            events |= rules.decide(problem, evaluation, self._settings, self._formulas, place)
        return events

    def _keep_as_records(self, records: HostArray) -> None:
        self._records = records
        self._settings_record = np.array([_as_tuple(self._settings)], _dtype_of(Settings))
        self.each = self.coefficients = _FieldsOfArray(records)

    def _decide_compiled(self, records: HostArray, seen: HostArray, place: int) -> int:
        from gpucg.kernels.cpu.runtime.program import run_over_rows

        count = len(records)
        evaluations = seen.T.copy().view(_dtype_of(Evaluation))
        events = np.empty(count, np.int64)
        arguments = records, evaluations, self._settings_record, *self._formulas, place, events
        run_over_rows(f"rows.{rules.__name__}.decide_row", count, _WORK_PER_PROBLEM * count, *arguments)
        return int(np.bitwise_or.reduce(events))


def rent_of_rules(count: int) -> float:
    """The seconds that a round takes more if its rules are not compiled."""
    return _RENT_OF_PROBLEM * count if count >= _COMPILED_FROM else 0.0
