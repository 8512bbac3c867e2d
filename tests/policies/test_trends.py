"""Inputs that count a fluent's groundings ahead."""

import numpy as np

from ippc_ospi.policies.baselines import RandomPolicy
from ippc_ospi.policies.files import load_policy, save_policy
from ippc_ospi.policies.networks.features import TIME_FEATURES
from ippc_ospi.policies.networks.trends import Trend, choose_trends, trend_nodes
from ippc_ospi.policies.rollouts import visited_states
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.compiler.program import Program
from tests.helpers import made_up, rng, simulator_for, trained_for

CROSSING = "CrossingTraffic_MDP_ippc2011", 5


def test_a_trend_says_whether_an_atom_leaves_fewer_or_more():
    fluents = """lit(thing) : { state-fluent, bool, default = false };
        light : { action-fluent, bool, default = false };"""
    simulator = build_simulator(made_up(fluents, "lit'(?t) = light;"))
    states = np.array([[0, 1, 1], [0, 0, 1], [0, 0, 1]], np.uint8)  # none, one and all are lit
    wanted = {
        Trend(0, -1, 1, -1, 0): [0, 1, 1],
        Trend(0, 1, 1, 0, 1): [1, 1, 0],
        Trend(0, 1, 2, 0, 1): [0, 0, 0],  # the no-op follows, and all go out again
    }
    program = Program(simulator.ground.graph, np.uint8, trend_nodes(simulator, list(wanted)))
    assert program(states)[0].tolist() == list(wanted.values())
    assert choose_trends(simulator, states) == list(wanted)[:2]


def test_a_policy_file_keeps_its_trends(tmp_path):
    simulator, trained = (
        simulator_for(*CROSSING),
        trained_for(*CROSSING, iterations=1, network="deep", exact=False),
    )
    save_policy(trained, simulator, tmp_path / "policy")
    states = visited_states(simulator, RandomPolicy(simulator.legal_actions, rng()), 400, rng())
    before = trained.policy.encoder(*states)
    trends = before[len(trained.policy.encoder.features.rows) : -TIME_FEATURES]
    assert trends.std(axis=1).any()
    assert (load_policy(tmp_path / "policy", simulator).policy.encoder(*states) == before).all()
