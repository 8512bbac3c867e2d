"""Find a wide spread of reachable states, distant goals among them, by novelty search.

Random play never reaches a distant goal, so a learner that always starts a round at its
beginning sees no reason to move. Here a crowd of walkers moves at random, and those that meet
a seldom-seen value of some fluent, or of the reward, are cloned over those that do not. The
learner then starts some of its rounds from what they found, and value spreads back from there.
"""

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.noise import random_keys

_BINS = 64
_RESTARTS = 6
_KEPT_SHARE = 8  # one walker in this many is recorded at each step
_NUMERIC_PERSISTENCE = 0.8  # momentum builds only if a force is held for a while


def explore(
    simulator: Simulator, walkers: int, rng: np.random.Generator, deadline: Deadline
) -> np.ndarray:
    """A batch of non-terminal states; the first is the initial one."""
    found = [simulator.initial_state]
    coding, space = simulator.coding, simulator.useful_actions
    is_numeric = np.arange(coding.score_count)[:, None] >= len(coding.atoms)
    for restart in range(_RESTARTS):
        # A belief's numbers can stray without end, and the usual ones would be crowded out.
        greed = 0 if simulator.hidden_rows and restart % 2 else 1
        novelty = _Novelty(simulator)
        states = simulator.starts(walkers)
        scores = rng.uniform(-1.5, 1.5, (coding.score_count, walkers)).astype(np.float32)
        for _ in range(min(2 * simulator.problem.horizon, 400)):
            if deadline.has_passed():
                return np.hstack(found)
            held = is_numeric & (rng.random(walkers) < _NUMERIC_PERSISTENCE)
            scores = np.where(held, scores, 3 * rng.random(scores.shape, np.float32) - 1.5)
            moves = space.propose(states, np.where(is_numeric, scores.clip(-1, 1), scores), 1)
            keys = random_keys(rng, len(moves.owners))
            step = simulator.step(columns(states, moves.owners), moves.actions, keys)
            is_sound = ~step.terminal & np.isfinite(step.states).all(axis=0)
            is_sound &= ~simulator.are_absorbing(step.states, rng)
            if not is_sound.any():
                break
            weights = novelty.weigh(step.states, step.rewards) ** greed * is_sound
            survivors = rng.choice(len(weights), walkers, p=weights / weights.sum())
            states, scores = columns(step.states, survivors), scores[:, moves.owners[survivors]]
            found.append(states[:, : max(walkers // _KEPT_SHARE, 1)])
    return np.hstack(found)


def restart_chances(simulator: Simulator, states: np.ndarray) -> np.ndarray:
    """Each value of each fluent gets its turn, however long the walkers lingered elsewhere."""
    weights = np.ones(states.shape[1])
    if not simulator.hidden_rows:
        weights = _Novelty(simulator).weigh(states, np.zeros_like(weights))
    return weights / weights.sum()


class _Novelty:
    """Counts how often each fluent, and the reward, has had each value."""

    def __init__(self, simulator: Simulator) -> None:
        # Cloning walkers for their hidden luck would leave them with the wrong beliefs.
        layout, self._sees_reward = simulator.visible, not simulator.hidden_rows
        self._rows = slice(simulator.hidden_rows, simulator.hidden_rows + layout.size)
        is_number = np.append(layout.value_counts == 0, True)
        self._numbers = np.flatnonzero(is_number)
        self._origin = np.append(simulator.initial_state[self._rows], 0.0)[self._numbers, None]
        self._reach = np.full((len(self._numbers), 1), 1e-9)
        self._counts = np.zeros((len(is_number), _BINS))

    def weigh(self, states: np.ndarray, rewards: np.ndarray) -> np.ndarray:
        values = np.vstack([states[self._rows], rewards * self._sees_reward])
        values = np.nan_to_num(values, posinf=0, neginf=0)
        offsets = values[self._numbers] - self._origin
        # A number's bins span as far as it has strayed; when that doubles, its counts start anew.
        reach = 2 ** np.ceil(np.log2(np.abs(offsets).max(axis=1, keepdims=True) + 1e-9))
        self._counts[self._numbers[(reach > self._reach)[:, 0]]] = 0
        self._reach = np.maximum(reach, self._reach)
        values[self._numbers] = (offsets / self._reach + 1) * (_BINS - 1) / 2
        cells = values.astype(np.int64) % _BINS + _BINS * np.arange(len(values))[:, None]
        counts = self._counts.reshape(-1)
        counts += np.bincount(cells.ravel(), minlength=len(counts))
        return (1 / counts[cells]).max(axis=0)
