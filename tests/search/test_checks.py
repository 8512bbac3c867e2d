"""Whatever its leaf values say, the search does not fall below its policy."""

import numpy as np
import pytest

from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.refereed import policy_actor, refereed_rewards
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.policies.files import load_policy
from ippc_ospi.search.assembly import Session, assemble
from ippc_ospi.search.audit import Gains
from ippc_ospi.search.leaves import ZeroLeaf
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator import build_simulator
from tests.helpers import CASES, made_up, rng, simulator_for, tree_of

DEBTS = """debt : { state-fluent, int, default = 0 };
    loan : { action-fluent, bool, default = false };"""
TRUSTED = {1: (0.0, 0.0)}  # horizon errors that vouch for the leaf values


def debts(noise="0", worth=-1):
    """Each loan is `worth` so much on every later step."""
    reward = f"{worth} * debt + {noise} * (1 + loan)"
    return build_simulator(made_up(DEBTS, "debt' = debt + loan;", reward, horizon=12))


def loves_debt(states, *_):
    return 50.0 * states[0]


loves_debt.bounds = (-np.inf, np.inf)


def search_on(simulator, leaf=loves_debt, session=None, **settings):
    settings = SearchSettings(samples=100, **settings)
    return assemble(
        simulator, NoopPolicy(simulator), leaf, settings, rng(), TRUSTED, session=session
    )


def gain_of(online, rounds=12):
    searched, alone = (
        refereed_rewards(tree_of(online).simulator, act, rounds, 0)
        for act in (online.decide_all, policy_actor(tree_of(online).policy))
    )
    return Estimate.of(searched - alone)


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("noise", ["0", "Normal(0, 1)"], ids=["deterministic", "random"])
@pytest.mark.parametrize("tree", [{}, {"horizon": 1}, {"choice": "top_k", "horizon": 2}], ids=str)
def test_wrong_leaf_values_do_harm_only_with_the_check_off(noise, tree, check):
    gain = gain_of(search_on(debts(noise), check=check, **tree), rounds=4)
    assert gain.mean > -1 if check else gain.mean < -50


@pytest.mark.parametrize("noise", ["0", "Normal(0, 1)"], ids=["deterministic", "random"])
def test_the_check_lets_real_gains_through(noise):
    assert gain_of(search_on(debts(noise, worth=1))).mean == pytest.approx(66, abs=4)


def test_a_search_that_is_misled_looks_further_ahead():
    online = search_on(debts("Normal(0, 1)"))
    assert tree_of(online).limits.horizon == 1
    gain_of(online)
    online.begin_round()
    assert tree_of(online).limits.horizon == 12


def test_a_trusted_search_that_turns_harmful_is_stopped_by_its_audits():
    fluents = DEBTS + "rate : { state-fluent, real, default = 1.0 };"
    cpfs = "debt' = debt + loan; rate' = rate;"
    simulator = build_simulator(made_up(fluents, cpfs, "rate * debt + Normal(0, 1)"))
    online = search_on(simulator, horizon=1, session=(session := Session()))

    def departures(rate, count):
        return [online.decide(np.array([[0.0], [rate]]), 5).chosen for _ in range(count)]

    assert all(departures(1, 12))
    assert session.audits[0].is_trusted
    assert sum(departures(-9, 100)) <= 16
    assert not any(departures(-9, 10))


@pytest.mark.parametrize("noise", ["0", "Normal(0, 1)"], ids=["deterministic", "random"])
def test_the_reported_gain_is_the_one_worked_out_by_hand(noise):
    online = search_on(debts(noise, worth=1), session=(session := Session()))
    gains = session.gains
    for seed in range(3):
        gains.rounds += 1
        refereed_rewards(tree_of(online).simulator, online.decide_all, 1, seed)
    for audit in session.audits:
        audit.settle(NEVER)
    found = gains.estimate(is_certain=True)  # every round offers the same loans
    assert found.mean == pytest.approx(sum(range(12)), abs=3 * found.error)
    assert found.error < 1


def test_a_plan_of_two_departures_is_kept_when_no_time_is_left_for_the_second():
    fluents = (
        "n : { state-fluent, int, default = 0 }; dig : { action-fluent, bool, default = false };"
    )
    simulator = build_simulator(made_up(fluents, "n' = n + dig;", "10 * (n == 2) - dig"))
    online = search_on(simulator, ZeroLeaf(), choice="top_k", horizon=3)
    assert online.decide(simulator.initial_state, 3).chosen
    assert online.decide(np.array([[1.0]]), 2, Deadline(at=0)).chosen


