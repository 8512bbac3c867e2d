"""Imitate a policy with a tree: DAgger, with examples weighted by the teacher's values.

This is VIPER (Bastani, Pu and Solar-Lezama 2018), with the regret of each action in place of one
weight for a state, so that the tree is free to differ wherever that costs nothing.
"""

from collections.abc import Sequence

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.export.model_tree import Examples, Tree, grow, simplified
from ippc_ospi.export.vocabulary import TreePolicy, Vocabulary
from ippc_ospi.policies import Policy
from ippc_ospi.policies.rollouts import visited_states
from ippc_ospi.search.leaves import LeafEvaluation
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.noise import derive, random_keys

_ITERATIONS, _BATCH, _MOST_BATCHES = 5, 500, 12  # of states, in each iteration
_DRAWS = 8  # successors of an action
_MOST_OPTIONS = 32
_PROBE = 0.5  # of a numeric fluent's standard deviation, by which it is moved to find its weight
_MOST_WEIGHT = 99  # percentile
_ROUNDING_SHARE = 2e-4  # of a round's reward, which one rounded number may cost


class Viper:
    """Collects labelled states, and grows trees of increasing size from them."""

    def __init__(
        self, vocabulary: Vocabulary, teacher: Policy, value: LeafEvaluation,
        rng: np.random.Generator,
    ) -> None:  # fmt: skip
        self._vocabulary, self._simulator = vocabulary, vocabulary.simulator
        self._teacher, self._value, self._rng = teacher, value, rng
        states, times = visited_states(self._simulator, teacher, 8 * _BATCH, rng)
        self.actions = teacher.propose(states, times, 1).actions  # a sample of the teacher's
        options, counts = np.unique(self.actions[vocabulary.discrete].T, axis=0, return_counts=True)
        self.options = options[np.argsort(-counts, kind="stable")[:_MOST_OPTIONS]]
        probes = _PROBE * self.actions[vocabulary.numeric].std(axis=1) + 1e-6
        self._probes = np.where(vocabulary.is_integer, np.ceil(probes), probes)
        self._batches: list[Examples] = []

    def trees(self, sizes: Sequence[int], reward: float, deadline: Deadline) -> list[Tree]:
        """Of those numbers of leaves, or as many as are of use. `reward` is the teacher's."""
        players: list[Policy] = [self._teacher]
        least = deadline.seconds_left / _ITERATIONS / 2  # to grow a tree, however slow the values
        for left in range(_ITERATIONS, 0, -1):
            own = deadline.within(deadline.seconds_left / left)
            collecting = own.within(own.seconds_left / 3)
            for number in range(_MOST_BATCHES):
                self._batches.append(self._examples(players[number % len(players)]))
                if collecting.has_passed():
                    break
            examples = self._all_examples()
            own = NEVER.within(max(own.seconds_left, least))
            grown = list(grow(examples, self._vocabulary.is_number, max(sizes), own))
            trees = [grown[size - 1] for size in sizes if size < len(grown)] + grown[-1:]
            players = [TreePolicy(self._vocabulary, self.options, tree) for tree in trees[::-2][:3]]
        rounds = len(examples.features) / self._simulator.problem.horizon
        return [
            simplified(tree, examples, _ROUNDING_SHARE * abs(reward) * rounds) for tree in trees
        ]

    def _all_examples(self) -> Examples:
        examples = Examples(*map(np.concatenate, zip(*self._batches, strict=True)))
        if not examples.weights.size:
            return examples
        most = np.percentile(examples.weights, _MOST_WEIGHT, axis=0) + 1e-12
        return examples._replace(weights=examples.weights.clip(1e-3 * most, most))

    def _examples(self, player: Policy) -> Examples:
        """In states that `player` meets."""
        vocabulary = self._vocabulary
        states, times = visited_states(self._simulator, player, _BATCH, self._rng)
        found = self._teacher.propose(states, times, 1)
        states, times = columns(states, found.owners), times[found.owners]
        discrete, targets = (
            found.actions[vocabulary.discrete].T,
            found.actions[vocabulary.numeric].T,
        )
        keys = random_keys(self._rng, len(times))
        best = self._worth(states, found.actions, times, keys)

        def regret(discrete: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            actions = vocabulary.actions(states, discrete, numbers)
            return best - self._worth(states, actions, times, keys), actions[vocabulary.numeric].T

        regrets = np.array([regret(own + 0 * discrete, targets)[0] for own in self.options]).T
        worst = np.nanmax(regrets, initial=0) + 1e-6
        weights = np.zeros(targets.shape)
        for fluent, probe in enumerate(np.diag(self._probes)):
            lost, squares = np.zeros(len(times)), np.zeros(len(times))
            for own, moved in (regret(discrete, targets + sign * probe) for sign in (1, -1)):
                lost += np.nan_to_num(own)
                squares += (moved - targets)[:, fluent] ** 2 * ~np.isnan(own)
            weights[:, fluent] = lost / np.maximum(squares, 1e-12)
        return Examples(
            vocabulary.features(states, times), np.nan_to_num(regrets, nan=worst),
            targets.astype(float), weights, *vocabulary.bounds(states),
            np.broadcast_to(vocabulary.is_integer, targets.shape),
        )  # fmt: skip

    def _worth(
        self, states: np.ndarray, actions: np.ndarray, times: np.ndarray, keys: np.ndarray
    ) -> np.ndarray:
        """Of each action, on noise that `keys` fix; NaN if it is illegal."""
        simulator, worth = self._simulator, np.full(len(times), np.nan)
        legal = np.flatnonzero(simulator.violations(states, actions) == 0)
        states, actions, left = columns(states, legal), columns(actions, legal), times[legal] - 1
        draws = 1 if simulator.is_deterministic else _DRAWS
        worth[legal] = 0
        for draw in range(draws if len(legal) else 0):
            step = simulator.step(states, actions, derive(keys[legal], draw, 1))
            later = self._value(step.states, left, derive(keys[legal], _DRAWS + draw, 1), NEVER)
            later = np.where(step.terminal | (left == 0), 0, later)
            worth[legal] += (step.rewards + simulator.problem.discount * later) / draws
        return worth
