"""Preconditioners. Pass one as ``M`` to change its settings; its name alone gives the defaults."""

from gpucg.preconditioners.amg import AMG
from gpucg.preconditioners.block_jacobi import BlockJacobi
from gpucg.preconditioners.chebyshev import Chebyshev
from gpucg.preconditioners.cholesky import Cholesky
from gpucg.preconditioners.fsai import FSAI
from gpucg.preconditioners.jacobi import Jacobi
from gpucg.preconditioners.nystrom import Nystrom

__all__ = ["AMG", "FSAI", "BlockJacobi", "Chebyshev", "Cholesky", "Jacobi", "Nystrom"]
