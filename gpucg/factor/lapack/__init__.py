"""The factors that need no compiler: dense or banded on LAPACK, and general ones by SuperLU."""
