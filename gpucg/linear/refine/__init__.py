"""The outer loop, and the test of success."""
