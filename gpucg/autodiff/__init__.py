"""Derivatives of a solve, by the implicit rule dx = A⁻¹ (db − dA x). Each framework has its file."""
