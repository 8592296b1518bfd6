"""Least squares, linear and nonlinear."""
