"""Compiling, caching and running the loops."""
