"""The rules for β in d₊ = −M g₊ + β d."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import HostArray


class Products(NamedTuple):
    """Those between gradients are taken in the inner product of M."""

    new: HostArray  # g₊·g₊
    old: HostArray  # g·g
    mixed: HostArray  # g₊·g
    yy: HostArray
    new_slope: HostArray  # g₊·d
    old_slope: HostArray  # g·d
    dd: HostArray  # In the inner product of M⁻¹.

    @property
    def gy(self) -> HostArray:
        return self.new - self.mixed

    @property
    def dy(self) -> HostArray:
        return self.new_slope - self.old_slope


def _hager_zhang(p: Products) -> HostArray:
    # The bound of their 2013 paper, which unlike the first one does not depend on the scale of f.
    return np.asarray(np.maximum((p.gy - 2 * p.yy / p.dy * p.new_slope) / p.dy, 0.4 * p.old_slope / p.dd))


def _dai_kou(p: Products) -> HostArray:
    return np.maximum((p.gy - p.yy / p.dy * p.new_slope) / p.dy, 0.5 * p.new_slope / p.dd)


RULES: dict[str, Callable[[Products], HostArray]] = {
    "fletcher-reeves": lambda p: p.new / p.old,
    "polak-ribiere": lambda p: p.gy / p.old,
    "polak-ribiere+": lambda p: np.maximum(p.gy / p.old, 0.0),
    "hestenes-stiefel": lambda p: p.gy / p.dy,
    "dai-yuan": lambda p: p.new / p.dy,
    "hager-zhang": _hager_zhang,
    "dai-kou": _dai_kou,
}
