"""Twin rounds on common noise, of which the second departs from the policy now and then.

The difference of their λ-returns estimates the difference of their values with far less noise than
either return has (differential training; Bertsekas 1997).
"""

from typing import NamedTuple

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.departures import Exploration, departures
from ippc_ospi.policies.innovations import innovations
from ippc_ospi.policies.values.greedy import Choice, GreedyPolicy
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys
from ippc_ospi.simulator.spaces import nearest_legal

_DRAWS = 8  # of each step; all but the first only show how lucky that was


class Experience(NamedTuple):
    """Each array is (steps, 2, pairs, ...)."""

    inputs: np.ndarray  # the post-decision states, with the steps to go last
    known_rewards: np.ndarray
    rewards: np.ndarray  # the random part that follows them
    ahead: np.ndarray  # the worth of the policy's action in the next state; 0 after the end
    innovations: np.ndarray  # of those two together
    is_alive: np.ndarray
    goes_on: np.ndarray  # whether the next step starts from this one's successor

    def returns(
        self, values: np.ndarray, discount: float, decay: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """(steps, pairs) λ-returns: the first twin's, and that less the second's. `values` are
        those of the `inputs`."""
        traces, targets = decay * discount * self.goes_on, self.rewards + discount * self.ahead
        targets -= self._weight_of_innovations(targets - values) * self.innovations
        own, gaps = targets[:, 0].copy(), targets[:, 0] - targets[:, 1]
        value_gaps = values[:, 0] - values[:, 1]
        for t in reversed(range(len(own) - 1)):
            own[t] += traces[t, 0] * (own[t + 1] - values[t + 1, 0])
            gaps[t] += traces[t, 1] * (gaps[t + 1] - value_gaps[t + 1])
        return own, gaps

    def _weight_of_innovations(self, errors: np.ndarray) -> float:
        """That which leaves the least variance in the differences between twins."""
        both = self.is_alive.all(axis=1)
        known, error = (
            np.subtract(*own.swapaxes(0, 1))[both] for own in (self.innovations, errors)
        )
        return float(np.clip(np.nan_to_num(known @ error / (known @ known + 1e-300)), 0, 1))


class Lessons(NamedTuple):
    """For the actor: its inputs, and the best action there that is not the default."""

    inputs: np.ndarray
    actions: np.ndarray


class Twins:
    """Rounds that carry on from one call to the next, and so spread over all steps of a round."""

    def __init__(self, simulator: Simulator, pairs: int, rng: np.random.Generator) -> None:
        self._simulator, self._pairs, self._rng = simulator, pairs, rng
        self._states, self._is_alive = simulator.starts(2 * pairs), np.zeros(2 * pairs, bool)
        self._steps_to_go, self._stops = np.zeros((2, pairs), np.int64)  # a round is cut there

    def play(
        self, policy: GreedyPolicy, steps: int, longest: float, exploration: Exploration,
        deadline: Deadline,
    ) -> tuple[Experience, Lessons]:  # fmt: skip
        """A round that begins is cut after half of `longest` steps at least, and those at most."""
        pairs, defaults = self._pairs, policy.decisions.objective.defaults
        rows, worths, continued, lessons = [], [], [], []
        for t in range(steps + 1):
            deadline.enforce()
            is_new = ~self._is_alive.reshape(2, -1).any(axis=0)
            was_alive = self._is_alive.copy()
            self._restart(np.flatnonzero(is_new), longest)
            left = np.tile(self._steps_to_go, 2) * self._is_alive
            choice = policy.choose(self._states, left)
            worths.append(np.where(was_alive, choice.worth, 0))
            if t == steps:
                break
            own = np.flatnonzero(left[:pairs])
            best, other = choice.best[own], choice.other[own]
            taught = np.where((best == defaults).all(axis=1, keepdims=True), other, best)
            lessons.append((policy.decisions.before(self._states[:, own], left[own]), taught))
            is_cut = self._steps_to_go == self._stops  # only that worth was still needed
            actions, goes_on = self._part(policy, choice, exploration)
            self._is_alive &= ~np.tile(is_cut, 2)
            continued.append(goes_on & ~(is_new | is_cut))
            rows.append(self._step(policy, actions))
        ahead, shape = np.array(worths[1:]).reshape(steps, 2, pairs), (steps, 2, pairs)
        if not (is_finite := np.isfinite(ahead)).all():  # a dead end is worse than any other state
            finite = ahead[is_finite]
            ahead[~is_finite] = 2 * finite.min(initial=0) - finite.max(initial=0)
        inputs, *others = (np.array(own) for own in zip(*rows, strict=True))
        known, rewards, surprises, is_alive = (own.reshape(shape) for own in others)
        inputs, continues = inputs.reshape(*shape, -1), np.roll(continued, -1, axis=0)
        experience = Experience(inputs, known, rewards, ahead, surprises, is_alive, continues)
        return experience, Lessons(*map(np.vstack, zip(*lessons, strict=True)))

    def _restart(self, pairs: np.ndarray, longest: float) -> None:
        horizon, both = self._simulator.problem.horizon, np.append(pairs, pairs + self._pairs)
        lengths = np.ceil(longest * self._rng.uniform(0.5, 1, len(pairs)))
        self._steps_to_go[pairs], self._stops[pairs] = horizon, (horizon - lengths).clip(min=0)
        self._states[:, both], self._is_alive[both] = self._simulator.initial_state, True

    def _part(
        self, policy: GreedyPolicy, choice: Choice, exploration: Exploration
    ) -> tuple[np.ndarray, np.ndarray]:
        """Some pairs begin again from one twin's state, where the second departs. Returns all the
        actions, and (2, pairs) who keeps their own state."""
        pairs, states, rng = self._pairs, self._states, self._rng
        is_first_alive, is_second_alive = self._is_alive.reshape(2, -1)
        have_met = (states[:, :pairs] == states[:, pairs:]).all(axis=0)
        parts = have_met | (rng.random(pairs) < exploration.parting)
        strays = parts & is_second_alive & (rng.random(pairs) < exploration.straying)
        strays |= parts & ~is_first_alive
        parting = np.flatnonzero(parts)
        sources, actions = parting + pairs * strays[parting], choice.best.copy()
        actions[parting + pairs] = departures(policy, choice, sources, exploration, rng)
        actions[parting] = choice.best[sources]
        states[:, parting] = states[:, parting + pairs] = states[:, sources]
        self._is_alive[parting] = self._is_alive[parting + pairs] = True
        return actions, ~np.array([strays & ~have_met, parts])

    def _step(self, policy: GreedyPolicy, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        """Returns the post-decision states, both parts of the rewards, their innovations, and
        who has played."""
        simulator, states, left = self._simulator, self._states, np.tile(self._steps_to_go, 2)
        moves, _, is_stuck = nearest_legal(simulator, states, np.ascontiguousarray(actions.T))
        inputs, known = policy.decisions.after(states, moves, left)
        keys = np.tile(random_keys(self._rng, _DRAWS * self._pairs).reshape(_DRAWS, -1), 2)
        step = simulator.step(states, moves, keys[0])
        surprises = innovations(simulator, policy.guessed_worth, states, moves, left, keys)
        is_sound = np.isfinite(step.rewards) & np.isfinite(step.states).all(axis=0)
        has_played = self._is_alive & ~is_stuck & is_sound
        self._states = np.where(has_played, step.states, simulator.initial_state)
        self._is_alive = has_played & ~step.terminal & (left > 1)
        self._steps_to_go -= 1
        rewards = np.where(has_played, step.rewards - known, 0)
        return inputs, known, rewards, surprises * has_played, has_played
