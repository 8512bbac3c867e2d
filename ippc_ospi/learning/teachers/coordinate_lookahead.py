"""One-step lookahead on a critic, for one action fluent at a time while the others hold.

That is Bertsekas's multiagent rollout. Each component has its own reward and value, so one column
tries a change in all of them. Differences on common noise see a cliff or a whole number as it is.
"""

from typing import NamedTuple

import numpy as np

from ippc_ospi.learning.critic import Critic
from ippc_ospi.policies.factored import Decoder
from ippc_ospi.simulator.credit import Credit

_MOST_PROBES = 4  # options tried in each component of a state


class Lesson(NamedTuple):
    """The last axis of each is the batch. What was not tried, or is illegal, is NaN."""

    rewards: np.ndarray  # (components, batch) of the policy's action
    values: np.ndarray  # the same with the critic's value of what follows
    advantages: np.ndarray  # (options, batch) of leaving the default
    slopes: np.ndarray  # (options, batch) of the value by the amount


class CoordinateLookahead:
    """Finds the advantage of each discrete choice, and the slope of each amount."""

    def __init__(
        self, credit: Credit, decoder: Decoder, critic: Critic, rng: np.random.Generator
    ) -> None:
        self._credit, self._decoder, self._critic, self._rng = credit, decoder, critic, rng
        self._counts = np.bincount(decoder.options.blocks)[:, None]

    def __call__(
        self, states: np.ndarray, steps_to_go: np.ndarray, keys: np.ndarray, own: np.ndarray,
        amounts: np.ndarray, widths: np.ndarray,
    ) -> Lesson:  # fmt: skip
        """`own` is the policy's action. A slope is taken `widths` to either side of its amount."""
        variants, picks = self._variants(states, amounts, widths), self._picks()
        tried, is_legal = self._tried(states, own, picks, variants)
        copies = tried.shape[1] // len(keys)
        step = self._credit.step(np.tile(states, copies), tried, np.tile(keys, copies))
        ahead = np.tile(steps_to_go - 1, copies) * ~step.terminal
        values = step.rewards + self._critic.discount * self._critic(step.states, ahead)
        values = np.where(is_legal, values, np.nan).reshape(len(values), copies, len(keys))

        table = np.full(variants.shape, np.nan)
        by_probe = values[:, 1:].reshape(*picks.shape, len(variants), len(keys))
        table[:, picks] = np.moveaxis(by_probe, 2, 0)
        slopes = (table[-2] - table[-1]) / (2 * widths)
        return Lesson(step.rewards[:, : len(keys)], values[:, 0], table[1] - table[0], slopes)

    def _variants(self, states: np.ndarray, amounts: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """(variants, options, batch) the default and the option; then more of it, and less."""
        decoder, free = self._decoder, self._decoder.free
        variants = np.empty((4 if len(free) else 2, *amounts.shape))
        variants[0], variants[1:] = decoder.defaults, decoder.options.values[:, None]
        if len(free):
            lower, upper = decoder.ranges(states)
            around = amounts[free] + np.array([0, 1, -1])[:, None, None] * widths[free]
            variants[0, free] = decoder.resting(lower, upper)
            variants[1:, free] = decoder.departures(around, lower, upper)
        return variants

    def _picks(self) -> np.ndarray:
        """(components, probes) some options of each."""
        counts = self._counts
        places = self._rng.integers(counts) + np.arange(min(counts.max(), _MOST_PROBES))
        return counts.cumsum(axis=0) - counts + places % counts

    def _tried(
        self, states: np.ndarray, own: np.ndarray, picks: np.ndarray, variants: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The policy's action and then each variant of each probe, one batch after another. Also
        whether each is legal in each component."""
        decoder, credit, copies = self._decoder, self._credit, 1 + picks.shape[1] * len(variants)
        places = np.arange(1, copies).reshape(picks.shape[1], len(variants))
        states = np.tile(states, copies)

        def varied(others: np.ndarray) -> np.ndarray:
            actions = others[:, None].repeat(copies, axis=1)
            actions[decoder.rows[picks][..., None], places] = np.moveaxis(variants[:, picks], 0, 2)
            decoder.limits.fit(states, actions := actions.reshape(len(actions), -1))
            return actions

        # The others ask for what they did before a limit cut them, so they gain what one gives up.
        asked, rows = own.copy(), decoder.rows[decoder.free]
        rests, amounts = variants[:2, decoder.free]
        asked[rows] = np.where(own[rows] == rests, rests, amounts)
        tried = varied(asked)
        tried[:, : own.shape[1]] = own
        is_legal = credit.are_legal(states, tried)
        if not is_legal.all():  # a fluent that clashes with the others takes their place
            alone = varied(decoder.simulator.coding.noop(own.shape[1]))
            is_legal = credit.are_legal(
                states, tried := np.where(is_legal[credit.owners], tried, alone)
            )
        return tried, is_legal
