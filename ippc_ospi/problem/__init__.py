"""Find and read RDDL. pyRDDLGym parses and type-checks it."""

from ippc_ospi.host import import_pyrddlgym

import_pyrddlgym()

# ruff: noqa: E402
from ippc_ospi.problem.layout import Assignment, Fluent, Layout
from ippc_ospi.problem.loading import load_problem, read_problem
from ippc_ospi.problem.model import Problem
from ippc_ospi.problem.source import Source

__all__ = ["Assignment", "Fluent", "Layout", "Problem", "Source", "load_problem", "read_problem"]
