"""The recurrences, one a file."""
