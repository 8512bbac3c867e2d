import numpy as np
import pytest

from ippc_ospi.policies.baselines import RandomPolicy
from ippc_ospi.policies.rollouts import visited_states
from ippc_ospi.problem.catalog import catalog
from ippc_ospi.referee import Referee
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.actions.factored import FactoredActions
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import CLASSIC_DOMAINS, made_up, rng, simulator_for

DOMAINS_2018 = [name for name in catalog() if name.endswith("ippc2018")]
ACTIONS = """
    n : { state-fluent, int, default = 1 };
    pick(thing, thing, thing) : { action-fluent, bool, default = false };
    stay(thing) : { action-fluent, bool, default = true };
    paint(thing) : { action-fluent, colour, default = @green };
    count(thing) : { action-fluent, int, default = 0 };
    pour(thing) : { action-fluent, real, default = 0.0 };
"""
USES_ALL = """(sum_{?a : thing, ?b : thing, ?c : thing} pick(?a, ?b, ?c))
    + sum_{?t : thing} [stay(?t) + (paint(?t) == @red) + count(?t) + pour(?t)]"""
PICKED = "(sum_{?a : thing, ?b : thing, ?c : thing} pick(?a, ?b, ?c))"


def states_of(simulator, count=30):
    return visited_states(simulator, RandomPolicy(simulator.legal_actions, rng()), count, rng())[0]


def scores_for(simulator, states):
    return rng(1).normal(size=(simulator.coding.score_count, states.shape[1])).astype(np.float32)


def constrained(*preconditions, instance=""):
    section = f"action-preconditions {{ {'; '.join(preconditions)}; }};"
    return build_simulator(made_up(ACTIONS, "n' = 1 + mod[n, 3];", USES_ALL, section, instance))


def assert_every_state_gets_legal_proposals(simulator, count=5):
    states, referee = states_of(simulator, 12), Referee(simulator.problem)
    found = simulator.useful_actions.propose(states, scores_for(simulator, states), count)
    assert found.owners[found.ranks == 0].tolist() == list(range(12))
    for action, owner in zip(found.actions.T, found.owners, strict=True):
        assert referee.violation(states[:, owner], simulator.coding.to_vector(action)) is None
    assert len(
        {(o, a.tobytes()) for o, a in zip(found.owners, found.actions.T, strict=True)}
    ) == len(found.owners)


@pytest.mark.parametrize("domain", DOMAINS_2018)
def test_proposals_are_legal_and_distinct_in_large_spaces(domain):
    assert_every_state_gets_legal_proposals(simulator_for(domain, 14))


@pytest.mark.parametrize(
    "preconditions",
    [
        ["forall_{?a : thing} [(sum_{?b : thing, ?c : thing} pick(?a, ?b, ?c)) == 1]"],
        [f"{PICKED} == n"],
        [f"{PICKED} >= 20", "pick($a, $a, $a) => ~pick($b, $b, $b)"],
        [
            "forall_{?t : thing} [pick(?t, ?t, ?t) => ~stay(?t)]",
            "pick($a, $a, $a) | pick($b, $b, $b)",
        ],
        ["exists_{?t : thing} [paint(?t) == @blue]", "paint($a) ~= paint($b)"],
        [
            "forall_{?t : thing} [count(?t) >= 1 ^ count(?t) <= 5]",
            "(sum_{?t : thing} count(?t)) == 6 + n",
        ],
        ["forall_{?t : thing} [count(?t) > 100 ^ count(?t) < 1000 * n]"],
        ["forall_{?t : thing} [pour(?t) >= 0.5 * n ^ pour(?t) < 0.7 * n]"],
        ["forall_{?t : thing} [pour(?t) >= 0]", "(sum_{?t : thing} pour(?t)) <= n"],
        ["(pick($a, $b, $c) ^ stay($a)) | (pick($c, $b, $a) ^ n > 1 ^ stay($b))"],
        [f"mod[{PICKED}, 2] == 1"],
    ],
)
def test_each_kind_of_precondition_is_met_without_listing(preconditions):
    simulator = constrained(*preconditions)
    assert isinstance(simulator.useful_actions, FactoredActions)
    assert_every_state_gets_legal_proposals(simulator)


