"""The rules for β in d₊ = −M g₊ + β d. With M, gradients meet in its inner product, and d·d is in M⁻¹'s."""

from collections.abc import Callable

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.nonlinear.state import GradientProducts


def _hager_zhang(p: GradientProducts) -> HostArray:
    # The bound of their 2013 paper, which unlike the first one does not depend on the scale of f.
    return np.asarray(np.maximum((p.gy - 2 * p.yy / p.dy * p.new_slope) / p.dy, 0.4 * p.old_slope / p.dd))


def _dai_kou(p: GradientProducts) -> HostArray:
    return np.maximum((p.gy - p.yy / p.dy * p.new_slope) / p.dy, 0.5 * p.new_slope / p.dd)


RULES: dict[str, Callable[[GradientProducts], HostArray]] = {
    "fletcher-reeves": lambda p: p.new / p.old,
    "polak-ribiere": lambda p: p.gy / p.old,
    "polak-ribiere+": lambda p: np.maximum(p.gy / p.old, 0.0),
    "hestenes-stiefel": lambda p: p.gy / p.dy,
    "dai-yuan": lambda p: p.new / p.dy,
    "hager-zhang": _hager_zhang,
    "dai-kou": _dai_kou,
}
