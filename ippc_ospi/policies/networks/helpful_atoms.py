"""Inputs that tell a network which atoms lead towards the nearest goal."""

import numpy as np

from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.goals.additive_heuristic import FIRST, Guide, cautions

PLANS = ("bold", "careful")  # relaxed plans, one for each of the `cautions`


class HelpfulAtoms:
    """For each state, which atoms the relaxed plan begins with."""

    def __init__(self, simulator: Simulator) -> None:
        goals, self._atoms = simulator.goals, len(simulator.coding.atoms)
        self._guides = [Guide(goals, own) for own in cautions(simulator.problem.horizon) if goals]
        self.size = len(PLANS) * self._atoms
        self.cost = len(PLANS) * goals.cost if goals else 0.0

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """(plans * atoms, batch) whether each atom is the next step of each plan."""
        if not self._guides:
            return np.zeros((self.size, states.shape[1]), np.uint8)
        return np.vstack([guide(states).atoms == FIRST for guide in self._guides]).view(np.uint8)
