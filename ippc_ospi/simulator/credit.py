"""Credit assignment by the ground graph: a step that gives each component its own reward.

The other terms of the reward are beyond an action's reach, and only noise in its advantage. So one
batch can try a change in every component at once.
"""

from typing import NamedTuple

import numpy as np

from ippc_ospi.simulator.analysis.components import Decomposition, decompose, whole
from ippc_ospi.simulator.analysis.terms import weighted_sum
from ippc_ospi.simulator.compiler.program import Program
from ippc_ospi.simulator.generative import Simulator
from ippc_ospi.simulator.ground_model import GroundModel

_MOST_NODES, _MOST_SCORES = 100_000, 2048  # beyond which components take long to find


class CreditedTransitions(NamedTuple):
    """A batch of steps, with a row of rewards for each component."""

    states: np.ndarray  # (state rows, batch)
    rewards: np.ndarray  # (components, batch)
    terminal: np.ndarray  # (batch,)


class Credit:
    """For a compiled and fully observed problem. Components without an action are left out."""

    def __init__(self, model: GroundModel, is_joined: bool = False) -> None:
        g, coding, dynamics = model.graph, model.coding, model.dynamics
        parts = Decomposition([whole(model)]) if is_joined else decompose(model)
        assert dynamics is not None
        self.components = [component for component in parts.components if component.action_rows]
        self.has_budgets, self._dtype = bool(parts.budgets), coding.dtype
        self.count = len(self.components)
        sizes = [len(component.action_rows) for component in self.components]
        self.are_many = 2 * max(sizes, default=1) <= sum(sizes)  # none has most of the actions
        rewards = [weighted_sum(g, component.reward) for component in self.components]
        outputs = [*dynamics.successor, *rewards]
        self._step = Program(g, coding.dtype, [dynamics.terminal], outputs, coding.batch_row)
        tests = [g.and_(*component.preconditions) for component in self.components]
        self._tests = Program(g, coding.dtype, tests, (), coding.batch_row)
        # (action rows,) the component of each; -1 for one that bears on nothing
        self.owners = np.full(len(coding.layout_rows), -1)
        for number, component in enumerate(self.components):
            self.owners[[coding.batch_row[row] for row in component.action_rows]] = number

    @classmethod
    def of(cls, simulator: Simulator) -> "Credit | None":
        """None if the state is hidden, no action matters, or the problem is too large."""
        ground = simulator.ground
        is_plain = ground.dynamics is not None and not simulator.hidden_rows
        is_small = (
            len(ground.graph.nodes) <= _MOST_NODES and ground.coding.score_count <= _MOST_SCORES
        )
        credit = cls(ground) if is_plain and is_small else None
        return credit if credit and credit.count else None

    def step(
        self, states: np.ndarray, actions: np.ndarray, keys: np.ndarray
    ) -> CreditedTransitions:
        (terminal,), reals = self._step(states, actions, keys)
        successors: np.ndarray = reals[: len(states)].astype(self._dtype, copy=False)
        return CreditedTransitions(successors, reals[len(states) :], terminal.view(bool))

    def are_legal(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """(components, batch) as far as each can tell alone, which leaves out the budgets."""
        return self._tests(states, actions)[0].view(bool)


class Undivided:
    """Any problem as a single component."""

    count = 1

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self.owners = np.zeros(len(simulator.coding.layout_rows), np.int64)

    def step(
        self, states: np.ndarray, actions: np.ndarray, keys: np.ndarray
    ) -> CreditedTransitions:
        outcome = self._simulator.step(states, actions, keys)
        return CreditedTransitions(outcome.states, outcome.rewards[None], outcome.terminal)

    def are_legal(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._simulator.violations(states, actions)[None] == 0
