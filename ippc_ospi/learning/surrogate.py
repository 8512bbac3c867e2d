"""A surrogate for a slow base policy: a quick network that imitates it, with leaf values.

A search around a Python function or a graph network spends nearly all its time in calling that.
"""

import timeit
from collections.abc import Iterator

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.estimates import Estimate, compare
from ippc_ospi.learning.context import TrainingContext, prepare
from ippc_ospi.learning.regression import ValueFitting, annealing
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.teachers.lookahead import LookaheadTeacher
from ippc_ospi.learning.trainers import dagger
from ippc_ospi.learning.trainers.imitation import GroundImitation
from ippc_ospi.learning.trainers.initialisation import initial_networks
from ippc_ospi.policies import Policy
from ippc_ospi.policies.networks.torch_state import private_torch
from ippc_ospi.policies.neural import NeuralPolicy, NeuralValue
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.search.calibration import measure_horizons
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys

_SLOW, _SPEED_UP = 8, 3  # at least: times a step of the simulator, and times the surrogate
_IMITATION_SHARE, _VALUES_SHARE = 0.55, 0.6  # each of the time that is left
_FEWEST_ROUNDS, _MOST_ROUNDS = 8, 128  # that compare the two
_FIRST_TIMED, _TIMED_STATES = 8, 128
_FEWEST_LABELS = 10_000


class _Evaluation(dagger.DAgger):
    hyper = dagger.Hyperparameters(candidates=2, epsilon=0.1)


def _can_imitate(simulator: Simulator, policy: Policy, seconds: float) -> bool:
    """Where nothing is random, the search's guarantee rests on the policy itself."""
    has_numbers = len(simulator.coding.numeric_rows) > 0
    if not simulator.ground.dynamics or simulator.hidden_rows or has_numbers:
        return False
    if simulator.is_deterministic or policy.is_random or policy.is_optimal:
        return False
    return _FEWEST_LABELS * _seconds_a_state(simulator, policy, _FIRST_TIMED) <= seconds


def _seconds_a_state(simulator: Simulator, policy: Policy, count: int = _TIMED_STATES) -> float:
    """On states that differ, since equal ones are computed once."""
    rng, horizon = np.random.default_rng(0), simulator.problem.horizon
    states = simulator.starts(count)
    for _ in range(min(horizon - 1, 8)):
        moves = simulator.useful_actions.sample(states, rng)
        if len(moves.owners) == count:
            states = simulator.step(states, moves.actions, random_keys(rng, count)).states
    steps_to_go = np.arange(count) % horizon + 1
    return (
        min(timeit.repeat(lambda: policy.propose(states, steps_to_go, 1), number=1, repeat=2))
        / count
    )


@np.errstate(over="ignore", invalid="ignore")
@private_torch()
def learn_surrogate(
    simulator: Simulator, policy: Policy, rng: np.random.Generator, deadline: Deadline
) -> TrainedPolicy | None:
    """None if it would save little, or earns significantly less and so would mislead a search."""
    if not _can_imitate(simulator, policy, deadline.seconds_left):
        return None
    if (a_state := _seconds_a_state(simulator, policy)) <= _SLOW * simulator.step_cost:
        return None
    settings, seconds = LearningSettings(network="deep"), deadline.seconds_left
    context = prepare(simulator, settings, None, None, seconds, rng, deadline)
    student, value = next(initial_networks(context))
    if a_state < _SPEED_UP * _seconds_a_state(simulator, student):
        return None
    if not _imitate(GroundImitation(context, student, value, policy), policy, a_state, deadline):
        return None
    _fit_values(context, student, value, _share(deadline, _VALUES_SHARE))
    steps = int(deadline.seconds_left / 2 / simulator.step_cost)
    errors = measure_horizons(simulator, student, value, steps, rng, deadline)
    return TrainedPolicy(student, value, horizon_errors=errors)


def _imitate(trainer: GroundImitation, policy: Policy, a_state: float, deadline: Deadline) -> bool:
    """Whether it has caught up. One rare mistake can cost a whole round, so it has two tries."""
    for _ in range(2):
        for progress in _until(end := _share(deadline, _IMITATION_SHARE)):
            trainer.update(progress, end)
        if _shortfall(trainer.context, trainer.policy, policy, a_state, deadline).sign <= 0:
            return True
    return False


def _shortfall(
    context: TrainingContext, student: Policy, policy: Policy, a_state: float, deadline: Deadline
) -> Estimate:
    """`a_state` is the seconds that the policy takes for one."""
    simulator, a_round = context.simulator, context.simulator.problem.horizon * a_state
    rounds = np.clip(deadline.seconds_left / 8 / a_round, _FEWEST_ROUNDS, _MOST_ROUNDS)
    keys = random_keys(context.rng, int(rounds))
    own, other = (round_returns(simulator, p, keys, deadline) for p in (policy, student))
    return compare(own, other)


def _fit_values(
    context: TrainingContext, policy: NeuralPolicy, value: NeuralValue, end: Deadline
) -> None:
    """By TD(λ), on the surrogate's own rounds."""
    rounds = _Evaluation(context, policy, LookaheadTeacher(context.simulator, policy, value, 1))
    fitting = ValueFitting(value, context.rng)
    for progress in _until(end):
        batch = rounds.collect(0.1, end)
        fitting.learn(batch.features, batch.value_targets, annealing(progress))


def _share(deadline: Deadline, share: float) -> Deadline:
    return deadline.within(share * deadline.seconds_left)


def _until(end: Deadline) -> Iterator[float]:
    """The share of the time that has passed."""
    seconds = end.seconds_left
    while not end.has_passed():
        yield 1 - end.seconds_left / seconds
