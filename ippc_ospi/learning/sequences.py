"""Play action sequences side by side, and find which way each numeric score should move."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ippc_ospi.simulator import Simulator, noise
from ippc_ospi.simulator.slopes import Slopes

Scorer = Callable[[int, np.ndarray, np.ndarray], np.ndarray]  # step, states, their steps to go

_STEEPEST = 1e30
_MAX_NUMBERS = 2**24  # in the states and scores of one batch of sequences


@dataclass(frozen=True)
class Sequences:
    """A column whose round has ended stands still and earns nothing."""

    states: np.ndarray  # (steps + 1, state rows, batch)
    steps_to_go: np.ndarray  # (steps + 1, batch) 0 once the round has ended
    scores: np.ndarray  # (steps, scores, batch)
    actions: np.ndarray  # (steps, action rows, batch)
    keys: np.ndarray  # (steps, batch)
    rewards: np.ndarray  # (steps, batch)

    def totals(self, discount: float) -> np.ndarray:
        """The discounted reward of each column; the lowest there is if it is not a number."""
        totals = discount ** np.arange(len(self.rewards)) @ self.rewards
        return np.where(np.isfinite(totals), totals, np.finfo(float).min)


def most_sequences(simulator: Simulator) -> int:
    """How many whole rounds may be held in memory side by side."""
    problem = simulator.problem
    return _MAX_NUMBERS // (problem.horizon * (problem.states.size + simulator.coding.score_count))


def unroll(
    simulator: Simulator,
    score: Scorer,
    starts: np.ndarray,
    steps_to_go: np.ndarray,
    keys: np.ndarray,
    steps: int,
) -> Sequences:
    coding, batch = simulator.coding, len(keys)
    played = Sequences(
        np.empty((steps + 1, *starts.shape), starts.dtype),
        np.empty((steps + 1, batch), np.int64),
        np.empty((steps, coding.score_count, batch), np.float32),
        np.empty((steps, len(coding.defaults), batch), coding.dtype),
        noise.derive(keys, 0, steps).reshape(steps, batch),
        np.empty((steps, batch)),
    )
    played.states[0], played.steps_to_go[0] = starts, steps_to_go
    for t in range(steps):
        states, left = played.states[t], played.steps_to_go[t]
        played.scores[t] = score(t, states, left)
        found = simulator.useful_actions.propose(states, played.scores[t], 1)
        is_live = left > 0
        if len(found.owners) == batch:
            played.actions[t] = found.actions
        else:  # with no legal action, a round ends
            played.actions[t] = coding.noop()
            played.actions[t][:, found.owners] = found.actions
            is_live &= np.bincount(found.owners, minlength=batch) > 0
        step = simulator.step(states, played.actions[t], played.keys[t])
        played.states[t + 1] = (
            step.states if is_live.all() else np.where(is_live, step.states, states)
        )
        played.rewards[t] = np.where(is_live, step.rewards, 0)
        played.steps_to_go[t + 1] = (left - 1) * (is_live & ~step.terminal)
    return played


def unroll_rounds(simulator: Simulator, score: Scorer, keys: np.ndarray) -> Sequences:
    """A whole round for each key."""
    horizon, count = simulator.problem.horizon, len(keys)
    return unroll(simulator, score, simulator.starts(count), np.full(count, horizon), keys, horizon)


def score_slopes(
    slopes: Slopes,
    played: Sequences,
    discount: float,
    feedback: Callable[[int, np.ndarray], np.ndarray | float] = lambda step, slopes: 0.0,
) -> np.ndarray:
    """(steps, numeric fluents, batch) the slope of the reward from each step on, by its scores.

    If a policy gave the scores, `feedback` turns a step's slopes by them into slopes by its state.
    """
    by_state, result = np.zeros(played.states[-1].shape), []
    for t in reversed(range(len(played.rewards))):
        ahead = by_state * (discount * (played.steps_to_go[t + 1] > 0))
        by_state, by_score = slopes(played.states[t], played.actions[t], played.keys[t], ahead)
        is_sound = (played.steps_to_go[t] > 0) & (np.abs(by_score) < _STEEPEST)
        result.append(np.where(is_sound, by_score, 0))
        by_state = by_state + feedback(t, result[-1])
        by_state = np.where(np.abs(by_state) < _STEEPEST, by_state, 0)
    return np.array(result[::-1])
