"""Rollouts that are recorded whole, and backpropagation through them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.policies.rollouts import Actor, play
from ippc_ospi.simulator import Simulator, noise
from ippc_ospi.simulator.gradients.step import StepGradients

_STEEPEST = 1e30
_MAX_NUMBERS = 2**24  # in the states and scores of one batch of trajectories


@dataclass(frozen=True)
class Trajectories:
    """Once a column's round has ended it earns nothing, and its states and actions are filler."""

    states: np.ndarray  # (steps + 1, state rows, batch)
    steps_to_go: np.ndarray  # (steps + 1, batch) 0 once the round has ended
    actions: np.ndarray  # (steps, action rows, batch)
    keys: np.ndarray  # (steps, batch)
    rewards: np.ndarray  # (steps, batch)
    has_acted: np.ndarray  # (steps, batch) false after the end, and where no action was legal
    is_stuck: np.ndarray  # (batch,) where that is why the round ended

    def totals(self, discount: float) -> np.ndarray:
        """The discounted reward of each column; the lowest there is if it is not a number, or
        if the round got stuck."""
        totals = discount ** np.arange(len(self.rewards)) @ self.rewards
        return np.where(np.isfinite(totals) & ~self.is_stuck, totals, np.finfo(float).min)


def most_trajectories(simulator: Simulator) -> int:
    """How many whole rounds may be held in memory side by side."""
    problem = simulator.problem
    return _MAX_NUMBERS // (problem.horizon * (problem.states.size + simulator.coding.score_count))


def record(
    simulator: Simulator,
    act: Actor,
    starts: np.ndarray,
    steps_to_go: np.ndarray,
    keys: np.ndarray,
    steps: int,
    deadline: Deadline = NEVER,
) -> Trajectories:
    played = Trajectories(
        np.repeat(starts[None], steps + 1, axis=0),
        np.zeros((steps + 1, len(keys)), np.int64),
        np.repeat(simulator.coding.noop(len(keys))[None], steps, axis=0),
        noise.derive(keys, 0, steps).reshape(steps, len(keys)),
        np.zeros((steps, len(keys))),
        np.zeros((steps, len(keys)), bool),
        np.zeros(len(keys), bool),
    )
    played.steps_to_go[0] = steps_to_go
    rollout = play(simulator, act, starts, steps_to_go, keys, deadline)
    for t, step in zip(range(steps), rollout, strict=False):
        live = step.playing if len(step.playing) < len(keys) else slice(None)  # far quicker
        played.states[t + 1][:, live], played.actions[t][:, live] = (
            step.outcome.states,
            step.actions,
        )
        played.is_stuck[step.stuck] = True
        played.rewards[t, live], played.has_acted[t, live] = step.outcome.rewards, True
        played.steps_to_go[t + 1, live] = (steps_to_go[live] - t - 1) * ~step.outcome.terminal
    return played


def record_rounds(
    simulator: Simulator, act: Actor, keys: np.ndarray, deadline: Deadline = NEVER
) -> Trajectories:
    """A whole round for each key."""
    horizon, count = simulator.problem.horizon, len(keys)
    starts, steps_to_go = simulator.starts(count), np.full(count, horizon)
    return record(simulator, act, starts, steps_to_go, keys, horizon, deadline)


def open_loop(simulator: Simulator, plans: np.ndarray) -> Actor:
    """Each column follows its own plan. `plans` is (batch, steps, scores)."""
    space = simulator.useful_actions
    return lambda step, playing, states, _: space.propose(states, plans[playing, step].T, 1)


def score_gradients(
    simulator: Simulator,
    played: Trajectories,
    feedback: Callable[[int, np.ndarray], np.ndarray | float] = lambda step, gradients: 0.0,
    gradients: StepGradients | None = None,
) -> np.ndarray:
    """(steps, numeric fluents, batch) the gradient of each step's return, by its scores.

    If a policy gave the scores, `feedback` turns gradients by them into gradients by the state.
    `gradients` are the simulator's own unless others are given.
    """
    gradients, discount = gradients or simulator.gradients, simulator.problem.discount
    assert gradients
    by_state, result = np.zeros(played.states[-1].shape), []
    for t in reversed(range(len(played.rewards))):
        ahead = by_state * (discount * (played.steps_to_go[t + 1] > 0))
        by_state, by_score = gradients(played.states[t], played.actions[t], played.keys[t], ahead)
        is_sound = (played.steps_to_go[t] > 0) & (np.abs(by_score) < _STEEPEST)
        result.append(np.where(is_sound, by_score, 0))
        by_state = by_state + feedback(t, result[-1])
        by_state = np.where(np.abs(by_state) < _STEEPEST, by_state, 0)
    return np.array(result[::-1])
