"""Determinants, variances and samples."""
