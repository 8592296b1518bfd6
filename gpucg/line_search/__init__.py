"""Line searches. Pass one as ``line_search`` to change its constants; its name alone gives the defaults.

They work on φ(α) = f(x + α d).
"""

from gpucg.line_search.armijo import Armijo
from gpucg.line_search.exact import Exact
from gpucg.line_search.goldstein import Goldstein
from gpucg.line_search.hager_zhang import HagerZhang
from gpucg.line_search.wolfe import StrongWolfe, Wolfe

__all__ = ["Armijo", "Exact", "Goldstein", "HagerZhang", "StrongWolfe", "Wolfe"]
