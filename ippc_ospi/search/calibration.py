"""Choose the search horizon from measurements in the planner's own simulator.

A short tree trusts the leaf values, which are somewhat wrong. A long one replaces them with
rollouts, which are noisy and slow. Both errors are measured for the quantity that a decision
rests on: the difference in value between the policy's action and its most tempting rival.
A horizon whose advice would lose reward is struck off altogether.
"""

from itertools import pairwise

import numpy as np

from ippc_ospi.choice.batched import Choices
from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.estimates import Estimate
from ippc_ospi.policies import HorizonErrors, Policy
from ippc_ospi.policies.rollouts import visited_states
from ippc_ospi.search.fsss import FSSS
from ippc_ospi.search.leaves import LeafEvaluation
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.batches import best_of_each, columns
from ippc_ospi.simulator.noise import random_keys

MAX_STATES = 2048  # that are measured; four times as many are screened in one batch
_TREES = 16
_RIVALS = 8
_HUGE = 1e50  # a gap whose variance is still a number
_STATES_A_BATCH = 64
_TESTED_SHARE = 0.2  # of a decision's steps go to the challenger in its final test


def measure_horizons(
    simulator: Simulator,
    policy: Policy,
    leaf: LeafEvaluation,
    steps: int,
    rng: np.random.Generator,
    deadline: Deadline = NEVER,
) -> HorizonErrors:
    """Uses about `steps` simulated steps; empty if those are too few or no state has a choice."""
    longest = simulator.problem.horizon
    horizons = sorted({min(2**power, longest) for power in range(longest.bit_length() + 1)})
    count = min(steps // (2 * _TREES * sum(horizons)), MAX_STATES)
    if count < 8:
        return {}

    searches = {h: FSSS.policy_rollout(simulator, policy, leaf, h, 1, deadline) for h in horizons}
    states, steps_to_go = visited_states(simulator, policy, 4 * count, rng, deadline)
    states = simulator.without_hidden(states)  # so that each tree draws its own
    found = policy.propose(states, steps_to_go, _RIVALS + 1)
    rivals = _most_tempting(searches[1], states, steps_to_go, found, rng)[:count]
    if len(rivals) < 2:
        return {}
    own = np.searchsorted(found.owners[found.ranks == 0], found.owners[rivals])

    gaps: dict[int, list[np.ndarray]] = {horizon: [] for horizon in horizons}
    costs = dict.fromkeys(horizons, 0.0)
    for batch in np.array_split(np.arange(len(rivals)), -(-len(rivals) // _STATES_A_BATCH)):
        pairs = np.repeat(batch, _TREES)
        origins, keys = found.owners[rivals[pairs]], random_keys(rng, len(pairs))
        actions = columns(found.actions, np.concatenate([own[pairs], rivals[pairs]]))
        roots = Choices.at_root(actions, np.tile(np.arange(len(pairs)), 2))
        for horizon, search in searches.items():
            values = search(columns(states, origins), steps_to_go[origins], keys, roots, True)
            gaps[horizon].append(np.diff(values.lower.reshape(2, -1, _TREES), axis=0)[0])
            costs[horizon] += values.transitions / (2 * _TREES)
        if deadline.has_passed():
            break
    tables = {h: np.nan_to_num(np.vstack(parts)).clip(-_HUGE, _HUGE) for h, parts in gaps.items()}
    return _errors(tables, {horizon: cost / len(tables[1]) for horizon, cost in costs.items()})


def _most_tempting(
    search: FSSS,
    states: np.ndarray,
    steps_to_go: np.ndarray,
    found: Proposals,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each state with a choice, the proposal other than the policy's that looks best."""
    roots, values = Choices.at_root(found.actions, found.owners), np.zeros(len(found.owners))
    for _ in range(4):
        values += search(states, steps_to_go, random_keys(rng, len(steps_to_go)), roots, True).lower
    rivals = np.flatnonzero(found.ranks > 0)
    return rivals[best_of_each(found.owners[rivals], values[rivals])]


def _errors(gaps: dict[int, np.ndarray], costs: dict[int, float]) -> HorizonErrors:
    """`gaps[horizon]` is (states, trees): the rival's value less that of the policy's action."""
    longest = max(gaps)
    # The whole round has no bias. Each halving adds what the deeper tree would have corrected.
    biases = {longest: 0.0}
    for deep, shallow in pairwise(sorted(gaps, reverse=True)):
        change = gaps[deep] - gaps[shallow]
        squares = Estimate.of(change.mean(axis=1) ** 2 - change.var(axis=1, ddof=1) / _TREES)
        biases[shallow] = biases[deep] + max(squares.mean, squares.error / 2)

    def misleads(horizon: int) -> bool:
        """Take its clear advice from half of the trees, and judge it by rollouts in the others."""
        advice, truth = gaps[horizon][:, 0::2], gaps[longest][:, 1::2]
        departs = advice.mean(axis=1) > 2 * advice.std(axis=1, ddof=1) / np.sqrt(advice.shape[1])
        gain = Estimate.of(departs * truth.mean(axis=1))
        return horizon < longest and gain.mean < -gain.error

    return {
        horizon: (biases[horizon], float(samples.var(axis=1, ddof=1).mean()) * costs[horizon])
        for horizon, samples in gaps.items()
        if not misleads(horizon)
    }


def best_horizon(errors: HorizonErrors, steps_a_decision: float, deepest: float = np.inf) -> int:
    """The horizon with the least squared error when a decision can simulate so many steps."""
    steps = max(_TESTED_SHARE * steps_a_decision, 1)
    affordable = [h for h in errors if h <= min(deepest, steps / (2 * _TREES))] or [min(errors)]
    return min(affordable, key=lambda horizon: errors[horizon][0] + errors[horizon][1] / steps)
