"""Leaf values for a policy that came without any."""

import functools

import numpy as np
import pytest

from ippc_ospi import Batched
from ippc_ospi.deadline import NEVER
from ippc_ospi.learning.context import prepare
from ippc_ospi.learning.policy_evaluation import PolicyEvaluation, evaluate_policy
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.policies.batched import BatchedPolicy
from ippc_ospi.policies.cache import cache_path, remember
from ippc_ospi.policies.files import load_policy
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.policies.values.greedy import Decisions
from ippc_ospi.policies.values.policy_value import PolicyValue
from ippc_ospi.search.assembly import assemble
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator import build_simulator
from tests.helpers import made_up, rng

# A unit costs 3 once, and pays 1 in each later step. Its noise has a mean of 0.
FARM = made_up(
    """held(thing) : { state-fluent, real, default = 0.0 };
    buy(thing) : { action-fluent, int, default = 0 };""",
    "held'(?t) = held(?t) + buy(?t) + Normal(0, 0.25);",
    "sum_{?t : thing} [held(?t) - 3 * buy(?t)]",
    "action-preconditions { forall_{?t : thing} [buy(?t) >= 0 ^ buy(?t) <= 40]; };",
    horizon=8,
)


@functools.cache
def fitted():
    simulator = build_simulator(FARM)
    policy = BatchedPolicy(simulator, Batched(lambda seen: np.ones((len(seen), 3))))
    context = prepare(simulator, LearningSettings(iterations=1), None, None, 1, rng(), NEVER)
    trainer = PolicyEvaluation(context, Decisions(simulator), policy)
    for update in range(70):
        trainer.update(update / 70, NEVER)
    return simulator, PolicyValue(policy, trainer.greedy)


def test_the_values_are_the_given_policys_and_not_the_best_ones():
    """Buying one of each earns 3 * (28 - 24). The optimum is 3 * 40 * (4 + 3 + 2 + 1)."""
    simulator, value = fitted()
    assert value(simulator.initial_state, np.array([8]))[0] == pytest.approx(12, abs=4)


def test_one_proposal_of_the_argmax_changes_every_fluent():
    simulator, value = fitted()
    search = assemble(simulator, value.policy, value, SearchSettings(samples=200), rng())
    search = search.inner.inner.arms[0].search  # the tree, without the plans
    assert search.decide(simulator.initial_state, 8).action.min() >= 16


def test_values_that_are_wrong_on_purpose_do_no_harm():
    """These are for a longer round, in which buying pays. With two steps to go it never does."""
    simulator, value = fitted()

    class Wrong(PolicyValue):
        def __call__(self, states, steps_to_go, *_):
            return 100 * states.sum(axis=0)

        def best_actions(self, state, steps_to_go):
            return value.best_actions(state, 8)

    policy, settings = NoopPolicy(simulator), SearchSettings(samples=200)
    search = assemble(simulator, policy, Wrong(policy, value.greedy), settings, rng(), {1: (0, 0)})
    for _ in range(5):
        assert not search.decide(simulator.initial_state, 2).action.any()


def test_they_are_cached_with_a_policy_that_was_there_without_them():
    simulator, value = fitted()
    policy, at = NoopPolicy(simulator), (simulator.initial_state, np.array([5]))
    own = PolicyValue(policy, value.greedy)
    remember(TrainedPolicy(policy, None), simulator)
    remember(TrainedPolicy(policy, own, horizon_errors={1: (0.5, 2.0)}), simulator)
    found = load_policy(cache_path(simulator), simulator)
    assert (found.value(*at), found.horizon_errors) == (own(*at), {1: (0.5, 2.0)})


def test_no_values_come_of_too_little_time():
    simulator, value = fitted()
    assert evaluate_policy(simulator, value.policy, rng(), NEVER.within(0.01)) is None
