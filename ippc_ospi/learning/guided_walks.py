"""Walks towards the goals, in which those that run into a dead end give way to the others."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.policies.goal_directed import GoalDirectedPolicy
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.noise import random_keys

_WALKERS = 24


class Stride(NamedTuple):
    """One step of all the walks, and the share of its prospects that each lost in it."""

    states: np.ndarray  # (state rows, walkers)
    successors: np.ndarray
    losses: np.ndarray  # (walkers,) the share of its prospects that each has lost, unpaid


def guided_walk(
    policy: GoalDirectedPolicy, rng: np.random.Generator, deadline: Deadline
) -> Iterator[Stride]:
    simulator, states = policy.simulator, policy.simulator.starts(_WALKERS)
    prospects = policy.guidance(states).prospects
    for left in range(simulator.problem.horizon, 0, -1):
        moves = policy.propose(states, np.full(_WALKERS, left), 1)
        if deadline.has_passed() or not len(moves.owners):
            return
        states, prospects = columns(states, moves.owners), prospects[moves.owners]
        step = simulator.step(states, moves.actions, random_keys(rng, len(prospects)))
        after = policy.guidance(step.states)
        kept = after.prospects * ~step.terminal + step.rewards.clip(min=0)
        losses = (1 - kept / np.maximum(prospects, 1e-9)).clip(0, 1)
        yield Stride(states, step.states, losses)
        weights = (1 - losses) * (~step.terminal & (after.gains > 0))
        if not weights.any():
            return
        survivors = rng.choice(len(weights), _WALKERS, p=weights / weights.sum())
        states, prospects = columns(step.states, survivors), after.prospects[survivors]