def test_the_policy_that_misled_the_search_is_not_made_worse():
    simulator = simulator_for("Acrobot_gym", 0)
    trained = load_policy(CASES / "misled_search" / "acrobot.safetensors", simulator)
    online = assemble(
        simulator, trained.policy, trained.value, SearchSettings(), rng(), trained.horizon_errors
    )
    assert gain_of(online, rounds=1).mean >= 0


def test_inner_actions_are_not_picked_in_hindsight():
    """Entering costs 0.3, and then either side of a fair coin may be called: it is worth -0.3."""
    fluents = """inside : { state-fluent, bool, default = false }; coin : { interm-fluent, bool };
        go(thing) : { action-fluent, bool, default = false };"""
    reward = "if (inside) then (go(@a) - go(@b)) * (2 * coin - 1) else -0.3 * inside'"
    problem = made_up(
        fluents, "coin = Bernoulli(0.5); inside' = go(@c);", reward,
        instance="max-nondef-actions = 1;", horizon=2,
    )  # fmt: skip
    simulator, tree = build_simulator(problem), {"max_discrepancies": 2, "max_discrepancy_depth": 1}
    settings = SearchSettings(horizon=2, proposals=(8,), samples=4000, leaf="zero", **tree)
    online = assemble(simulator, NoopPolicy(simulator), None, settings, rng())
    decision = online.decide(simulator.initial_state, 2)
    enter = [simulator.coding.describe(action) for action in decision.actions.T].index("go(c)")
    assert decision.lower[enter] == pytest.approx(-0.3, abs=0.2)


def test_rollouts_at_the_leaves_keep_the_common_random_numbers():
    fluents = (
        "n : { state-fluent, int, default = 0 }; go : { action-fluent, bool, default = false };"
    )
    simulator = build_simulator(made_up(fluents, "n' = n + go;", "n + Normal(0, 100)"))
    settings = SearchSettings(horizon=1, leaf="rollout", samples=100)
    online = assemble(simulator, NoopPolicy(simulator), None, settings, rng())
    decision = online.decide(simulator.initial_state, 5)
    assert decision.lower[1] - decision.lower[0] == pytest.approx(4)


@pytest.mark.parametrize(("choice", "horizon"), [("policy_rollout", 40), ("top_k", 3)])
def test_only_a_tree_that_branches_below_its_root_is_kept_short(choice, horizon):
    simulator, settings = simulator_for("SysAdmin_MDP_ippc2011", 1), SearchSettings(choice=choice)
    online = assemble(simulator, NoopPolicy(simulator), None, settings, rng())
    assert tree_of(online).limits.horizon == horizon


def test_a_new_policy_keeps_the_plan_that_was_found_around_the_old_one():
    simulator = debts(worth=1)
    gain_of(search_on(simulator, session=(session := Session())), rounds=1)
    later = search_on(simulator, max_discrepancies=0, session=session)
    assert gain_of(later, rounds=1).mean == 66


def test_with_a_clock_a_plateau_is_crossed():
    """Only six loans in a row pay, so no single departure gains anything."""
    simulator = build_simulator(
        made_up(DEBTS, "debt' = loan * (debt + 1);", "debt == 6", horizon=9)
    )
    online = assemble(simulator, NoopPolicy(simulator), None, SearchSettings(), rng())
    assert gain_of(online, rounds=1).mean == 0
    online.decide(simulator.initial_state, 9, NEVER.within(600))
    assert gain_of(online, rounds=1).mean == 1


@pytest.mark.parametrize("rounds", [1, 3, 10, 30])
def test_the_gains_interval_holds_the_truth_as_often_as_it_says_or_is_withheld(rounds):
    """Each of 10 steps offers a gain of 1 with a chance of 0.2, which an audit measures exactly."""
    random, intervals = rng(), []
    for _ in range(400):
        gains = Gains(rounds)
        for number, count in enumerate(random.binomial(10, 0.2, rounds), start=1):
            gains.add(number, Estimate(count, 0, 32), 1)
        intervals.append(gains.estimate())
    assert sum(abs(found.mean - 2) > found.ci95 for found in intervals) <= 0.07 * 400
    given = np.isfinite([found.ci95 for found in intervals]).mean()
    assert given == pytest.approx(float(rounds >= 10), abs=0.02)
