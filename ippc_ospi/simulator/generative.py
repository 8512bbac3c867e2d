"""The generative model: sampled steps and legal actions, for whole batches."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.simulator.actions.dominance import without_dominated, without_idling
from ippc_ospi.simulator.actions.factored import FactoredActions
from ippc_ospi.simulator.actions.listed import ListedActions, Specialiser, list_joint_actions
from ippc_ospi.simulator.actions.polytope import Polytope
from ippc_ospi.simulator.actions.space import ActionSpace
from ippc_ospi.simulator.analysis.forecast import forecast_nodes
from ippc_ospi.simulator.analysis.relevance import irrelevant_reals
from ippc_ospi.simulator.compiler.graph import NotCompilable
from ippc_ospi.simulator.compiler.program import Program
from ippc_ospi.simulator.goals.additive_heuristic import AdditiveHeuristic
from ippc_ospi.simulator.gradients.step import StepGradients
from ippc_ospi.simulator.ground_model import GroundModel

MAX_LISTED_ACTIONS = 512
_MAX_SPECIALISED_NODES = 3_000_000  # joint actions times nodes: bounds the time spent listing


@dataclass(frozen=True)
class Transitions:
    """The outcome of one step, for each column of a batch."""

    states: np.ndarray  # (state rows, batch)
    rewards: np.ndarray  # (batch,) float64
    terminal: np.ndarray  # (batch,) bool
    observations: np.ndarray  # (observation rows, batch); no rows if the state is observed


class Simulator(ABC):
    """Samples steps. A batch has a row for each ground fluent and a column for each state."""

    engine: str  # what takes the steps, in words
    # Roughly the seconds to choose and take one step in a batch. It is worked out from sizes,
    # not timed, so that a fixed amount of work repeats exactly.
    step_cost: float
    reward_range = (-math.inf, math.inf)
    is_deterministic = False  # true only if that is proved

    def __init__(self, ground: GroundModel, deadline: Deadline = NEVER) -> None:
        """After `deadline`, actions are neither listed nor tested for dominance."""
        self.ground, self.problem, self._compiling = ground, ground.problem, deadline
        self.coding, self.dtype = ground.coding, ground.coding.dtype
        self.initial_state = self.batch_of(self.problem.initial_state)
        # What an agent may see of a column: the rows of `visible`, which follow the hidden ones.
        self.hidden_rows, self.visible = 0, self.problem.states
        self.step_cost = 2e-7 + 5e-9 * (self.problem.states.size + self.coding.score_count)

    @abstractmethod
    def step(self, states: np.ndarray, actions: np.ndarray, keys: np.ndarray) -> Transitions:
        """One transition for each column. Columns with equal keys get common random numbers."""

    @property
    def world(self) -> "Simulator":
        """The model of the state alone, without any belief."""
        return self

    def world_states(self, particles: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Columns of `world` for what is known in one place."""
        return particles

    def revealed(self, states: np.ndarray) -> np.ndarray:
        """Columns whose beliefs are certain of their hidden states."""
        return states

    def are_absorbing(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(batch,) where nothing matters any more, although a belief still changes."""
        return np.zeros(states.shape[1], bool)

    def perceive(self, states: np.ndarray, actions: np.ndarray, percepts: np.ndarray) -> np.ndarray:
        """The columns that follow, from what a referee shows after a step."""
        return percepts.astype(self.dtype)

    def without_hidden(self, states: np.ndarray) -> np.ndarray:
        """Columns with nothing in them that the history does not give."""
        return states

    @property
    def over_histories(self) -> "Simulator":
        """A model whose successors are such columns, so that no choice in a tree can cheat."""
        return self

    @property
    def informative_rows(self) -> np.ndarray:
        """The rows of `visible` that a network should be shown."""
        return np.setdiff1d(np.arange(self.visible.size), irrelevant_reals(self.ground))

    def forecasts(self, steps: int) -> list[list[int]]:
        """For up to so many steps ahead, a node for the likeliest value of each visible row."""
        return forecast_nodes(self.ground, steps)

    @cached_property
    def gradients(self) -> StepGradients | None:
        """An optional ability: the step run backwards."""
        return None

    @cached_property
    def goals(self) -> AdditiveHeuristic | None:
        """An optional ability: distances to the goals. Building it heeds the graph's deadline."""
        return None

    def relaxed_gradients(
        self, states: np.ndarray, rng: np.random.Generator
    ) -> StepGradients | None:
        """The same with comparisons relaxed, to suit states like these. None if there are none."""
        return None

    def violations(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """How many constraints each column breaks; 0 for a legal action."""
        changed = np.count_nonzero(actions != self.coding.defaults[:, None], axis=0)
        excess = np.maximum(changed - self.problem.max_concurrent_actions, 0)
        return excess + self._violation_program(states, actions)[1][0]

    def batch_of(self, *vectors: np.ndarray) -> np.ndarray:
        """States in the problem's own layout, as a batch."""
        return np.column_stack(vectors).astype(self.dtype)

    def starts(self, count: int) -> np.ndarray:
        return np.repeat(self.initial_state, count, axis=1)

    @cached_property
    def legal_actions(self) -> ActionSpace:
        limit = self.problem.max_concurrent_actions
        return self.listed_actions(MAX_LISTED_ACTIONS) or FactoredActions(
            self.coding, self.ground.constraints, self.violations, limit, self._numeric_polytope()
        )

    @cached_property
    def polytope(self) -> Polytope:
        return Polytope(self.ground)

    def _numeric_polytope(self) -> Polytope | None:
        """If sums of numeric fluents are limited; scores alone keep to any other linear limit."""
        if not len(self.coding.numeric_rows) or self.ground.preconditions is None:
            return None
        with (
            contextlib.suppress(NotCompilable, OutOfTime),
            self.ground.graph.until(self._compiling),
        ):
            return self.polytope if self.polytope.has_numeric_sums else None
        return None

    @cached_property
    def useful_actions(self) -> ActionSpace:
        """The legal actions, less any that are known to be dominated."""
        return self.legal_actions

    def listed_actions(self, limit: int) -> ListedActions | None:
        """The space as a list, if it has at most `limit` joint actions."""
        graph, preconditions = self.ground.graph, self.ground.preconditions
        joints = list_joint_actions(self.coding, self.ground.constraints, limit)
        if joints is None or preconditions is None:
            return None
        with contextlib.suppress(NotCompilable, OutOfTime), graph.until(self._compiling):
            specialise = Specialiser(graph, self.coding, preconditions)
            available = {joint: graph.and_(*specialise(joint)) for joint in joints}
            return ListedActions(graph, self.coding, available)
        return None

    def _undominated(self, instructions: int, possibly: Callable[[int], int]) -> ActionSpace:
        """All the legal actions, if testing a step of so many instructions would take too long."""
        legal, graph, dynamics = self.legal_actions, self.ground.graph, self.ground.dynamics
        listed = legal.available
        if dynamics and listed and len(listed) * instructions <= _MAX_SPECIALISED_NODES:
            with contextlib.suppress(NotCompilable, OutOfTime), graph.until(self._compiling):
                useful = without_dominated(
                    graph, self.coding, listed, dynamics.nodes[:-1], possibly
                )
                if not self.problem.is_partially_observed:  # there, waiting may tell something
                    useful = without_idling(self.ground, useful)
                return ListedActions(graph, self.coding, useful)
        return legal

    @cached_property
    def _violation_program(self) -> Program:
        g = self.ground.graph
        parts = [
            part
            for node in self.ground.preconditions or ()
            for part in (g[node].operands if g[node].operation == "and" else (node,))
        ]
        return self._program([], [g.add(*map(g.not_, parts))])

    def _program(self, as_bytes: list[int], as_reals: list[int]) -> Program:
        return Program(self.ground.graph, self.dtype, as_bytes, as_reals, self.coding.batch_row)
