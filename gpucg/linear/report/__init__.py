"""Telling the user what has happened."""