def test_max_nondef_actions_counts_every_kind_of_fluent():
    assert_every_state_gets_legal_proposals(
        constrained("n > 0", instance="max-nondef-actions = 2;")
    )


def test_a_needle_that_defeats_the_greedy_choice_is_found_by_local_search():
    cells = "forall_{?a : thing, ?b : thing, ?c : thing}"
    simulator = constrained(f"{cells} [mod[pick(?a, ?b, ?c) + stay(?a) + (?b == ?c) + n, 2] == 0]")
    action = simulator.legal_actions.rescue(simulator.initial_state)
    vector = simulator.coding.to_vector(action[:, 0])
    assert Referee(simulator.problem).violation(simulator.problem.initial_state, vector) is None


def test_an_impossible_state_gets_no_proposal():
    simulator = constrained(f"{PICKED} >= 26 + n")
    states = simulator.batch_of(np.array([1]), np.array([2]))
    assert set(
        simulator.legal_actions.propose(states, scores_for(simulator, states), 3).owners
    ) == {0}


@pytest.mark.parametrize(
    "words",
    [("Wildfire_MDP_ippc2014", 3), ("RedFinnedBlueEye_ippc2018", 14), ("MarsRover_ippc2023", 1)],
)
def test_asking_for_more_proposals_only_adds_to_them(words):
    simulator = simulator_for(*words)
    states = states_of(simulator)
    few, many = (
        simulator.useful_actions.propose(states, scores_for(simulator, states), n) for n in (4, 9)
    )
    assert len(many.owners) > len(few.owners)
    assert (many.actions[:, many.ranks < 4] == few.actions).all()


def test_old_style_constraints_limit_the_elevators():
    simulator = simulator_for("Elevators_MDP_ippc2011", 2)  # two elevators, four commands each
    assert len(simulator.legal_actions.available) == 5 * 5


@pytest.mark.parametrize("domain", CLASSIC_DOMAINS)
def test_an_idle_action_has_a_useful_twin_with_the_same_future_and_no_less_reward(domain):
    simulator = simulator_for(domain, 2)
    legal, useful, keys = simulator.legal_actions, simulator.useful_actions, random_keys(rng(), 12)

    least = simulator.ground.graph[simulator.ground.dynamics.reward].range.low

    def outcomes(space, state):
        actions = columns(space.actions, np.flatnonzero(space.mask(state)))
        count = actions.shape[1]
        step = simulator.step(
            state.repeat(12 * count, 1), actions.repeat(12, 1), np.tile(keys, count)
        )
        futures = step.states.T.reshape(count, -1)
        return list(
            zip(map(bytes, futures), step.rewards.reshape(count, 12).sum(axis=1), strict=True)
        )

    for state in states_of(simulator, 20).T:
        kept = outcomes(useful, state[:, None])
        for future, reward in outcomes(legal, state[:, None]):
            is_idling = future == np.tile(state, (12, 1)).tobytes() and reward == 12 * least
            assert is_idling or any(
                future == other and better >= reward - 1e-9 for other, better in kept
            )


def test_moves_from_elsewhere_are_idle():
    simulator = simulator_for("TriangleTireworld_MDP_ippc2014", 10)
    assert simulator.useful_actions.mask(simulator.initial_state).sum() == 2  # two roads


@pytest.mark.parametrize(
    ("moving", "reward", "offered"),
    [
        ("there | go", "there - 1", [[1], [0]]),  # waiting loses a step, until it is all there is
        ("there | go", "there - 1 - go", [[0, 1], [0]]),  # going may cost more than it gains
        ("there | go | Bernoulli(0.1)", "there - 1", [[0, 1], [0]]),  # waiting may get there
        ("go", "there + 1", [[0, 1], [0, 1]]),  # an ending would earn less than any step
    ],
)
def test_waiting_is_dropped_only_where_it_is_the_worst_that_a_step_can_be(moving, reward, offered):
    fluents = """there : { state-fluent, bool, default = false };
        go : { action-fluent, bool, default = false };"""
    simulator = build_simulator(made_up(fluents, f"there' = {moving};", reward))
    space, states = simulator.useful_actions, simulator.batch_of(np.array([0]), np.array([1]))
    assert [space.actions[0, mask > 0].tolist() for mask in space.mask(states).T] == offered
