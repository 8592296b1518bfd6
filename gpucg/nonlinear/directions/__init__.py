"""The search directions, one a file, and their parts."""
