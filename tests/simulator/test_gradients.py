"""The step run backwards, against finite differences of the step run forwards."""

import copy

import numpy as np
import pytest

from ippc_ospi.policies.trajectories import open_loop, record, score_gradients
from ippc_ospi.simulator import build_simulator
from tests.helpers import made_up, rng, simulator_for

FLUENTS = "x : { state-fluent, real, default = 0.4 }; u : { action-fluent, real, default = 0.0 };"
BOUNDED = "action-preconditions { u >= 0.1; u <= 0.5; };"


def played(simulator, plans):
    steps, _, count = plans.shape
    act, keys = open_loop(simulator, np.moveaxis(plans, 2, 0)), np.zeros(count, np.uint32)
    return record(simulator, act, simulator.starts(count), np.full(count, steps), keys, steps)


def gradients_of(simulator, plan):
    simulator = copy.copy(simulator)
    simulator.problem = copy.copy(simulator.problem)
    simulator.problem.discount = 0.9
    return score_gradients(simulator, played(simulator, plan[:, :, None]))[:, :, 0]


def assert_gradients_are_right(simulator, spread=0.5):
    plan = rng().uniform(-spread, spread, (4, simulator.coding.score_count))
    changes = 2.0**-12 * np.eye(plan.size).reshape(*plan.shape, -1)
    above, below = (played(simulator, plan[:, :, None] + s * changes).totals(0.9) for s in (1, -1))
    measured = (above - below).reshape(plan.shape) * 2**11 / 0.9 ** np.arange(4)[:, None]
    assert measured.any()
    assert gradients_of(simulator, plan) == pytest.approx(measured, rel=0.01, abs=1e-6)


@pytest.mark.parametrize(
    "expression",
    [
        *(f"{f}[x * u]" for f in ["sin", "cos", "tan", "asin", "acos", "atan", "exp", "sqrt"]),
        *(f"{f}[x - u]" for f in ["sinh", "cosh", "tanh", "abs"]),
        *(f"{f}[x + 0.3, 3 * u]" for f in ["pow", "min", "max", "hypot", "fmod"]),
        "ln[2 + u] / (1 + x)",
        "if (u > 0.3) then x * u else x - u",
        "if (x > 9) then sqrt[9 - 9 * u - 99] / (x - x * 1) else x + u",
        "Normal(x, u)",
    ],
)
def test_an_expression_has_the_right_gradient(expression):
    assert_gradients_are_right(
        build_simulator(made_up(FLUENTS, f"x' = {expression};", "x' + x", BOUNDED))
    )


@pytest.mark.parametrize("bounds", ["u >= -x; u <= 2 * x;", "u >= -9;", "x > -99;"])
def test_gradients_pass_through_bounds_that_follow_the_state_or_are_missing(bounds):
    limits = f"action-preconditions {{ {bounds} }};"
    problem = made_up(FLUENTS, "x' = x + u / 9;", "-x' * x' - u", limits)
    assert_gradients_are_right(build_simulator(problem), spread=0.2)


@pytest.mark.parametrize("domain", ["HVAC_ippc2023", "UAV_ippc2023"])
def test_a_competition_domain_has_the_right_gradients(domain):
    assert_gradients_are_right(simulator_for(domain, 1), spread=0.05)


@pytest.mark.parametrize(("reward", "gradient"), [("-x'", -0.2), ("x'", 0)])
def test_an_action_that_is_cut_off_keeps_only_the_gradient_that_frees_it(reward, gradient):
    simulator = build_simulator(made_up(FLUENTS, "x' = min[u, 0.2];", reward, BOUNDED))
    assert gradients_of(simulator, np.ones((1, 1)) / 2)[0, 0] == pytest.approx(gradient)


@pytest.mark.parametrize(("cpf", "reward"), [("(u > 0.3)", "x"), ("x + u", "x > 1")])
def test_a_comparison_on_every_way_to_the_reward_leaves_no_gradients(cpf, reward):
    assert build_simulator(made_up(FLUENTS, f"x' = {cpf};", reward, BOUNDED)).gradients is None
