"""The cut and the polytope, against the simulator on generated problems."""

import itertools

import numpy as np
import pytest

from benchmarks.problems import COUPLED
from ippc_ospi import load_problem
from ippc_ospi.policies.values.greedy import Decisions
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import TEXTBOOK, made_up, rng, simulator_for

DRAWS = ["Poisson(1.5)", "Bernoulli(0.4)", "Normal(0, 1)", "Poisson(1 + y)", "Bernoulli(u / 3)"]
KNOWN = ["x + u", "x - v", "min[x + u, 2]", "y * v", "u + v", "max[x, y]", "(u > 0)", "y"]
FORMS = ["{k} - {d}", "max[{k} - {d}, 0]", "if ({d} > 0.5) then {k} else {j}", "{d} * ({k}) + {j}"]


def generated(seed):
    own = rng(seed)

    def expression():
        k, j = own.choice(KNOWN, 2)
        return own.choice(FORMS).format(k=k, j=j, d=own.choice(DRAWS))

    return made_up(
        """x : { state-fluent, real, default = 0.0 }; y : { state-fluent, real, default = 0.0 };
        u : { action-fluent, int, default = 0 }; v : { action-fluent, int, default = 0 };""",
        f"x' = {expression()}; y' = abs[{expression()}];",
        f"3 * ({own.choice(KNOWN)}) - u + [{expression()}] - abs[x']",
        "action-preconditions { u >= 0; u <= 3; v >= 0; v <= 3; };",
    )


def test_pairs_with_one_post_decision_state_have_one_future():
    grid, merged = np.array([*itertools.product(range(4), repeat=4)]).T, 0
    for seed in range(25):
        simulator = build_simulator(generated(seed))
        states, actions = np.vsplit(np.ascontiguousarray(grid, simulator.dtype), 2)
        actions = actions[simulator.coding.layout_rows]
        inputs, known = Decisions(simulator).after(states, actions, np.ones(256, int))
        _, firsts, groups = np.unique(inputs, axis=0, return_index=True, return_inverse=True)
        merged += 256 - len(firsts)
        keys, same = random_keys(rng(seed), 1000).repeat(256), firsts[groups.ravel()]
        step = simulator.step(np.tile(states, 1000), np.tile(actions, 1000), keys)
        successors = step.states.reshape(2, 1000, 256)
        assert np.allclose(successors, successors[:, :, same], rtol=0, atol=1e-9), seed
        unknown = step.rewards.reshape(1000, 256) - known  # only its mean matters to a decision
        apart = unknown - unknown[:, same]
        assert (abs(apart.mean(axis=0)) <= 4 * apart.std(axis=0) / 1000**0.5 + 1e-9).all(), seed
    assert merged > 25 * 100


def test_an_order_enters_only_by_the_stock_that_it_leads_to():
    simulator = simulator_for(TEXTBOOK / "inventory1")
    states, orders = np.array([[[2, 7, 2]], [[8, 3, 9]]], simulator.dtype)
    one, same, other = Decisions(simulator).after(states, orders, np.ones(3, int))[0].tolist()
    assert one == same != other


@pytest.mark.parametrize(
    ("kind", "rule"),
    [
        ("real", "[sum_{?t : thing} u(?t)] == 8 + x"),
        ("real", "[sum_{?t : thing} u(?t)] >= 0.999; [sum_{?t : thing} u(?t)] <= 1.001"),
        ("real", "u(a) - 2 * u(b) == x; u(b) + u(c) <= 5; u(a) >= 1"),
        ("int", "[sum_{?t : thing} u(?t)] == 40 + x"),
        ("int", "u(a) + u(b) <= 30; u(b) + 2 * u(c) <= 30; u(a) + u(c) >= 20"),
    ],
)
def test_random_actions_meet_equalities_and_bands_and_spread_over_them(kind, rule):
    problem = made_up(
        f"""x : {{ state-fluent, int, default = 0 }};
        u(thing) : {{ action-fluent, {kind}, default = 0 }};""",
        "x' = x + 1;",
        "u(a) - u(b) + u(c)",
        f"action-preconditions {{ forall_{{?t : thing}} [u(?t) >= 0]; {rule}; }};",
    )
    simulator = build_simulator(problem)
    states = np.arange(200, dtype=simulator.dtype)[None] % 4
    moves = simulator.legal_actions.sample(states, rng())
    assert moves.owners.tolist() == [*range(200)]
    assert not simulator.violations(states, moves.actions).any()
    assert all(len(set(row)) > 10 for row in moves.actions.tolist())


def test_a_sale_whose_odds_a_price_sets_enters_by_its_mean():
    simulator = build_simulator(load_problem(COUPLED / "fare_classes"))
    prices, shares = np.array([20.0, 30, 40, 50, 60]), np.array([0.35, 0.25, 0.2, 0.13, 0.07])
    sales = shares * np.exp(-prices / (10, 18, 30, 45, 80))
    inputs, known = Decisions(simulator).after(simulator.initial_state, prices[:, None], [1])
    assert known[0] == pytest.approx(prices @ sales, rel=0.01)
    assert sorted(inputs[0, :-1]) == pytest.approx([-sales.sum(), 25 - sales.sum()], rel=0.01)
