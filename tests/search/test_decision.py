import numpy as np
import pytest

from ippc_ospi import InputError
from ippc_ospi.deadline import NEVER
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.refereed import policy_actor, refereed_rewards
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.search.assembly import assemble
from ippc_ospi.search.calibration import best_horizon, measure_horizons
from ippc_ospi.search.decision import Decision, PairedRace
from ippc_ospi.search.leaves import ZeroLeaf
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator import build_simulator
from tests.helpers import CASES, LIFE, made_up, rng, simulator_for, trained_for, tree_of

BETS = """won : { state-fluent, bool, default = false };
    bet(thing) : { action-fluent, bool, default = false };"""


def departures(edge, **settings):
    """How often search leaves the no-op for one of three noisy bets that each gain `edge`."""
    reward = f"sum_{{?t : thing}} [bet(?t) * Normal({edge}, 1)]"
    simulator = build_simulator(
        made_up(BETS, "won' = won;", reward, instance="max-nondef-actions = 1;", horizon=1)
    )
    online = assemble(
        simulator,
        NoopPolicy(simulator),
        None,
        SearchSettings(horizon=1, **settings),
        rng(),
    )
    return np.mean([online.decide(simulator.initial_state, 1).chosen > 0 for _ in range(100)])


def test_the_plain_rule_falls_for_noise_and_the_paired_rule_does_not():
    assert departures(-0.2, preset="paper", max_discrepancies=1, max_discrepancy_depth=0) > 0.6
    assert departures(-0.2, samples=600) < 0.03


def test_the_paired_rule_takes_a_real_gain():
    assert departures(0.4, samples=600) > 0.95


def test_a_race_ends_if_its_deadline_passed_just_before_it_began():
    problem = made_up(BETS, "won' = Bernoulli(0.5);", "sum_{?t : thing} [bet(?t)]", horizon=1)
    simulator, settings = build_simulator(problem), SearchSettings(horizon=1)
    search = tree_of(assemble(simulator, NoopPolicy(simulator), None, settings, rng())).fsss
    roots = search.choose(simulator.initial_state, np.array([1]), 0, np.zeros(1, int))
    race = PairedRace(1.0, is_deterministic=False)
    decision = race(search, simulator.initial_state, 1, roots, rng(), NEVER.within(-1))
    assert (decision.chosen, decision.transitions) == (0, 2 * len(roots.owners))


def test_search_improves_a_poor_policy_on_the_referee():
    simulator = simulator_for(LIFE, 1)
    policy = NoopPolicy(simulator)
    online = assemble(
        simulator, policy, None, SearchSettings(horizon=3, leaf="zero", samples=200), rng()
    )
    searched, alone = (
        refereed_rewards(simulator, act, 6, 0) for act in (online.decide_all, policy_actor(policy))
    )
    assert Estimate.of(searched - alone).sign == 1


def test_calibration_asks_for_a_tree_that_reaches_a_delayed_reward():
    fluents = (
        "age : { state-fluent, int, default = 0 }; sow : { action-fluent, bool, default = false };"
    )
    simulator = build_simulator(
        made_up(
            fluents, "age' = if (age > 0) then age + 1 else sow;", "10 * (age == 5)", horizon=32
        )
    )
    errors = measure_horizons(simulator, NoopPolicy(simulator), ZeroLeaf(), 200_000, rng())
    assert errors[4][0] > 50
    assert best_horizon(errors, 100_000) == 8


def test_search_does_not_trust_leaf_values_that_would_mislead_it():
    simulator = simulator_for("greenhouse")
    policy = trained_for("greenhouse", iterations=30, network="deep").policy
    errors = measure_horizons(simulator, policy, ZeroLeaf(), 200_000, rng())
    rewards = [
        refereed_rewards(
            simulator,
            assemble(
                simulator, policy, ZeroLeaf(), SearchSettings(samples=100, check=False), rng(), e
            ).decide_all,
            8,
            0,
        )
        for e in (errors, {1: (0, 0)})
    ]
    assert rewards[1].mean() < 5  # one step ahead, watering only costs
    assert rewards[0].mean() > 25


def test_an_unsafe_configuration_is_refused_unless_the_user_opts_in():
    unsafe = {"horizon": 3, "max_discrepancy_depth": 1, "proposals": [1, 4]}
    with pytest.raises(InputError, match=r"not monotonic.*allow_unsafe"):
        SearchSettings.checked(unsafe, "a test")
    assert SearchSettings.checked(unsafe | {"allow_unsafe": True}, "a test").proposals == (1, 4)


def test_calibration_bounds_its_batches_however_long_it_may_take():
    simulator, batches = simulator_for(CASES / "guarded_division"), []

    def leaf(states, *_):
        batches.append(states.shape[1])
        return np.zeros(states.shape[1])

    leaf.bounds = (-np.inf, np.inf)
    assert measure_horizons(simulator, NoopPolicy(simulator), leaf, 10**8, rng())
    assert max(batches) < 50_000


@pytest.mark.parametrize(
    ("chosen", "errors", "headroom"),
    [(0, [0, 0.5, 0.1], 0.2 + 1.96 * 0.5), (1, [0, 0, 0], 0), (0, [0, np.inf, 0.1], np.inf)],
)
def test_the_gain_that_samples_rule_out_is_the_highest_upper_limit(chosen, errors, headroom):
    """Two rivals share the 5%, so each has the two-sided factor."""
    values, trees = np.array([1.0, 1.2, 0.0]), np.full(3, 100)
    decision = Decision(np.eye(3), chosen, "", values, values, np.array(errors), trees, 0)
    assert decision.headroom == pytest.approx(headroom, abs=1e-3)


def test_an_action_that_was_not_searched_rules_nothing_out_unless_it_is_settled():
    assert Decision.unsearched(np.eye(1), "no time").headroom == np.inf
    assert Decision.settled(np.eye(1), "no other").headroom == 0
