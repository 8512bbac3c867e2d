"""The operators of trajectory optimisation."""
