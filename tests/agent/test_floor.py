"""A session's base policy is never worse than those that need no learning."""

import pytest

from ippc_ospi import Planner
from ippc_ospi.agent.base_policy import selected
from ippc_ospi.agent.config import Options
from ippc_ospi.competition.local import run_session
from ippc_ospi.competition.presets import Terms
from ippc_ospi.deadline import NEVER
from ippc_ospi.experiments.summary import summarise
from ippc_ospi.learning.learner import Learner, learn
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.policies.baselines import RandomPolicy
from ippc_ospi.policies.cache import cache_path, remember
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.simulator import build_simulator
from tests.helpers import Notices, fixed_work, made_up, rng

FLUENTS = """hum : { state-fluent, real, default = 0.0 };
    was(thing) : { state-fluent, bool, default = false };
    go(thing) : { action-fluent, bool, default = false };
    dial : { action-fluent, real, default = 0.1 };"""
CHANGES = "sum_{?t : thing} [go(?t) ~= was(?t)]"


def with_poor_cached_policy(reward):
    """That policy always sets `go(a)` alone, and the dial to 1."""
    bounds = "action-preconditions { dial >= 0; dial <= 1; };"
    cpfs = "hum' = Uniform(0, 1); was'(?t) = go(?t);"
    problem = made_up(FLUENTS, cpfs, f"{reward} + 0.001 * hum * dial", bounds, horizon=10)
    simulator = build_simulator(problem)
    trained = learn(simulator, LearningSettings(iterations=1, network="linear"), 1, 0)
    last = trained.policy.network.last
    last.weight.data[:], last.bias.data[:] = 0, last.bias.new_tensor([1, -1, -1, 1])
    trained.policy.refresh()
    remember(trained, simulator)
    return problem


def play(problem, listener=None, rounds=3, **options):
    options = Options(config=fixed_work(), seed=1, **options)
    return summarise(
        run_session(problem, Terms(rounds=rounds, time_allowed=600), options, listener)
    )


@pytest.mark.parametrize(
    ("reward", "source", "least"),
    [
        ("(dial == 0.1) - go(@a)", "noop", 10),
        (CHANGES, "random", 10),
        ("go(@b) + go(@c) - go(@a)", "constant", 20),
        ("go(@a) - go(@b) - go(@c) + dial", "cached", 20),
    ],
)
def test_the_best_of_the_baselines_and_the_cached_policy_plays(reward, source, least):
    summary = play(with_poor_cached_policy(reward), agent="policy")
    assert summary["policy"]["source"] == source
    assert summary["mean"] >= least


def test_the_search_improves_on_a_random_base_policy_and_reports_by_how_much():
    summary = play(with_poor_cached_policy(CHANGES), rounds=12)
    assert summary["mean"] > 25  # of 30; random play earns 15
    assert summary["gain"]["mean"] == pytest.approx(summary["mean"] - 15, abs=3)


def test_a_policy_that_the_user_names_is_played_with_a_warning():
    problem, notices = with_poor_cached_policy("-go(@a)"), Notices()
    summary = play(problem, notices, agent="policy", policy=cache_path(build_simulator(problem)))
    assert summary["policy"]["source"] == "file"
    assert "earns more than the policy that was given" in notices


def test_the_python_planner_has_the_floor_too():
    planner = Planner(with_poor_cached_policy("(dial == 0.1) - go(@a)"), fixed_work(), seed=0)
    assert planner.explain({}).considered[0].action == "no-op"


@pytest.mark.parametrize(("is_provisional", "source"), [(False, "learned"), (True, "noop")])
def test_a_policy_that_is_about_to_be_replaced_must_beat_the_noop(is_provisional, source):
    simulator = build_simulator(made_up(FLUENTS, "hum' = hum; was'(?t) = was(?t) | go(?t);", "-1"))
    aimless = TrainedPolicy(RandomPolicy(simulator.legal_actions, rng()), None)
    learner = Learner(simulator, LearningSettings(), 0, aimless)
    assert selected(learner, "learned", print, NEVER, bool, is_provisional).source == source
