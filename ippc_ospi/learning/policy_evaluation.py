"""Values outside the race of trainers. Those of a given policy come from differential training
with that policy in place of the argmax."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.context import TrainingContext, prepare
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers.differential_training import DifferentialTraining
from ippc_ospi.policies import HorizonErrors, Policy
from ippc_ospi.policies.networks.torch_state import private_torch
from ippc_ospi.policies.values.greedy import Choice, Decisions, GreedyPolicy, GreedyValue
from ippc_ospi.policies.values.policy_value import PolicyValue
from ippc_ospi.search.calibration import measure_horizons
from ippc_ospi.simulator import Simulator

_FITTING_SHARE = 0.85  # of the time; the rest measures the values' errors
_FEWEST_UPDATES = 60  # it gives up as soon as it is clear that so many do not fit


class _Following(GreedyPolicy):
    """It plays the given policy. Twins also depart to the argmax, which the search will propose."""

    def __init__(self, value: PolicyValue) -> None:
        super().__init__(value.greedy.decisions, value.greedy.fit)
        self._value = value

    def choose(self, states: np.ndarray, steps_to_go: np.ndarray) -> Choice:
        greedy = self._value.greedy.choose(states, steps_to_go)
        actions, worth = self._value.play(states, steps_to_go)
        return Choice(np.ascontiguousarray(actions.T, float), worth, greedy.best, greedy.regions)


class PolicyEvaluation(DifferentialTraining):
    """Fits the values of a fixed policy."""

    def __init__(self, context: TrainingContext, decisions: Decisions, policy: Policy) -> None:
        super().__init__(context, decisions)
        self._policy = policy

    def _player(self, greedy: GreedyPolicy) -> GreedyPolicy:
        return _Following(PolicyValue(self._policy, greedy))


def evaluate_policy(
    simulator: Simulator, policy: Policy, rng: np.random.Generator, deadline: Deadline
) -> tuple[PolicyValue, HorizonErrors] | None:
    """Leaf values and their errors, or None if they cannot be had by then."""
    fitting = deadline.within(_FITTING_SHARE * deadline.seconds_left)
    if not (greedy := _fitted(partial(PolicyEvaluation, policy=policy), simulator, rng, fitting)):
        return None
    value, steps = PolicyValue(policy, greedy), int(deadline.seconds_left / 2 / simulator.step_cost)
    with np.errstate(over="ignore", invalid="ignore"):
        errors = measure_horizons(simulator, policy, value, steps, rng, deadline)
    return (value, errors) if errors else None


def fit_optimal_values(
    simulator: Simulator, rng: np.random.Generator, deadline: Deadline
) -> GreedyValue | None:
    """Those of their own greedy policy, or None if they cannot be had by then."""
    greedy = _fitted(DifferentialTraining, simulator, rng, deadline)
    return GreedyValue(greedy) if greedy else None


@np.errstate(over="ignore", invalid="ignore")
@private_torch()
def _fitted(
    kind: Callable[[TrainingContext, Decisions], DifferentialTraining], simulator: Simulator,
    rng: np.random.Generator, deadline: Deadline,
) -> GreedyPolicy | None:  # fmt: skip
    """Where nothing is random, one rollout is exact and needs no values."""
    if simulator.is_deterministic or simulator.hidden_rows or not simulator.ground.dynamics:
        return None
    with simulator.ground.graph.until(deadline):
        if not (decisions := DifferentialTraining.decisions_of(simulator)):
            return None
    context = prepare(simulator, LearningSettings(forecasts=0), None, None, 1, rng, deadline)
    trainer, updates = kind(context, decisions), 0
    start, seconds = time.perf_counter(), deadline.seconds_left
    while not deadline.has_passed():
        if (progress := (time.perf_counter() - start) / seconds) * _FEWEST_UPDATES > updates + 2:
            return None
        trainer.update(progress, deadline)
        updates += 1
    return trainer.greedy if updates else None
