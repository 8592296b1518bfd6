"""What a line search supplies: its constants, its test of a trial, and its choice of the next trial."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

from gpucg.arguments import check_number
from gpucg.line_search.bracket import Bracket, Constants
from gpucg.line_search.interpolation import next_by_interpolation


class Verdict(NamedTuple):
    is_accepted: bool
    is_too_long: bool  # Otherwise a trial that is not accepted is too short.


class LineSearch:
    """`judge` and `next_step` are plain functions, so that Numba can compile them."""

    name: ClassVar[str]
    judge: ClassVar[Callable[[Bracket, Constants], Verdict]]
    next_step: ClassVar[Callable[[Bracket, Constants], float]] = next_by_interpolation

    def constants(self, eps: float, curvature: float) -> dict[str, float]:
        """The fields of `Constants` that it sets, where `curvature` is the c₂ that suits the method."""
        raise NotImplementedError

    def _accept_fraction(self, name: str, above: float = 0.0, below: float = 1.0) -> None:
        value = getattr(self, name)
        number = check_number(name, value, above, below)
        if number == above:
            raise ValueError(f"{name} is {value!r}; it must lie strictly between {above:g} and {below:g}.")
        object.__setattr__(self, name, number)
