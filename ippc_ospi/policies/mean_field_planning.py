"""Model predictive control on the mean field, by the method of Frank and Wolfe (1956).

For networks of many like objects. A plan has a chance for each atom in each of the next steps. It
moves, by ever less, towards the legal actions that its gradients favour. So an atom is scored with
the others in mind, and with what can still be done later.
"""

from typing import Any, Self

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.policies.first_order_greedy import scores_of_gains
from ippc_ospi.policies.storage import Header, StoredPolicy, Tensors
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.gradients.mean_field import MeanField

_STEPS, _ITERATIONS = 6, 5
_TRUST = 0.9  # in the forecast of each further step
_SECONDS_AN_INSTRUCTION = 4e-10


class MeanFieldPlanning(StoredPolicy):
    """Plans a few steps ahead in every state, and plays the first."""

    kind, is_searchable = "mean-field", False

    def __init__(
        self, simulator: Simulator, deadline: Deadline = NEVER, steps: int = _STEPS,
        iterations: int = _ITERATIONS,
    ) -> None:  # fmt: skip
        """Raises `NotCompilable` where there is no `MeanField`."""
        self.simulator, self.steps, self.iterations = simulator, steps, iterations
        self._field = MeanField(simulator.ground, deadline)
        self.cost = _SECONDS_AN_INSTRUCTION * self._field.instructions * steps * iterations

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        simulator, steps = self.simulator, min(self.steps, int(steps_to_go.max(initial=1)))
        is_played = np.arange(steps)[:, None] < steps_to_go
        weights = _TRUST * simulator.problem.discount * is_played
        plans = np.zeros((steps, len(simulator.coding.atoms), len(steps_to_go)))
        gradients = self._field.gradients(states, plans, weights)
        for iteration in range(self.iterations - 1):
            plans += 2 / (iteration + 2) * (self._vertices(states, gradients) - plans)
            gradients = self._field.gradients(states, plans, weights)
        return simulator.useful_actions.propose(states, scores_of_gains(gradients[0]), count)

    def _vertices(self, states: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """The atoms of the best action for each step. What is legal now stands for what will be."""
        simulator, (steps, atoms, batch) = self.simulator, gradients.shape
        scores = scores_of_gains(np.hstack(list(gradients)))
        found = simulator.legal_actions.propose(np.tile(states, steps), scores, 1)
        taken = np.zeros((atoms, steps * batch))
        taken[:, found.owners] = simulator.coding.atoms_in(found.actions)
        return taken.reshape(atoms, steps, batch).swapaxes(0, 1)

    def stored(self, value: Any) -> tuple[Header, Tensors]:
        return {
            "policy": {"kind": self.kind, "steps": self.steps, "iterations": self.iterations}
        }, {}

    @classmethod
    def restored(cls, header: Header, tensors: Tensors, simulator: Simulator) -> tuple[Self, Any]:
        return cls(
            simulator, NEVER, header["policy"]["steps"], header["policy"]["iterations"]
        ), None
