"""Torch networks, the teacher, imitation, value fitting and policy files."""
