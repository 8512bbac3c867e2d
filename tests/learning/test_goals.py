"""Distances to goals, against plans that are worked out by hand."""

import numpy as np
import pytest

from benchmarks.problems import GOALS, generated
from benchmarks.problems.goals import answers
from ippc_ospi.belief import planning_simulator
from ippc_ospi.deadline import NEVER
from ippc_ospi.learning import portfolio
from ippc_ospi.learning.context import _has_far_goal
from ippc_ospi.learning.learner import learn
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.policies.files import load_policy, save_policy
from ippc_ospi.policies.goal_directed import Attitude, GoalDirectedPolicy
from ippc_ospi.policies.networks.helpful_atoms import HelpfulAtoms
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import LIFE, TEXTBOOK, made_up, rng, simulator_for


def mean_return(simulator, policy, rounds=64):
    return round_returns(simulator, policy, random_keys(rng(9), rounds)).mean()


def learned(monkeypatch, trainer, simulator, iterations):
    monkeypatch.setattr(portfolio, "TRAINERS", {trainer: portfolio.TRAINERS[trainer]})
    return learn(simulator, LearningSettings(iterations=iterations, exact=False), 1, 0)


def ladder():
    return planning_simulator(
        made_up(
            "on(thing) : { state-fluent, bool, default = false };"
            "BELOW(thing, thing) : { non-fluent, bool, default = false };"
            "climb(thing) : { action-fluent, bool, default = false };",
            "on'(?t) = on(?t) | (climb(?t) ^ [forall_{?u : thing} (BELOW(?u, ?t) => on(?u))]);",
            "forall_{?t : thing} on(?t)",
            instance="non-fluents { BELOW(c, a); BELOW(a, b); }; max-nondef-actions = 1;",
        )
    )


def test_the_helpful_atom_is_the_first_step_of_the_only_plan():
    simulator = ladder()
    states = np.array([[0, 0, 1, 1], [0, 0, 0, 1], [0, 1, 1, 1]], simulator.dtype)
    first_plan = HelpfulAtoms(simulator)(states)[:3]
    assert first_plan.T.tolist() == [[0, 0, 1], [1, 0, 0], [0, 1, 0], [0, 0, 0]]


def test_a_problem_whose_rewards_are_near_has_no_far_goal():
    simulator = simulator_for(LIFE, 1)
    assert not simulator.goals.has_far_goal(simulator.initial_state)


def test_real_moves_and_a_grip_reach_a_goal_in_the_fewest_steps():
    simulator = simulator_for(GOALS / "bottle_crane")
    policy = GoalDirectedPolicy(simulator, Attitude(caution=2))
    assert mean_return(simulator, policy, 2) == pytest.approx(100 * 0.9**4)


def test_only_the_parts_that_are_needed_are_made():
    simulator = simulator_for(GOALS / "toy_workshop")
    policy = GoalDirectedPolicy(simulator, Attitude(caution=2))
    assert mean_return(simulator, policy) == pytest.approx(answers.toy_workshop(), rel=0.03)


def test_dead_ends_that_the_relaxation_misses_are_learned(monkeypatch, tmp_path):
    simulator = planning_simulator(generated.triangle(9))
    trained = learned(monkeypatch, "goal-directed training", simulator, 30)
    save_policy(trained, simulator, tmp_path / "policy")
    assert mean_return(simulator, load_policy(tmp_path / "policy", simulator).policy) > 60


def test_a_regulator_on_the_kalman_mean_is_optimal(monkeypatch, tmp_path):
    simulator = simulator_for(GOALS / "convoy")
    trained = learned(monkeypatch, "certainty equivalence", simulator, 24)
    save_policy(trained, simulator, tmp_path / "policy")
    policy = load_policy(tmp_path / "policy", simulator).policy
    assert mean_return(simulator, policy, 1000) == pytest.approx(answers.convoy(), rel=0.03)


def test_a_maze_of_hundreds_of_places_has_a_far_goal():
    assert _has_far_goal(simulator_for(TEXTBOOK / "maze"), NEVER)
