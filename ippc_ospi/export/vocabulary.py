"""What a tree may test and set, and the policy that plays one in the simulator."""

from dataclasses import dataclass

import numpy as np

from ippc_ospi.export.model_tree import Tree, predict
from ippc_ospi.policies import Policy
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.compiler.program import Program
from ippc_ospi.simulator.spaces import nearest_legal


class Vocabulary:
    """A feature is a number, a boolean, one value of an enum, or last of all the steps to go."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, states, coding = simulator, simulator.problem.states, simulator.coding
        self.tests: list[tuple[int, int | None]] = [
            (row, value)
            for row in range(states.size)
            for value in range(len(states.fluent_at(row).values)) or [None]
        ]
        self.is_number = np.array([not states.value_counts[row] for row, _ in self.tests] + [True])
        kinds = np.array([coding.layout.fluent_at(row).kind for row in coding.layout_rows], str)
        self.numeric = np.flatnonzero(np.isin(kinds, ("int", "real")))  # rows of a batch
        self.discrete = np.setdiff1d(np.arange(len(kinds)), self.numeric)
        self.is_integer = kinds[self.numeric] == "int"
        self.limits = [self._limits(row) for row in coding.layout_rows[self.numeric].tolist()]
        nodes = [node for both in self.limits for node in both]
        self._bounds = Program(simulator.ground.graph, coding.dtype, (), nodes, coding.batch_row)

    def features(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        rows = [states[row] if value is None else states[row] == value for row, value in self.tests]
        return np.array([*rows, steps_to_go], float).T

    def bounds(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each is (batch, numeric fluents)."""
        found = self._bounds(states, self.simulator.coding.noop(states.shape[1]))[1].T
        lower, upper = found[:, 0::2], found[:, 1::2]
        whole = self.is_integer
        return np.where(whole, np.ceil(lower), lower), np.where(whole, np.floor(upper), upper)

    def actions(self, states: np.ndarray, discrete: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """(action rows, batch) from two arrays that have the state first."""
        actions = self.simulator.coding.noop(states.shape[1])
        numbers = np.where(self.is_integer, np.rint(numbers), numbers).clip(*self.bounds(states))
        actions[self.discrete], actions[self.numeric] = discrete.T, numbers.T
        return actions

    def _limits(self, row: int) -> tuple[int, int]:
        """The nodes of a numeric fluent's least and greatest values."""
        ground = self.simulator.ground
        constraints = ground.constraints
        if row not in constraints.values:
            return constraints.lower[row], constraints.upper[row]
        g, default = ground.graph, ground.problem.actions.defaults[row]  # an integer of few values

        def extreme(operation: str, otherwise: float) -> int:
            found = g.constant(default)
            for value in constraints.values[row]:
                own = g.select(
                    constraints.allowed[row, value], *map(g.constant, (value, otherwise))
                )
                found = g.apply(operation, found, own)
            return found

        return extreme("min", default), extreme("max", default)


@dataclass(frozen=True)
class TreePolicy(Policy):
    """For whole batches. It differs from the exported file where the tree's action is illegal."""

    vocabulary: Vocabulary
    options: np.ndarray  # (options, discrete fluents)
    tree: Tree

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        vocabulary = self.vocabulary
        options, numbers = predict(self.tree, vocabulary.features(states, steps_to_go))
        wanted = vocabulary.actions(states, self.options[options], numbers)
        actions, _, is_stuck = nearest_legal(vocabulary.simulator, states, wanted)
        owners = np.flatnonzero(~is_stuck)
        return Proposals(columns(actions, owners), owners, np.zeros_like(owners))
