"""Bounds for a POMDP whose hidden states fit a table.

The fast informed bound (Hauskrecht 2000) lets a planner know the state one step late. Backups at
the beliefs that its best actions lead to then lower it, with HSVI's sawtooth between those (Smith
and Simmons 2004).
"""

import numpy as np

from ippc_ospi.bounds import Finding
from ippc_ospi.deadline import Deadline
from ippc_ospi.exact import Unsolvable, claims
from ippc_ospi.exact.beliefs import HiddenModel
from ippc_ospi.exact.claims import Claim
from ippc_ospi.exact.induction import truncations
from ippc_ospi.exact.solving import hidden_model
from ippc_ospi.problem import Problem

_MOST_TRIALS = 2000
_BATCH = 200_000  # numbers
_LEAST_WEIGHT = 0.01  # a trial stops where the discount has fallen so far


def informed_bound(problem: Problem, rng: np.random.Generator, deadline: Deadline) -> Finding:
    """Raises `Unsolvable`, `NotCompilable` or `OutOfTime`."""
    model = hidden_model(problem, deadline.seconds_left / 2, deadline)[0]
    if np.ptp(model.is_illegal, axis=1).any():
        raise Unsolvable("its hidden state has a say in what is legal")
    bound, trials = Sawtooth(model, problem.horizon, problem.discount, deadline), 0
    while trials < _MOST_TRIALS and not deadline.has_passed():
        bound.trial(rng, deadline)
        trials += 1
    value = float(bound.values(np.eye(1, len(model.rewards)), problem.horizon)[0])
    claim = Claim.of(value, [claims.STATE_SEEN, *truncations(problem, [model.table], value)])
    return Finding(claim, f"the fast informed bound, and {trials:,} trials of sawtooth backups")


class Sawtooth:
    """Lists are by the steps to go. A belief need not add up to 1: values are in proportion."""

    def __init__(
        self, model: HiddenModel, horizon: int, discount: float, deadline: Deadline
    ) -> None:
        self._model, self._discount, (size, actions) = model, discount, model.rewards.shape
        by_observation = model.chances.reshape((-1, size)).tocsr()
        self._vectors = [np.zeros((size, actions))]
        for _ in range(horizon):
            deadline.enforce()
            later = (by_observation @ self._vectors[-1]).max(axis=1).reshape(size, actions, -1)
            self._vectors.append(model.rewards + discount * later.sum(axis=2))
        self._points = [np.empty((0, size))] * (horizon + 1)
        self._savings = [np.empty(0)] * (horizon + 1)  # at the points, below the corners' plane

    def values(self, beliefs: np.ndarray, steps_to_go: int) -> np.ndarray:
        """Of (beliefs, states)."""
        support, vectors = np.flatnonzero(beliefs.any(axis=0)), self._vectors[steps_to_go]
        own, points = beliefs[:, support], self._points[steps_to_go]
        fits = np.flatnonzero(np.count_nonzero(points[:, support], axis=1) == (points > 0).sum(1))
        saved, size = np.zeros(len(beliefs)), _BATCH // max(own.size, 1) + 1
        for some in np.split(fits, range(size, len(fits), size)):
            shares = _shares(own, points[some][:, support])
            saved = np.fmax(saved, (shares * self._savings[steps_to_go][some]).max(1, initial=0))
        informed = (own @ vectors[support]).max(axis=1)
        return np.asarray(np.minimum(informed, own @ vectors[support].max(axis=1) - saved))

    def trial(self, rng: np.random.Generator, deadline: Deadline) -> None:
        horizon, path = len(self._vectors) - 1, [np.eye(1, len(self._model.rewards))[0]]
        while len(path) < horizon and self._discount ** len(path) > _LEAST_WEIGHT:
            successors = self._back_up(path[-1], horizon + 1 - len(path))
            if deadline.has_passed() or not (chances := successors.sum(axis=1)).any():
                break
            observation = rng.choice(len(chances), p=chances / chances.sum())
            path.append(successors[observation] / chances[observation])
        for depth in reversed(range(len(path))):
            if not deadline.has_passed():
                self._back_up(path[depth], horizon - depth)

    def _back_up(self, belief: np.ndarray, steps_to_go: int) -> np.ndarray:
        """Returns (observations, states) the successors of its best action."""
        model, (size, actions) = self._model, self._model.rewards.shape
        successors = (belief @ model.chances).reshape(-1, size)
        later = self.values(successors, steps_to_go - 1).reshape(actions, -1).sum(axis=1)
        worths = belief @ model.rewards + self._discount * later
        if worths.max() < self.values(belief[None], steps_to_go)[0] - 1e-9:
            saving = belief @ self._vectors[steps_to_go].max(axis=1) - worths.max()
            points, savings = self._points[steps_to_go], self._savings[steps_to_go]
            is_kept = savings > saving * _shares(points, belief[None])[:, 0]
            self._points[steps_to_go] = np.vstack([points[is_kept], belief])
            self._savings[steps_to_go] = np.append(savings[is_kept], saving)
        return np.asarray(successors.reshape(actions, -1, size)[worths.argmax()])


@np.errstate(divide="ignore", invalid="ignore")
def _shares(beliefs: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(beliefs, points) the most of each point that each belief holds."""
    return np.asarray(np.fmin.reduce(beliefs[:, None] / points, axis=2, initial=np.inf))
