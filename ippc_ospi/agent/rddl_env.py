"""Between a pyRDDLGym environment, vectorised or not, and a `Problem`."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyRDDLGym.core.env import RDDLEnv

from ippc_ospi.errors import InputError
from ippc_ospi.problem import Layout, Problem, load_problem
from ippc_ospi.problem.loading import with_values


def problem_of(env: RDDLEnv) -> Problem:
    """Its files are read again, since the planner compiles from the text."""
    files = [own for own in (env.domain_text, env.instance_text) if own is not None]
    if not all(isinstance(own, str | os.PathLike) for own in files):
        raise InputError(
            "this environment was built from a model, not from files; pass `load_problem(...)`"
        )
    problem = load_problem(*map(os.path.abspath, files), semantics="pyrddlgym")
    changes = {"horizon": env.horizon} if env.horizon != env.model.horizon else {}
    return with_values(problem, changes, semantics="pyrddlgym")


def grounded(layout: Layout, tensors: Mapping[str, Any]) -> dict[str, Any]:
    """A vectorised observation, with an entry for each ground fluent."""
    keys = {fluent.name: layout.keys[fluent.rows] for fluent in layout.fluents}
    values: dict[str, Any] = {}
    for name, tensor in tensors.items():
        values.update(zip(keys.get(name, [name]), np.ravel(tensor).tolist(), strict=False))
    return values
