"""Proposals that are refined by gradients."""

import numpy as np
import pytest

from ippc_ospi import Config, Planner
from ippc_ospi.simulator import build_simulator
from tests.helpers import made_up, rng

FLUENTS = """
    x(thing) : { state-fluent, real, default = 0.0 };
    push(thing) : { action-fluent, real, default = 0.0 };
    AIM(thing) : { non-fluent, real, default = 0.37 };
"""
BOUNDS = "action-preconditions { forall_{?t : thing} [push(?t) >= -1 ^ push(?t) <= 1]; };"


def aiming(domain=BOUNDS):
    cpfs = "x'(?t) = push(?t) + Normal(0, 0.0001);"
    reward = "-(sum_{?t : thing} [pow[x(?t) - AIM(?t), 2]])"
    return made_up(FLUENTS, cpfs, reward, domain, "non-fluents { AIM(b) = -0.62; AIM(c) = 0.11; };")


def test_the_search_finds_real_actions_that_no_perturbation_would():
    planner = Planner(aiming(), Config(search={"samples": 2000}), policy=lambda state: {}, seed=0)
    explanation = planner.explain({}, steps_to_go=2)
    assert explanation.considered[0].action == "no-op"  # the policy's action stays in the set
    assert list(planner.act({}, steps_to_go=2).values()) == pytest.approx(
        [0.37, -0.62, 0.11], abs=0.03
    )


@pytest.mark.parametrize("domain", [BOUNDS, ""])
def test_an_action_comes_back_from_its_scores(domain):
    simulator = build_simulator(aiming(domain))
    space, states = simulator.legal_actions, simulator.starts(20)
    actions = space.sample(states, rng()).actions
    again = space.propose(states, space.scores_of(states, actions), 1).actions
    assert np.allclose(again, actions, rtol=1e-4, atol=1e-6)
