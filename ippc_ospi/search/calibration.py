"""Choose the search horizon from measurements in the planner's own simulator.

A short tree trusts the leaf values, which are somewhat wrong. A long one replaces them with
rollouts, which are noisy and slow. Both errors are measured for the quantity that a decision
rests on: the difference in value between the policy's action and its nearest rival.
"""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from ippc_ospi.choice import LimitedDiscrepancy
from ippc_ospi.search.fsss import FSSS, Sampling
from ippc_ospi.search.ingredients import Choices, DiscrepancyChooser, LeafEvaluation, Policy
from ippc_ospi.search.rollouts import visited_states
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.noise import random_keys

# By horizon: the squared bias, and a sample's variance times the steps that it takes.
HorizonErrors = Mapping[int, tuple[float, float]]

_TREES = 16
_STATES_A_BATCH = 64
_TESTED_SHARE = 0.2  # of a decision's steps go to the challenger in its final test


def measure_horizons(
    simulator: Simulator, policy: Policy, leaf: LeafEvaluation, steps: int, rng: np.random.Generator
) -> HorizonErrors:
    """Uses about `steps` simulated steps; empty if those are too few or no state has a choice."""
    longest = simulator.problem.horizon
    horizons = sorted({min(2**power, longest) for power in range(longest.bit_length() + 1)})
    count = steps // (2 * _TREES * sum(horizons))
    if count < 8:
        return {}
    states, steps_to_go = visited_states(simulator, policy, 4 * count, rng)
    found = policy.propose(states, steps_to_go, 2)
    rivals = np.flatnonzero(found.ranks == 1)[:count]
    if len(rivals) < 2:
        return {}
    own = np.searchsorted(found.owners[found.ranks == 0], found.owners[rivals])

    gaps: dict[int, list[np.ndarray]] = {horizon: [] for horizon in horizons}
    costs = dict.fromkeys(horizons, 0.0)
    for batch in np.array_split(np.arange(len(rivals)), -(-len(rivals) // _STATES_A_BATCH)):
        trees = np.repeat(batch, _TREES)
        origins, keys = found.owners[rivals[trees]], random_keys(rng, len(trees))
        actions = columns(found.actions, np.concatenate([own[trees], rivals[trees]]))
        roots = Choices(actions, np.tile(np.arange(len(trees)), 2), np.zeros(2 * len(trees), int))
        for horizon in horizons:
            chooser = DiscrepancyChooser(policy, LimitedDiscrepancy.policy_rollout(horizon))
            search = FSSS.on(simulator, chooser, leaf, Sampling((1,)))
            values = search(columns(states, origins), steps_to_go[origins], keys, roots, True)
            gaps[horizon].append(np.diff(values.lower.reshape(2, -1, _TREES), axis=0)[0])
            costs[horizon] += values.transitions / (2 * _TREES * len(rivals))

    samples = {horizon: np.nan_to_num(np.vstack(parts)) for horizon, parts in gaps.items()}
    # The whole round has no bias. Each halving adds what the deeper tree would have corrected.
    biases = {longest: 0.0}
    for deep, shallow in pairwise(reversed(horizons)):
        change = samples[deep] - samples[shallow]
        squares = change.mean(axis=1) ** 2 - change.var(axis=1, ddof=1) / _TREES
        doubt = squares.std() / np.sqrt(len(squares))
        biases[shallow] = biases[deep] + max(float(squares.mean()), float(doubt) / 2)
    return {
        h: (biases[h], float(samples[h].var(axis=1, ddof=1).mean()) * costs[h]) for h in horizons
    }


def best_horizon(errors: HorizonErrors, steps_a_decision: float) -> int:
    """The horizon with the least squared error when a decision can simulate so many steps."""
    steps = max(_TESTED_SHARE * steps_a_decision, 1)
    affordable = [h for h in errors if h == 1 or h * 2 * _TREES <= steps] or [min(errors)]
    return min(affordable, key=lambda horizon: errors[horizon][0] + errors[horizon][1] / steps)
