"""The mean field against enumeration, and the plans that are made on it."""

import itertools

import numpy as np
import pytest

from benchmarks.problems import COUPLED
from ippc_ospi import load_problem
from ippc_ospi.deadline import NEVER
from ippc_ospi.learning.standings import Standings
from ippc_ospi.policies.files import load_policy
from ippc_ospi.policies.mean_field_planning import MeanFieldPlanning
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.gradients.mean_field import MeanField
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import DATA, made_up, rng, simulator_for


@pytest.mark.parametrize(
    ("rule", "chance"),
    [
        ("1 - 0.9 * pow[0.7, {}]", lambda n: 1 - 0.9 * 0.7**n),
        ("0.1 + 0.2 * {}", lambda n: 0.1 + 0.2 * n),
        ("1 / (2 + {})", lambda n: 1 / (2 + n)),
    ],
)
def test_a_gradient_is_the_difference_that_an_atom_makes_beside_the_others(rule, chance):
    count = "[sum_{?u : thing} ill(?u) ^ ~shut(?u)]"
    problem = made_up(
        """ill(thing) : { state-fluent, bool, default = true };
        shut(thing) : { action-fluent, bool, default = false };""",
        f"ill'(?t) = Bernoulli({rule.format(count)});",
        "-[sum_{?t : thing} ill(?t) + 0.25 * shut(?t)]",
    )
    simulator, plan = build_simulator(problem), rng().random((2, 3, 1))
    field = MeanField(simulator.ground, NEVER)
    found = field.gradients(simulator.initial_state, plan, np.ones((2, 1)))

    def reward(chances):
        cases = np.array([*itertools.product((0, 1), repeat=3)])
        weights = np.where(cases, chances, 1 - chances).prod(axis=1)
        return weights @ (-0.25 * cases.sum(axis=1) - 3 * chance(3 - cases.sum(axis=1)))

    own = np.eye(3, dtype=bool)
    expected = [reward(np.where(i, 1, plan[0].T)) - reward(np.where(i, 0, plan[0].T)) for i in own]
    assert found[:, :, 0] == pytest.approx(np.array([expected, [-0.25] * 3]))


def test_it_leads_the_baselines_on_a_contact_network_and_matches_the_specialist():
    simulator = build_simulator(load_problem(COUPLED / "outbreak"), prune=True)
    standings = Standings(simulator, 0, lambda: (0, 0))
    standings.complete(NEVER, lambda seconds: True)
    policy = standings.leader().trained.policy
    assert policy.kind == "mean-field"
    assert round_returns(simulator, policy, random_keys(rng(), 200)).mean() > -33


def test_its_last_step_pays_for_nothing_that_comes_after_the_round():
    simulator = simulator_for("SysAdmin_MDP_ippc2011", 1)
    down = np.zeros_like(simulator.starts(2))
    reboots = MeanFieldPlanning(simulator).propose(down, np.array([1, 10]), 1).actions
    assert reboots.sum(axis=0).tolist() == [0, 1]


def test_a_version_5_file_plays_near_the_optimum():
    simulator = simulator_for("SysAdmin_MDP_ippc2011", 1)
    policy = load_policy(DATA / "version5" / "mean-field.safetensors", simulator).policy
    assert round_returns(simulator, policy, random_keys(rng(), 256)).mean() > 335  # of 342.7
