"""A policy as a small decision tree, in a Python file that needs only the standard library."""
