"""The tests after which nonlinear CG forgets its direction."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpucg.arguments import check_choice
from gpucg.backends.storage import HostArray
from gpucg.nonlinear.state import GradientProducts


class RestartInputs(NamedTuple):
    products: GradientProducts
    slope: HostArray  # g₊·d₊, if there is no restart.
    age: HostArray  # Steps since the last restart.
    size: int


Restart = Callable[[RestartInputs], HostArray]

TESTS: dict[str, Restart] = {
    "periodic": lambda e: e.age >= e.size,
    # Scaled by the new gradient, as Powell wrote it.
    "powell": lambda e: np.abs(e.products.mixed) >= 0.2 * e.products.new,
    "descent": lambda e: (e.slope < -2 * e.products.new) | (e.slope > -0.2 * e.products.new),
}


def chosen_tests(restart: Any) -> list[Restart]:
    names = [] if restart is None else restart if isinstance(restart, list | tuple) else [restart]
    return [TESTS[check_choice("restart", name, TESTS)] for name in names]
