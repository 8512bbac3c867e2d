"""Leaf values for a base policy that has none, fitted on the session's clock."""

import dataclasses

import numpy as np

from ippc_ospi.agent.base_policy import BasePolicy
from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.policy_evaluation import evaluate_policy
from ippc_ospi.learning.surrogate import learn_surrogate
from ippc_ospi.simulator import Simulator


def with_leaf_values(
    simulator: Simulator, base: BasePolicy, rng: np.random.Generator, deadline: Deadline
) -> BasePolicy | None:
    """A slow policy gets a surrogate, whose values come with it: rollouts must confirm what values
    propose, and those would be slow too. None if there is nothing to gain in the time."""
    if found := learn_surrogate(simulator, base.policy, rng, deadline):
        own = BasePolicy.of(found, base.source)
        return dataclasses.replace(own, policy=base.policy, surrogate=found.policy)
    if base.value is None and (fitted := evaluate_policy(simulator, base.policy, rng, deadline)):
        return BasePolicy(base.policy, base.source, *fitted)
    return None
