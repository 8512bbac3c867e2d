"""pyRDDLGym's simulator, behind the interpreter's interface."""

import copy
from typing import Any

import numpy as np
from pyRDDLGym.core.parser.expr import Expression

from ippc_ospi.problem import Problem
from ippc_ospi.problem.model import explained


class PyRDDLGym:
    """Steps a problem in pyRDDLGym's own simulator."""

    name = "pyRDDLGym"

    def __init__(self, problem: Problem) -> None:
        self.problem, self._simulator = problem, copy.copy(problem.rddl_simulator)
        self._simulator.subs = dict(problem.initial_values)

    def load(self, tensors: dict[str, np.ndarray], rng: np.random.Generator) -> None:
        self._simulator.subs.update(tensors)
        self._simulator.rng = rng

    def holds(self, formula: Expression) -> bool:
        with explained(self.problem.name):
            return bool(self._simulator._sample(formula, self._simulator.subs))

    def advance(self) -> tuple[dict[str, Any], float, bool]:
        """Move on to the next state. Returns every fluent, the reward, and whether it ends."""
        with explained(self.problem.name):
            _, reward, is_terminal = self._simulator.step({})
        return self._simulator.subs, reward, is_terminal
