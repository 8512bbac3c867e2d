"""Let users bring plain Python functions: a base policy, a choice function, a leaf evaluation."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ippc_ospi.choice import (
    ChoiceFunction,
    NonStationary,
    Path,
    Violation,
    check_sequence,
    satisfying_paths,
)
from ippc_ospi.choice.family import EVERY_ACTION
from ippc_ospi.errors import InputError
from ippc_ospi.problem.layout import Value
from ippc_ospi.search.baselines import IdlePolicy
from ippc_ospi.search.ingredients import Choices, Policy
from ippc_ospi.search.rollouts import visited_states
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.noise import random_keys

_CHECKED_ROOTS, _CHECKED_PATHS_A_ROOT = 8, 250


class _Fluents(Mapping[str, Value]):
    """A read-only, hashable dictionary with pyRDDLGym's names, such as `alive___x1__y2`."""

    def __init__(self, values: dict[str, Value], column: np.ndarray, text: str) -> None:
        self._values, self.column, self._text = values, column, text

    def __getitem__(self, key: str) -> Value:
        return self._values[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(self.column.tobytes())

    def __repr__(self) -> str:
        return self._text


class Action(_Fluents):
    """The action fluents that are away from their defaults."""

    def __init__(self, simulator: Simulator, column: np.ndarray) -> None:
        layout, vector = simulator.problem.actions, simulator.coding.to_vector(column)
        values = layout.to_dict(vector, layout.changed_rows(vector))
        super().__init__(values, column, simulator.coding.describe(column))

    @classmethod
    def of(cls, simulator: Simulator, values: Mapping[str, Any]) -> "Action":
        if isinstance(values, Action):
            return values
        return cls(
            simulator, simulator.coding.from_vector(simulator.problem.actions.from_dict(values))
        )


class State(_Fluents):
    """Every state fluent, and how many steps the round still has."""

    def __init__(
        self, simulator: Simulator, policy: Policy, column: np.ndarray, steps_to_go: int
    ) -> None:
        layout = simulator.problem.states
        super().__init__(layout.to_dict(column), column, f"{{{layout.describe(column)}}}")
        self._simulator, self._policy, self.steps_to_go = simulator, policy, int(steps_to_go)

    @functools.cached_property
    def actions(self) -> list[Action]:
        """Legal actions, the base policy's first. In a large space, only those near it."""
        if not self.steps_to_go:
            return []
        found = self._policy.propose(
            self.column[:, None], np.array([self.steps_to_go]), EVERY_ACTION
        )
        return [Action(self._simulator, column) for column in found.actions.T]


def _states(
    simulator: Simulator, policy: Policy, batch: np.ndarray, steps_to_go: np.ndarray
) -> list[State]:
    return [State(simulator, policy, *pair) for pair in zip(batch.T, steps_to_go, strict=True)]


def _checked(
    simulator: Simulator, state: State, values: Iterable[Mapping[str, Any]], who: str
) -> list[Action]:
    actions = list(dict.fromkeys(Action.of(simulator, action) for action in values))
    for action in actions:
        if simulator.violations(state.column[:, None], action.column[:, None])[0]:
            raise InputError(f"the {who} chose `{action}`, which is illegal in the state {state}")
    return actions


def _batch(simulator: Simulator, actions: list[Action]) -> np.ndarray:
    return np.column_stack([simulator.coding.noop(0), *(action.column for action in actions)])


@dataclass(frozen=True)
class HandCodedPolicy:
    simulator: Simulator
    function: Callable[[State], Mapping[str, Any]]

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        simulator, entries = self.simulator, []
        unranked = IdlePolicy(simulator.legal_actions)
        for owner, state in enumerate(_states(simulator, unranked, states, steps_to_go)):
            ranked = _checked(simulator, state, [self.function(state)], "policy")
            if count > 1:
                ranked += [action for action in state.actions if action != ranked[0]][: count - 1]
            entries += [(rank, owner, action) for rank, action in enumerate(ranked)]
        ranks, owners, actions = zip(*sorted(entries, key=lambda entry: entry[:2]), strict=True)
        return Proposals(_batch(simulator, list(actions)), np.array(owners), np.array(ranks))


@dataclass(frozen=True)
class HandCodedLeaf:
    simulator: Simulator
    policy: Policy
    function: Callable[[State], float]
    bounds: tuple[float, float] = (-math.inf, math.inf)

    def __call__(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        leaves = _states(self.simulator, self.policy, states, steps_to_go)
        values = np.array([self.function(leaf) for leaf in leaves], np.float64)
        if not np.isfinite(values).all():
            raise InputError("the leaf evaluation returned something that is not a finite number")
        return values


class PathChooser:
    """A choice function over whole paths, for one decision. Only equal paths are merged."""

    def __init__(self, simulator: Simulator, policy: Policy, choose: ChoiceFunction) -> None:
        self.simulator, self.policy, self.choose = simulator, policy, choose
        self.horizon = simulator.problem.horizon
        self._histories: list[tuple[Path, Action]] = []

    def __call__(
        self, states: np.ndarray, steps_to_go: np.ndarray, depth: int, histories: np.ndarray
    ) -> Choices:
        first, owners = len(self._histories), []
        for owner, state in enumerate(_states(self.simulator, self.policy, states, steps_to_go)):
            path = Path((state,))
            if depth:
                parent, action = self._histories[histories[owner]]
                path = parent.then(action, state)
            actions = _checked(self.simulator, state, self.choose(path), "choice function")
            if not depth:  # the root decision measures every action against the first
                actions.sort(key=lambda action: action != state.actions[0])
            self._histories += [(path, action) for action in actions]
            owners += [owner] * len(actions)
        batch = _batch(self.simulator, [action for _, action in self._histories[first:]])
        return Choices(batch, np.array(owners, np.int64), np.arange(first, len(self._histories)))


@dataclass(frozen=True)
class _SampledWorld:
    simulator: Simulator
    policy: Policy
    rng: np.random.Generator

    def successors(self, state: State, action: Action) -> list[State]:
        step = self.simulator.step(
            state.column[:, None], action.column[:, None], random_keys(self.rng, 1)
        )
        steps_to_go = np.array([state.steps_to_go - 1]) * ~step.terminal
        return [
            s for s in _states(self.simulator, self.policy, step.states, steps_to_go) if s.actions
        ]


def find_unsafe_path(
    simulator: Simulator, policy: Policy, sequence: NonStationary
) -> Violation | None:
    """Test the paper's conditions on sampled paths, from states that the policy visits."""
    rng = np.random.default_rng(0)

    def with_actions(choose: ChoiceFunction) -> ChoiceFunction:
        return lambda path: _checked(simulator, path.state, choose(path), "choice function")

    sequence = NonStationary([with_actions(choose) for choose in sequence.steps])
    visited = _states(simulator, policy, *visited_states(simulator, policy, _CHECKED_ROOTS, rng))
    start = State(simulator, policy, simulator.initial_state[:, 0], simulator.problem.horizon)
    world = _SampledWorld(simulator, policy, rng)
    paths = [
        path
        for root in (start, *visited)
        for path in itertools.islice(
            satisfying_paths(sequence.steps[-1], world, [root]), _CHECKED_PATHS_A_ROOT
        )
    ]
    return check_sequence(sequence, lambda state: state.actions[0], paths)
