"""A learned policy joins the one that the user names."""

import numpy as np
import pytest

from ippc_ospi import Config, load_problem
from ippc_ospi.agent.base_policy import BasePolicy
from ippc_ospi.agent.config import Options
from ippc_ospi.agent.improvement import Improvement
from ippc_ospi.competition.local import run_session
from ippc_ospi.competition.presets import Terms
from ippc_ospi.deadline import NEVER
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.summary import summarise
from ippc_ospi.policies.baselines import ConstantPolicy, NoopPolicy
from ippc_ospi.policies.joined import Joined
from ippc_ospi.policies.rollouts import round_returns, visited_states
from ippc_ospi.search.audit import Gains, Lead
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import LIFE, TEXTBOOK, made_up, rng, simulator_for, trained_for

OPTIMUM = -704.33  # of inventory1


def order_five(state):
    return {"order___p1": min(5, 60 - state["stock___p1"])}


def session(problem, policy, rounds=10, seconds=120, **learning):
    options = Options(config=Config(learning=learning), own_policy=policy, seed=1, fresh=True)
    return run_session(problem, Terms(rounds=rounds, time_allowed=seconds), options)


def test_the_gain_is_over_the_users_policy_and_comes_in_every_round():
    result = session(load_problem(TEXTBOOK / "inventory1"), order_five)
    summary, player = summarise(result), result.player
    alone = round_returns(player.simulator, player.strategy.given.policy, random_keys(rng(), 3000))
    assert (summary["policy"]["source"], summary["policy"]["joined_by"]) == ("function", "learned")
    assert summary["gain"]["mean"] == pytest.approx(OPTIMUM - alone.mean(), rel=0.1)
    assert summary["mean"] == pytest.approx(OPTIMUM, rel=0.05)
    assert summary["regret_removed"] == pytest.approx(1, abs=0.1)
    assert summary["departures"] > summary["steps"] / 2


COUNTER = made_up(
    "x : { state-fluent, bool, default = false }; go : { action-fluent, bool, default = false };",
    "x' = Bernoulli(0.5);",
    "if (go == x) then 1 else 0",
    horizon=1,
)


def test_a_policy_that_is_no_better_does_not_join():
    summary = summarise(session(COUNTER, lambda state: {"go": state["x"]}, rounds=1))
    assert (summary["policy"]["joined_by"], summary["departures"]) == (None, 0)


def test_with_no_share_for_learning_the_search_is_around_the_users_policy_alone():
    result = session(COUNTER, lambda state: {"go": True}, rounds=1, share=0)
    assert (result.player.strategy.training, result.rewards) == (None, [1])


@pytest.mark.parametrize("count", [2, 3, 9])
def test_joined_proposals_hold_both_policies_once_and_only_grow(count):
    simulator, first = simulator_for(LIFE, 1), trained_for(LIFE, 1).policy
    states, left = visited_states(simulator, first, 50, rng())
    for second in (NoopPolicy(simulator), first):
        joined = Joined(first, second)

        def offered(policy, count):
            found = policy.propose(states, left, count)
            assert (np.diff(found.ranks) >= 0).all() and found.ranks.max() < count
            return [*zip(found.owners.tolist(), map(bytes, found.actions.T), strict=True)]

        own = offered(joined, count)
        assert own[:50] == offered(first, 1) and len(own) == len(set(own))
        assert set(offered(second, 1)) <= set(own) <= set(offered(joined, count + 1))


def test_the_error_of_a_lead_that_every_round_shares_does_not_average_out():
    found = Gains(rounds=4).estimate(leads=[Lead([1, 2, 3, 4], Estimate(10.0, 2.0, 100), 0.5)])
    assert (found.mean, found.error) == (5, 1)


def test_a_comparison_without_time_is_made_again_and_a_constant_policy_may_join():
    fluents = """on : { state-fluent, bool, default = false };
        go : { action-fluent, bool, default = false };"""
    simulator = build_simulator(made_up(fluents, "on' = Bernoulli(0.5);", reward="go + on"))
    given = BasePolicy(NoopPolicy(simulator), "file")
    learned = BasePolicy(
        ConstantPolicy(simulator.legal_actions, np.ones(1, np.float32)), "constant"
    )
    improvement = Improvement(simulator, given, rng())
    assert improvement.better(learned, NEVER.within(-1, grace=0)) is given
    assert improvement.is_undecided
    assert improvement.better(learned, NEVER) is learned
    assert not improvement.is_undecided
    improvement.follow(learned.policy, simulator.initial_state, 5, 1)
    assert len(improvement.leads(NEVER)) == 1
