"""What learning or solving yields, and a policy file holds."""

import math
from dataclasses import dataclass, field

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.exact.claims import Bound
from ippc_ospi.exact.solution import Solution
from ippc_ospi.policies import HorizonErrors
from ippc_ospi.policies.models import ValueModel
from ippc_ospi.policies.neural import NeuralPolicy, NeuralValue
from ippc_ospi.policies.relational.models import RelationalPolicy, RelationalValue
from ippc_ospi.policies.rollouts import visited_states
from ippc_ospi.policies.storage import StoredPolicy
from ippc_ospi.policies.tables import TablePolicy, TableValue
from ippc_ospi.policies.values.greedy import GreedyValue
from ippc_ospi.simulator import Simulator

StoredValue = ValueModel | TableValue | GreedyValue

_BELIEFS_TO_CHECK = 1024


@dataclass(frozen=True)
class TrainedPolicy:
    """A policy with its leaf values, and what is known of how good they are."""

    policy: StoredPolicy
    value: StoredValue | None  # without one, the search rolls out to the end of the round
    seconds: float = 0.0  # of training
    estimate: float = -math.inf  # its mean reward in the planner's own simulator; not a score
    horizon_errors: HorizonErrors = field(default_factory=dict)
    bound: Bound | None = None  # on any policy for its problem

    @classmethod
    def of(
        cls, solution: Solution, simulator: Simulator, deadline: Deadline = NEVER
    ) -> "TrainedPolicy":
        pairs = solution.action_values
        indices = pairs if pairs and len(pairs.limits) else None
        policy = TablePolicy(simulator, solution.lookup, indices, solution.is_optimal)
        if simulator.hidden_rows:  # a filter that is not exact strays from the table's beliefs
            rng = np.random.default_rng(0)
            met = visited_states(simulator, policy, _BELIEFS_TO_CHECK, rng, deadline)
            policy.is_optimal = bool(policy.is_optimal_in(*met).all())
        if not (policy.is_optimal and solution.bound):
            return cls(policy, TableValue(policy), bound=solution.bound)
        errors = {} if indices else {1: (0.0, 0.0)}
        return cls(policy, TableValue(policy), 0.0, solution.bound.value, errors, solution.bound)

    @property
    def networks(self) -> tuple[NeuralPolicy, NeuralValue | None] | None:
        """Those that can be trained further."""
        if isinstance(self.policy, NeuralPolicy):
            return self.policy, self.value if isinstance(self.value, NeuralValue) else None
        return None

    @property
    def domain_networks(self) -> tuple[RelationalPolicy, RelationalValue] | None:
        """Those that any instance of the domain can train further."""
        if isinstance(self.policy, RelationalPolicy) and isinstance(self.value, RelationalValue):
            return self.policy, self.value
        return None
