"""Derivatives of the step, and the lifted relaxation."""
