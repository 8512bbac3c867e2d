"""Leaf values as the paper makes them: a network fitted to Monte-Carlo values of a fixed policy."""

from collections.abc import Sequence

import numpy as np

from ippc_ospi.learning.regression import ValueFitting, typical_size
from ippc_ospi.learning.trainers.initialisation import seeded
from ippc_ospi.policies.neural import Architecture, NeuralPolicy, NeuralValue
from ippc_ospi.policies.rollouts import following, returns, visited_states
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys

_ROLLOUTS = 20  # from each state
_EPOCHS = 30


def fit_leaf_values(
    simulator: Simulator,
    policy: NeuralPolicy,
    shapes: Sequence[tuple[int, ...]],
    states: int,
    rng: np.random.Generator,
) -> list[NeuralValue]:
    """A network for each list of hidden sizes, all fitted to the same states."""
    visited, steps_to_go = visited_states(simulator, policy, states, rng)
    keys = [random_keys(rng, len(steps_to_go)) for _ in range(_ROLLOUTS)]
    act = following(policy)
    targets = np.mean([returns(simulator, act, visited, steps_to_go, k) for k in keys], axis=0)
    features = np.ascontiguousarray(policy.encoder(visited, steps_to_go).T)
    with seeded(rng):
        values = [
            NeuralValue(policy.encoder, Architecture(s), typical_size(targets)) for s in shapes
        ]
    for value in values:
        value.set_typical_value(simulator.problem.horizon * targets.sum() / steps_to_go.sum())
        fitting = ValueFitting(value, rng)
        for epoch in range(_EPOCHS):
            fitting.learn(features, targets, rate_factor=1 - epoch / _EPOCHS)
    return values
