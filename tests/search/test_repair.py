"""The search repairs a poor policy: distant values, many fluents at once, and many steps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ippc_ospi import Batched, Config, Planner
from ippc_ospi.choice import (
    LDCF,
    LimitedDiscrepancy,
    NonStationary,
    check_sequence,
    satisfying_paths,
)
from ippc_ospi.deadline import NEVER
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.referee import Referee
from ippc_ospi.search.assembly import Session, assemble
from ippc_ospi.search.covering import CoveringProposals
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator import build_simulator
from tests.helpers import TEXTBOOK, made_up, rng, simulator_for

COIN = "coin : { state-fluent, bool, default = false };"
AMOUNTS = COIN + "put(thing) : { action-fluent, int, default = 0 };"


def amounts(low, high, reward="0", instance="", domain=""):
    bounds = f"forall_{{?t : thing}} [put(?t) >= {low} ^ put(?t) <= {high}];"
    domain = f"action-preconditions {{ {bounds} {domain} }};"
    return made_up(AMOUNTS, "coin' = Bernoulli(0.5);", reward, domain, instance)


def mean_reward(planner, rounds):
    problem, totals = planner.problem, np.zeros(rounds)
    referee = Referee(problem, 0)
    for number in range(rounds):
        state = problem.initial_state
        for left in range(problem.horizon, 0, -1):
            action = problem.actions.from_dict(planner.act(problem.states.to_dict(state), left))
            assert referee.violation(state, action) is None
            state, _, reward, _ = referee.step(state, action)
            totals[number] += reward
    return totals


@settings(max_examples=8)
@given(st.integers(-40, 0), st.integers(1, 300), st.booleans(), st.integers(0, 2**16))
def test_proposals_only_grow_and_reach_every_legal_value(low, high, is_limited, seed):
    problem = amounts(low, high, instance="max-nondef-actions = 1;" * is_limited)
    simulator = build_simulator(problem)
    covering, state = CoveringProposals(simulator, NoopPolicy(simulator)), simulator.initial_state
    own = simulator.legal_actions.sample(state, rng(seed)).actions
    everything = covering.around(state, own, 2000)
    assert not simulator.violations(state.repeat(everything.shape[1], 1), everything).any()
    for values in np.hstack([own, everything]):
        assert set(values) == set(range(low, high + 1))
    for count in (0, 1, 7, 50):
        assert (covering.around(state, own, count) == everything[:, :count]).all()


@settings(max_examples=5)
@given(st.lists(st.integers(0, 5), min_size=2, max_size=2))
def test_a_choice_function_over_them_is_consistent_and_monotonic_unless_it_widens(counts):
    simulator = build_simulator(amounts(0, 90))
    covering, own = CoveringProposals(simulator, NoopPolicy(simulator)), simulator.coding.noop()

    class Coins:
        def successors(self, state, action):
            return [0, 1]

    def proposal(state, depth):
        return [*map(tuple, covering.around(np.array([[float(state)]]), own, counts[depth]).T)]

    choose = LDCF(lambda state: (0, 0, 0), LimitedDiscrepancy(2, 2, 1), proposal)
    paths = [*satisfying_paths(choose, Coins(), [0, 1])]
    fault = check_sequence(NonStationary([choose]), choose.policy, paths)
    assert (fault is None) == (counts[0] >= counts[1])


def test_a_value_far_from_the_policys_is_found_in_every_fluent_at_once():
    """Each has a fixed cost, and its gain would drown in the noise of the others."""
    term = "(put(?t) > 0) * (Normal(-3, 4) + 5 * (abs[put(?t) - 170] < 12))"
    problem = amounts(0, 200, f"sum_{{?t : thing}} [{term}]")
    explanation = Planner(problem, policy=lambda state: {}, seed=0).explain({}, steps_to_go=1)
    assert [change.fluent for change in explanation.changes] == ["put(a)", "put(b)", "put(c)"]
    for change in explanation.changes:
        assert (change.policy, change.chosen) == (0, pytest.approx(170, abs=11))
        assert change.gain == pytest.approx(2, abs=4 * change.error)
    assert "put(b)          0" in str(explanation)


@pytest.mark.parametrize(
    ("instance", "domain"),
    [("max-nondef-actions = 2;", ""), ("", "(sum_{?t : thing} [put(?t)]) <= 100;")],
)
def test_departures_keep_within_a_shared_limit(instance, domain):
    problem = amounts(0, 50, "coin + (sum_{?t : thing} [put(?t)])", instance, domain)
    rewards = mean_reward(Planner(problem, policy=lambda state: {}, seed=0), rounds=1)
    assert rewards[0] > 440  # the optimum is 502


@pytest.mark.parametrize("bound", [1, 1000, None])
def test_reals_go_most_of_the_way_in_one_decision_whatever_their_bounds(bound):
    fluents = COIN + "u(thing) : { action-fluent, real, default = 0.0 };"
    reward = "coin - pow[u(@a) - 0.7, 2] - pow[u(@b) + u(@a), 2] - pow[u(@c) - 0.3, 2]"
    bounds = (
        f"action-preconditions {{ forall_{{?t : thing}} [u(?t) >= -{bound} ^ u(?t) <= {bound}]; }};"
    )
    problem = made_up(fluents, "coin' = Bernoulli(0.5);", reward, bounds if bound else "")
    action = Planner(problem, policy=lambda state: {}, seed=0).act({}, steps_to_go=1)
    assert [*action.values()] == pytest.approx([0.7, -0.7, 0.3], abs=0.1)


def test_a_gain_that_takes_three_departures_in_a_row_is_found():
    fluents = (
        COIN
        + """n : { state-fluent, int, default = 0 };
        dig : { action-fluent, bool, default = false };"""
    )
    cpfs = "coin' = Bernoulli(0.5); n' = dig * (n + 1);"
    problem = made_up(fluents, cpfs, "10 * (n == 3) - dig * (1 + coin / 10)", horizon=4)
    one_step = Config(search={"horizon": 4})
    rewards = [
        mean_reward(Planner(problem, config, policy=lambda state: {}, seed=0), rounds=1)[0]
        for config in (one_step, Config())
    ]
    assert rewards == pytest.approx([0, 6.9], abs=0.2)


def test_a_constant_order_is_repaired_to_near_the_optimum():
    """Alone it earns -2,510, and the optimum is -704."""
    always_five = Batched(lambda seen: np.full((len(seen), 1), 5))
    planner = Planner(simulator_for(TEXTBOOK / "inventory1").problem, policy=always_five, seed=0)
    assert mean_reward(planner, rounds=3).mean() > -1200


def test_a_policy_that_is_illegal_only_where_the_search_tries_it_is_still_improved():
    """An order of 5 does not fit on a shelf that a rival has filled."""
    problem = simulator_for(TEXTBOOK / "inventory1").problem
    action = Planner(problem, policy=lambda state: {"order___p1": 5}, seed=0).act({})
    assert action["order___p1"] > 10


def test_the_search_is_chosen_in_simulation_and_no_scored_round_is_a_trial():
    """Sowing pays five steps later, which a plan of two steps cannot see."""
    fluents = (
        COIN
        + """age : { state-fluent, int, default = 0 };
        sow : { action-fluent, bool, default = false };"""
    )
    cpfs = "coin' = Bernoulli(0.5); age' = sow * (age + 1);"
    simulator = build_simulator(made_up(fluents, cpfs, "9 * (age >= 5) - sow", horizon=12))
    session, settings = Session(), SearchSettings(samples=100)
    search = assemble(simulator, NoopPolicy(simulator), None, settings, rng(), session=session)
    search.rehearse(NEVER)
    session.gains.rounds = 1
    assert not session.gains.by_round().any()
    totals = np.zeros(6)
    for number in range(len(totals)):
        state = simulator.initial_state
        for left in range(12, 0, -1):
            action = search.decide(state, left, NEVER).action[:, None]
            step = simulator.step(state, action, np.array([number], np.uint32))
            state, totals[number] = step.states, totals[number] + step.rewards[0]
    assert totals.min() > 0.75 * (7 * 9 - 11)
