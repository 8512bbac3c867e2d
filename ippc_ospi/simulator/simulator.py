"""The planner's model of a problem: steps and legal actions for whole batches."""

import math
import threading
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ippc_ospi.problem import Problem
from ippc_ospi.simulator.actions.factored import FactoredActions
from ippc_ospi.simulator.actions.idle import without_idle
from ippc_ospi.simulator.actions.listed import ListedActions, Specialiser, list_joint_actions
from ippc_ospi.simulator.actions.space import ActionSpace
from ippc_ospi.simulator.graph import CHANCE, NotCompilable
from ippc_ospi.simulator.model import GroundModel
from ippc_ospi.simulator.program import Program
from ippc_ospi.simulator.referee import Referee
from ippc_ospi.simulator.relevance import pruned

MAX_LISTED_ACTIONS = 512
_MAX_SPECIALISED_NODES = 3_000_000  # joint actions times nodes: bounds the time spent listing


@dataclass(frozen=True)
class Transitions:
    states: np.ndarray  # (state rows, batch)
    rewards: np.ndarray  # (batch,) float64
    terminal: np.ndarray  # (batch,) bool


class Simulator:
    """Runs the compiled problem or, where it cannot be compiled, pyRDDLGym's simulator."""

    def __init__(self, problem: Problem, model: GroundModel | None = None) -> None:
        self.problem = problem
        self.model = model or GroundModel(problem)
        self.coding, self.dtype = self.model.coding, self.model.coding.dtype
        self.initial_state = self.batch_of(problem.initial_state)
        self.program: Program | None = None
        self.reward_range = (-math.inf, math.inf)
        if dynamics := self.model.dynamics:
            as_bytes = dynamics.successor if self.dtype == np.uint8 else []
            as_reals = [] if self.dtype == np.uint8 else dynamics.successor
            self.program = self._program(
                [*as_bytes, dynamics.terminal], [*as_reals, dynamics.reward]
            )
            self.reward_range = self.model.graph[dynamics.reward].range[:2]
        self._referee, self._referee_lock = Referee(problem), threading.Lock()

    @classmethod
    def for_planning(cls, problem: Problem) -> "Simulator":
        """One that spends no time on reals that cannot matter."""
        return cls(problem, pruned(GroundModel(problem)))

    def step(self, states: np.ndarray, actions: np.ndarray, keys: np.ndarray) -> Transitions:
        """One transition for each column. Columns with equal keys share their luck."""
        if self.program is None:
            return self.step_with_referee(states, actions, keys)
        as_bytes, as_reals = self.program(states, actions, keys)
        successors = as_bytes[:-1] if self.dtype == np.uint8 else as_reals[:-1]
        return Transitions(successors, as_reals[-1], as_bytes[-1].view(bool))

    def step_with_referee(
        self, states: np.ndarray, actions: np.ndarray, keys: np.ndarray
    ) -> Transitions:
        result = Transitions(np.empty_like(states), np.empty(len(keys)), np.empty(len(keys), bool))
        with self._referee_lock:
            for i, key in enumerate(keys.tolist()):
                self._referee.seed(key)
                outcome = self._referee.step(states[:, i], self.coding.to_vector(actions[:, i]))
                result.states[:, i], result.rewards[i], result.terminal[i] = outcome
        return result

    def violations(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """How many constraints each column breaks; 0 for a legal action."""
        changed = np.count_nonzero(actions != self.coding.defaults[:, None], axis=0)
        excess = np.maximum(changed - self.problem.max_concurrent_actions, 0)
        if self.model.preconditions is not None:
            return excess + self._violation_program(states, actions)[1][0]
        with self._referee_lock:
            pairs = zip(states.T, map(self.coding.to_vector, actions.T), strict=True)
            return np.array([self._referee.violation(*pair) is not None for pair in pairs], int)

    def batch_of(self, *vectors: np.ndarray) -> np.ndarray:
        """States in the problem's own layout, as a batch."""
        return np.column_stack(vectors).astype(self.dtype)

    def starts(self, count: int) -> np.ndarray:
        return np.repeat(self.initial_state, count, axis=1)

    @cached_property
    def is_deterministic(self) -> bool:
        dynamics, graph = self.model.dynamics, self.model.graph
        return dynamics is not None and not any(graph[n].depends & CHANCE for n in dynamics.nodes)

    @cached_property
    def step_cost(self) -> float:
        """Roughly the seconds to choose and take one step in a batch.

        It is worked out from sizes, not timed, so that a fixed amount of work repeats exactly.
        """
        choosing = 2e-7 + 5e-9 * (self.problem.states.size + self.coding.score_count)
        if self.program:
            return choosing + 5e-11 * len(self.program.code)
        return choosing + 2e-4 + 2e-7 * sum(map(np.size, self.problem.initial_values.values()))

    @cached_property
    def legal_actions(self) -> ActionSpace:
        limit = self.problem.max_concurrent_actions
        return self.listed_actions(MAX_LISTED_ACTIONS) or FactoredActions(
            self.coding, self.model.constraints, self.violations, limit
        )

    @cached_property
    def useful_actions(self) -> ActionSpace:
        """The legal actions, less any that a state shows to have an idle part."""
        legal, dynamics, graph = self.legal_actions, self.model.dynamics, self.model.graph
        if not isinstance(legal, ListedActions) or dynamics is None or self.program is None:
            return legal
        if len(legal.available) * len(self.program.code) > _MAX_SPECIALISED_NODES:
            return legal
        try:
            useful = without_idle(graph, self.coding, legal.available, dynamics.nodes[:-1])
        except NotCompilable:
            return legal
        return ListedActions(graph, self.coding, useful) if useful else legal

    def listed_actions(self, limit: int) -> ListedActions | None:
        """The space as a list, if it has at most `limit` joint actions."""
        graph, preconditions = self.model.graph, self.model.preconditions
        joints = list_joint_actions(self.coding, self.model.constraints, limit)
        if joints is None or preconditions is None:
            return None
        try:
            specialise = Specialiser(graph, self.coding, preconditions)
            return ListedActions(
                graph, self.coding, {j: graph.and_(*specialise(j)) for j in joints}
            )
        except NotCompilable:
            return None

    @cached_property
    def _violation_program(self) -> Program:
        g = self.model.graph
        parts = [
            part
            for node in self.model.preconditions or ()
            for part in (g[node].operands if g[node].operation == "and" else (node,))
        ]
        return self._program([], [g.add(*map(g.not_, parts))])

    def _program(self, as_bytes: list[int], as_reals: list[int]) -> Program:
        return Program(self.model.graph, self.dtype, as_bytes, as_reals, self.coding.batch_row)
