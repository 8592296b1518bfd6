"""The recurrences of CG, running them, and what their coefficients tell."""
