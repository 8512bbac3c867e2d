"""A user's own leaf evaluation and choice function, written as plain Python functions."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ippc_ospi.choice import (
    ChoiceFunction,
    NonStationary,
    Path,
    Violation,
    check_sequence,
    satisfying_paths,
)
from ippc_ospi.choice.batched import Choices
from ippc_ospi.errors import InputError
from ippc_ospi.policies import Policy
from ippc_ospi.policies.hand_coded import Action, State, batch_of, legal_actions, states_of
from ippc_ospi.policies.rollouts import visited_states
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys

_CHECKED_ROOTS, _CHECKED_PATHS_A_ROOT = 8, 250


@dataclass(frozen=True)
class HandCodedLeaf:
    """A user's function of a `State`, as a leaf evaluation."""

    simulator: Simulator
    policy: Policy
    function: Callable[[State], float]
    bounds: tuple[float, float] = (-math.inf, math.inf)

    def __call__(self, states: np.ndarray, steps_to_go: np.ndarray, *_: object) -> np.ndarray:
        leaves = states_of(self.simulator, self.policy, states, steps_to_go)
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
        for owner, state in enumerate(states_of(self.simulator, self.policy, states, steps_to_go)):
            path = Path((state,))
            if depth:
                parent, action = self._histories[histories[owner]]
                path = parent.then(action, state)
            actions = legal_actions(self.simulator, state, self.choose(path), "choice function")
            if not depth:  # the root decision measures every action against the first
                actions.sort(key=lambda action: action != state.actions[0])
            self._histories += [(path, action) for action in actions]
            owners += [owner] * len(actions)
        batch = batch_of(self.simulator, [action for _, action in self._histories[first:]])
        return Choices(batch, np.array(owners, np.int64), np.arange(first, len(self._histories)))


@dataclass(frozen=True)
class _SampledWorld:
    simulator: Simulator
    policy: Policy
    rng: np.random.Generator

    def successors(self, state: State, action: Action) -> list[State]:
        key = random_keys(self.rng, 1)
        step = self.simulator.step(state.column[:, None], action.column[:, None], key)
        steps_to_go = np.array([state.steps_to_go - 1]) * ~step.terminal
        return [
            s for s in states_of(self.simulator, self.policy, step.states, steps_to_go) if s.actions
        ]


def find_unsafe_path(
    simulator: Simulator, policy: Policy, sequence: NonStationary
) -> Violation | None:
    """Test the paper's conditions on sampled paths, from states that the policy visits."""
    rng = np.random.default_rng(0)

    def with_actions(choose: ChoiceFunction) -> ChoiceFunction:
        return lambda path: legal_actions(simulator, path.state, choose(path), "choice function")

    sequence = NonStationary([with_actions(choose) for choose in sequence.steps])
    visited = states_of(simulator, policy, *visited_states(simulator, policy, _CHECKED_ROOTS, rng))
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
