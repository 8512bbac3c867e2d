"""Point-based value iteration with mixed observability (Ong and others, 2010).

It is for a POMDP whose hidden states can be tabulated, although its beliefs cannot. A backup sums
over every observation, so it values information exactly, however many steps later that pays. The
points are beliefs that the policy meets when it explores.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ippc_ospi.belief.simulator import BeliefSimulator
from ippc_ospi.deadline import Deadline, OutOfTime
from ippc_ospi.exact import TooLarge, Unsolvable
from ippc_ospi.exact.beliefs import HiddenModel
from ippc_ospi.exact.solving import hidden_model
from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers import Trainer
from ippc_ospi.policies.alpha_vectors import AlphaPolicy, AlphaVectors, Factoring
from ippc_ospi.policies.rollouts import play
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.analysis.components import Component
from ippc_ospi.simulator.batches import distinct, hashes
from ippc_ospi.simulator.compiler.graph import NotCompilable
from ippc_ospi.simulator.noise import random_keys

_TABULATING_SHARE = 0.1  # of the budget, at most
_MOST_CASES, _MOST_PLACES = 1024, 400
_ROUNDS, _EPSILON = 128, 0.2  # that collect points, and their share of random actions
_NEW_POINTS, _KEPT_POINTS = 48, 400  # of a place: those backed up at once, and those remembered
_HORIZONS, _MOST_BLIND_STEPS = 4, 2000
_ILLEGAL = -1e9


class _Place(NamedTuple):
    """The model in one place. An outcome is an action, an observation and the next place."""

    rewards: np.ndarray  # (cases, actions)
    chances: sparse.csr_array  # (cases, outcomes * cases)
    actions: np.ndarray  # (outcomes,)
    successors: np.ndarray  # (outcomes,)


class PointBasedValueIteration(Trainer):
    """Backs alpha vectors up at sampled beliefs."""

    @staticmethod
    def applies(simulator: Simulator, settings: LearningSettings) -> bool:
        if not isinstance(simulator, BeliefSimulator):
            return False
        are_finite = simulator.problem.states.value_counts[simulator.filter.uncertain].all()
        return settings.network == "auto" and settings.exact and bool(are_finite)

    @classmethod
    def variants(cls, context: TrainingContext) -> list[Trainer]:
        seconds = _TABULATING_SHARE * context.budget
        with contextlib.suppress(Unsolvable, NotCompilable, OutOfTime):
            return [
                cls(context, *hidden_model(context.simulator.problem, seconds, context.deadline))
            ]
        return []

    def __init__(self, context: TrainingContext, model: HiddenModel, rows: Component) -> None:
        super().__init__(context)
        simulator, problem = context.simulator, context.simulator.problem
        assert isinstance(simulator, BeliefSimulator)
        self._factoring, places, cases = _factored(
            simulator, model.states, np.array(rows.state_rows)
        )
        self._places = [_place(model, places, cases, own) for own in range(places.max() + 1)]
        self._joints = problem.actions.defaults[:, None].repeat(model.actions.shape[1], axis=1)
        self._joints[rows.action_rows] = model.actions
        # The vectors know no time, so a slight discount keeps their values finite.
        self._discount = min(problem.discount, 1 - 1 / (_HORIZONS * problem.horizon))
        self._values = _blind_values(model, places, cases, self._discount)
        self._actions = [np.arange(len(values)) for values in self._values]
        self._points = [np.empty((0, cases.max() + 1), np.float32)] * len(self._places)

    def update(self, progress: float, deadline: Deadline) -> None:
        states, rng = self._explored(deadline), self.context.rng
        places = self._factoring.places_of(states)
        for place in rng.permutation(np.unique(places)):
            own = rng.permutation(np.flatnonzero(places == place))[:_NEW_POINTS]
            summaries = states[self.context.simulator.hidden_rows :, own]
            self._back_up(place, self._factoring.beliefs_of(summaries))
            if deadline.has_passed():
                break

    def snapshot(self) -> TrainedPolicy:
        starts = np.cumsum([0, *map(len, self._values)])
        actions = self._joints[:, np.concatenate(self._actions)]
        vectors = AlphaVectors(starts, np.vstack(self._values), actions)
        return TrainedPolicy(AlphaPolicy(self.context.simulator, self._factoring, vectors), None)

    def _explored(self, deadline: Deadline) -> np.ndarray:
        """Distinct beliefs, from rounds of which a few begin in restart states."""
        context, simulator, policy = self.context, self.context.simulator, self.snapshot().policy
        epsilons = 2 * _EPSILON * context.rng.random(_ROUNDS)

        def act(step: int, playing: np.ndarray, states: np.ndarray, left: np.ndarray) -> Proposals:
            own = policy.propose(states, left, 1)
            other = simulator.useful_actions.sample(states, context.rng)
            if len(own.owners) == len(other.owners):
                explores = context.rng.random(len(own.owners)) < epsilons[playing[own.owners]]
                np.copyto(own.actions, other.actions, where=explores)
            return own

        restarts = context.some_restart_states()[:, : _ROUNDS // 4]
        starts = np.hstack([restarts, simulator.starts(_ROUNDS - restarts.shape[1])])
        times, keys = np.full(_ROUNDS, simulator.problem.horizon), random_keys(context.rng, _ROUNDS)
        states = np.hstack([s.states for s in play(simulator, act, starts, times, keys, deadline)])
        return states[
            :, distinct(np.empty(0, np.uint64), hashes(simulator.without_hidden(states)))[1]
        ]

    def _back_up(self, place: int, points: np.ndarray) -> None:
        """Add the best vector for each point, and keep those that are the best at some point."""
        rewards, chances, actions, successors = self._places[place]
        arrivals = (points @ chances).reshape(len(points), len(actions), points.shape[1])
        action_values, chosen = points @ rewards, np.empty_like(arrivals)
        for outcome, (action, successor) in enumerate(zip(actions, successors, strict=True)):
            scores = arrivals[:, outcome] @ self._values[successor].T
            chosen[:, outcome] = self._values[successor][scores.argmax(axis=1)]
            action_values[:, action] += self._discount * scores.max(axis=1)
        best = action_values.argmax(axis=1)
        chosen *= (actions == best[:, None])[:, :, None]
        new = rewards[:, best] + self._discount * (chances @ chosen.reshape(len(points), -1).T)

        values = np.vstack([new.T, self._values[place]], dtype=np.float32)
        self._points[place] = points = np.vstack([points, self._points[place]])[:_KEPT_POINTS]
        kept = np.unique((points @ values.T).argmax(axis=1))
        self._values[place] = values[kept]
        self._actions[place] = np.append(best, self._actions[place])[kept]


def _factored(
    simulator: BeliefSimulator, states: np.ndarray, rows: np.ndarray
) -> tuple[Factoring, np.ndarray, np.ndarray]:
    """Also the place and the case of each of `states`, which have these rows."""
    summary, is_uncertain = simulator.summary, np.isin(rows, simulator.filter.uncertain)
    (places, first_places), (cases, first_cases) = (
        distinct(np.empty(0, np.uint64), hashes(states[own]))
        for own in (~is_uncertain, is_uncertain)
    )
    if len(first_cases) > _MOST_CASES or len(first_places) > _MOST_PLACES or not is_uncertain.any():
        raise TooLarge("its hidden states are too many for alpha vectors")
    marginals = np.flatnonzero(np.isin(summary.rows, rows[is_uncertain]))
    fluents = states[np.searchsorted(rows, summary.rows[marginals])][:, first_cases].T
    has_value = fluents == summary.values[marginals]
    is_boolean = np.bincount(summary.rows)[summary.rows[marginals]] == 1
    table = np.hstack([has_value, ~has_value & is_boolean]).astype(np.float32)
    known = states[~is_uncertain][:, first_places].astype(float)
    return Factoring(rows[~is_uncertain], known, marginals, table), places, cases


def _place(model: HiddenModel, places: np.ndarray, cases: np.ndarray, number: int) -> _Place:
    own, (size, actions), count = (
        np.flatnonzero(places == number),
        model.rewards.shape,
        cases.max() + 1,
    )
    rewards = np.zeros((count, actions), np.float32)
    rewards[cases[own]] = _rewards(model)[own]
    found = model.chances[own].tocoo()
    branches, successors = np.divmod(found.col, size)  # a branch is an action and an observation
    outcomes, numbers = np.unique([branches, places[successors]], axis=1, return_inverse=True)
    entries = cases[own][found.row], numbers.ravel() * count + cases[successors]
    shape, observations = (
        (count, outcomes.shape[1] * count),
        model.chances.shape[1] // (size * actions),
    )
    chances = sparse.csr_array((found.data, entries), shape, np.float32)
    return _Place(rewards, chances, outcomes[0] // observations, outcomes[1])


def _rewards(model: HiddenModel) -> np.ndarray:
    """A state with no legal action at all ends the round."""
    return np.where(
        model.is_illegal > model.is_illegal.min(axis=1, keepdims=True), _ILLEGAL, model.rewards
    )


def _blind_values(
    model: HiddenModel, places: np.ndarray, cases: np.ndarray, discount: float
) -> list[np.ndarray]:
    """For each place, (actions, cases) a lower bound: the value of repeating each action."""
    (size, actions), found = model.rewards.shape, model.chances.tocoo()
    moves = found.col // (model.chances.shape[1] // actions)
    entries = found.row * actions + moves, found.col % size * actions + moves
    chances = sparse.csr_array((found.data, entries), (size * actions,) * 2)
    values = rewards = _rewards(model).ravel()
    for _ in range(min(round(4 / (1 - discount)), _MOST_BLIND_STEPS)):
        values = rewards + discount * (chances @ values)
    table = np.zeros((places.max() + 1, actions, cases.max() + 1), np.float32)
    table[places, :, cases] = values.reshape(size, actions)
    return list(table)
