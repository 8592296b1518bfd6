"""The Cholesky factor: by SciPy's routines, or by fronts after an ordering and analysis on the host."""
