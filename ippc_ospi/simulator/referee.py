"""pyRDDLGym's simulator, one state at a time: the reference that scores come from."""

import copy

import numpy as np
from pyRDDLGym.core.debug.decompiler import RDDLDecompiler

from ippc_ospi.problem import Problem
from ippc_ospi.problem.model import explained


class Referee:
    """States and actions are vectors in the problem's own layouts."""

    def __init__(self, problem: Problem, seed: int | None = None) -> None:
        self.problem = problem
        self._simulator = copy.copy(problem.rddl_simulator)
        self._simulator.subs = dict(problem.initial_values)
        self.seed(seed)

    def seed(self, seed: int | None) -> None:
        self._simulator.rng = np.random.default_rng(seed)

    def violation(self, state: np.ndarray, action: np.ndarray) -> str | None:
        """Why rddlsim would refuse the action, or None if it is legal."""
        problem, simulator = self.problem, self._simulator
        count = np.count_nonzero(action != problem.actions.defaults)
        if count > problem.max_concurrent_actions:
            return f"{count} actions, but max-nondef-actions is {problem.max_concurrent_actions}"
        self._load(state, action)
        with explained(problem.name):
            for precondition in problem.model.preconditions:
                if not simulator._sample(precondition, simulator.subs):
                    text = " ".join(RDDLDecompiler().decompile_expr(precondition).split())
                    return f"the constraint {text[:200]} does not hold"
        return None

    def step(self, state: np.ndarray, action: np.ndarray) -> tuple[np.ndarray, float, bool]:
        """The next state, the reward, and whether the next state is terminal."""
        self._load(state, action)
        with explained(self.problem.name):
            tensors, reward, done = self._simulator.step({})
        return self.problem.states.from_tensors(tensors), reward, done

    def _load(self, state: np.ndarray, action: np.ndarray) -> None:
        self._simulator.subs.update(self.problem.states.to_tensors(state))
        self._simulator.subs.update(self.problem.actions.to_tensors(action))
