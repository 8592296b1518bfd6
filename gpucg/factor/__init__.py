"""The sparse Cholesky factor: its ordering and analysis on the host, and its two numeric forms."""
