"""Trainers that read the reward's ground graph: its goals, and its separate parts."""

import numpy as np

from ippc_ospi.learning.learner import learn
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers.plans.recombination import Recombination
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.policies.trajectories import open_loop, record_rounds
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.analysis.goals import goal_distances
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import made_up, rng, simulator_for


def test_backward_chaining_finds_the_atoms_that_lead_to_a_goal():
    fluents = """
        built(thing) : { state-fluent, bool, default = false };
        lit : { state-fluent, bool, default = false };
        tools : { state-fluent, bool, default = false };
        build(thing) : { action-fluent, bool, default = false };
        light : { action-fluent, bool, default = false };
        buy : { action-fluent, bool, default = false };
        rest : { action-fluent, bool, default = false };
    """
    cpfs = "built'(?t) = built(?t) | (build(?t) ^ tools); lit' = light; tools' = tools | buy;"
    problem = made_up(
        fluents,
        cpfs,
        "rest + 9 * (forall_{?t : thing, ?c : colour} [if (?c == @red) then lit else built(?t)])",
    )
    simulator = build_simulator(problem)
    names = [name.partition("=")[0].partition("_")[0] for name in simulator.coding.score_names]
    found = set(zip(names, goal_distances(simulator.ground).tolist(), strict=True))
    assert found == {("build", 1), ("light", 1), ("buy", 2), ("rest", 0)}


def test_a_goal_that_no_walk_finds_is_reached_better_than_naively():
    simulator = simulator_for("AcademicAdvising_ippc2018", 11)
    policy = learn(simulator, LearningSettings(iterations=30), 1, 0).policy
    # The instance's header gives -187.68 for taking only the required courses.
    assert round_returns(simulator, policy, random_keys(rng(), 500)).mean() > -150


def test_each_separate_part_is_taken_from_the_plan_that_does_best_there():
    fluents = "x(thing) : { state-fluent, real, default = 0.0 };"
    fluents += "go(thing) : { action-fluent, real, default = 0.0 };"
    bounds = "action-preconditions { forall_{?t : thing} [go(?t) >= -1 ^ go(?t) <= 1]; };"
    simulator = build_simulator(
        made_up(fluents, "x'(?t) = x(?t) + go(?t);", "-(sum_{?t : thing} [abs[x(?t) - 9]])", bounds)
    )
    plans = [
        np.tile(np.float32(row), (5, 1)) for row in 2 * np.eye(3) - 1
    ]  # each moves one forward
    played = record_rounds(simulator, open_loop(simulator, np.array(plans)), np.zeros(3, np.uint32))
    mixing = Recombination(simulator)
    assert (mixing.improved(plans[0], plans, mixing.totals(played)) == 1).all()
