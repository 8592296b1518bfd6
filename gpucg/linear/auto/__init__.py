"""Choosing how to iterate."""
