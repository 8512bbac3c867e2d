"""Policy selection: the base policy is the best of the trained one and those that need no training.

That puts a floor under a session: the no-op, the random policy and the best constant action.
"""

import contextlib
import dataclasses
import math
import operator
from dataclasses import dataclass

from ippc_ospi.agent.clock import Clock
from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.policies import HorizonErrors, Policy
from ippc_ospi.policies.baselines import ConstantPolicy, NoopPolicy, RandomPolicy
from ippc_ospi.policies.comparison import Comparison
from ippc_ospi.policies.constant import best_constant_action
from ippc_ospi.policies.first_order_greedy import FirstOrderGreedy
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.search.leaves import LeafEvaluation
from ippc_ospi.simulator import Simulator

_MANY_ATOMS = 128  # fewer are left to the networks and the search
_GREEDY_ROUNDS = 6  # it is too slow for more
_MOST_TRIALS = 256  # of constant actions, side by side

DESCRIPTIONS = {
    "noop": "the no-op",
    "random": "the random policy",
    "constant": "the best constant action",
    "marginal": "the first-order greedy policy",
}


@dataclass(frozen=True)
class BasePolicy:
    policy: Policy
    source: str  # as `--json` gives it
    value: LeafEvaluation | None = None
    horizon_errors: HorizonErrors | None = None
    is_searchable: bool = True  # quick enough for a search to call
    surrogate: Policy | None = None  # a quicker likeness; the values are then its own
    mean: float = -math.inf  # on the selection's noise, if it has been measured

    @classmethod
    def of(cls, trained: TrainedPolicy, source: str) -> "BasePolicy":
        return cls(trained.policy, source, trained.value, trained.horizon_errors)


class Selection:
    def __init__(self, simulator: Simulator, seed: int | None) -> None:
        self.simulator, self._comparison = simulator, Comparison(simulator, seed)
        self.baseline = self._noop(NEVER)  # the best so far
        self._untried = [self._noop, self._random, self._constant]
        self._greedy: BasePolicy | None = None

    def add_greedy(self, clock: Clock, deadline: Deadline) -> None:
        """If the atoms are many, and it can play every step in the time."""
        simulator, horizon = self.simulator, self.simulator.problem.horizon
        if len(simulator.coding.atoms) < _MANY_ATOMS or simulator.hidden_rows:
            return
        if policy := FirstOrderGreedy.of(simulator):
            seconds = policy.seconds_a_state(simulator.initial_state, horizon)
            greedy = BasePolicy(policy, "marginal", is_searchable=False)
            if not clock.affords_each_step(seconds):
                return
            can_compare = self._can_compare(deadline)
            if not can_compare or not clock.affords(_GREEDY_ROUNDS * horizon * seconds):
                # Where nothing can be compared, no rival can have learned much.
                self.baseline = self.baseline if can_compare else greedy
            else:
                mean = self._comparison.mean(policy, rounds=_GREEDY_ROUNDS)
                self._greedy = dataclasses.replace(greedy, mean=mean)

    def best(
        self, trained: BasePolicy | None, deadline: Deadline, is_provisional: bool = False
    ) -> BasePolicy:
        """`trained` wins if there is no time to measure it, and in a tie unless it is provisional:
        a few aimless steps can ruin the round that its successor takes over."""
        if trained and trained.policy.is_optimal:
            return trained
        best = trained
        with contextlib.suppress(OutOfTime):
            if self._can_compare(deadline):
                best = trained and self._measured(trained, deadline)
                try:
                    self._measure_baselines(deadline)
                finally:
                    suffices = operator.gt if is_provisional else operator.ge
                    if not (best and suffices(best.mean, self.baseline.mean)):
                        best = self.baseline
                if greedy := self._greedy:
                    mean = self._comparison.mean(best.policy, deadline, _GREEDY_ROUNDS)
                    best = greedy if greedy.mean > mean else best
        return best or self.baseline

    def _can_compare(self, deadline: Deadline) -> bool:
        return self._comparison.seconds_a_policy < deadline.seconds_left

    def _measure_baselines(self, deadline: Deadline) -> None:
        """Each once. Any that time runs out on is tried again with the next selection."""
        while self._untried:
            candidate = self._measured(self._untried[0](deadline), deadline)
            if candidate.mean > self.baseline.mean:
                self.baseline = candidate
            del self._untried[0]

    def _noop(self, deadline: Deadline) -> BasePolicy:
        return BasePolicy(NoopPolicy(self.simulator), "noop")

    def _random(self, deadline: Deadline) -> BasePolicy:
        policy = RandomPolicy(self.simulator.legal_actions, self._comparison.rng)
        return BasePolicy(policy, "random")

    def _constant(self, deadline: Deadline) -> BasePolicy:
        trials = min(self._comparison.rounds, _MOST_TRIALS)
        scores = best_constant_action(self.simulator, trials, self._comparison.rng, deadline)
        return BasePolicy(ConstantPolicy(self.simulator.useful_actions, scores), "constant")

    def _measured(self, candidate: BasePolicy, deadline: Deadline) -> BasePolicy:
        mean = self._comparison.mean(candidate.policy, deadline)
        return dataclasses.replace(candidate, mean=mean)
