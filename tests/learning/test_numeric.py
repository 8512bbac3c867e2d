"""Teachers for real actions, on problems whose best reward is known."""

import dataclasses

import numpy as np
import pytest

from ippc_ospi import Planner
from ippc_ospi.agent.config import Options
from ippc_ospi.competition.local import run_session
from ippc_ospi.competition.presets import Terms
from ippc_ospi.deadline import NEVER
from ippc_ospi.experiments.refereed import policy_actor, refereed_rewards
from ippc_ospi.learning.context import prepare
from ippc_ospi.learning.learner import Learner, learn
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers.basin_hopping import BasinHopping
from ippc_ospi.learning.trainers.policy_gradient import PathwisePolicyGradient
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.policies.files import save_policy
from ippc_ospi.search.assembly import assemble
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator import build_simulator
from tests.helpers import fixed_work, made_up, rng, simulator_for, trained_for

# Each of three carts is buffeted, and its push cancels what it sees. The best reward is 0.
CARTS = build_simulator(
    made_up(
        """x(thing) : { state-fluent, real, default = 0.0 };
        push(thing) : { action-fluent, real, default = 0.0 };""",
        "x'(?t) = x(?t) + push(?t) + Uniform(-1, 1);",
        "-sum_{?t : thing} [abs[x(?t) + push(?t)]]",
        "action-preconditions { forall_{?t : thing} [push(?t) >= -3 ^ push(?t) <= 3]; };",
        horizon=10,
    )
)
# The prize is far off, narrow and must be claimed, and everything before it only costs.
PRIZE = made_up(
    """x : { state-fluent, real, default = 0.0 }; v : { state-fluent, real, default = 0.0 };
    won : { state-fluent, bool, default = false };
    push : { action-fluent, real, default = 0.0 };
    claim : { action-fluent, bool, default = false };""",
    "v' = v + push; x' = x + v; won' = won | (claim ^ abs[x - 100] < 0.5);",
    "10 * (won' - won) - claim - 0.1 * abs[push]",
    "action-preconditions { push >= -1; push <= 1; };",
    horizon=20,
)


def reward_of(simulator, trained, rounds=1):
    return refereed_rewards(simulator, policy_actor(trained.policy), rounds, 0).mean()


@pytest.fixture(scope="module")
def plan():
    return learn(build_simulator(PRIZE), LearningSettings(iterations=100), 1, 0)


def taught_by_gradients(updates, start=None):
    context = prepare(
        CARTS,
        LearningSettings(iterations=updates + 1),
        start,
        None,
        10,
        rng(),
        NEVER,
    )
    trainer = PathwisePolicyGradient.variants(context)[0]
    for update in range(updates):
        trainer.update(update / updates, NEVER)
    returns = context.validate(trainer.policy, NEVER)
    return dataclasses.replace(trainer.snapshot(), estimate=returns.mean())


def test_gradients_teach_feedback():
    assert reward_of(CARTS, taught_by_gradients(500), 16) > -4  # idling earns -27


def one_lever(reward):
    """`u` is from 0 to 1, and `x` is noise."""
    problem = made_up(
        "x : { state-fluent, real, default = 0.0 }; u : { action-fluent, real, default = 0.0 };",
        "x' = Normal(0, 0.05);",
        reward,
        "action-preconditions { u >= 0; u <= 1; };",
    )
    return prepare(
        build_simulator(problem), LearningSettings(iterations=1), None, None, 10, rng(), NEVER
    )


def lever_position(trainer):
    states = trainer.context.simulator.initial_state
    return trainer.policy.propose(states, np.array([5]), 1).actions.item()


def move_lever(trainer, position):
    scores = trainer.policy.scores(trainer.context.simulator.initial_state, np.array([5]))
    trainer.policy.shift_scores(np.float32(2 * position - 1) - scores[:, 0])
    assert lever_position(trainer) == pytest.approx(position, abs=0.01)


def test_only_relaxed_gradients_see_a_cliff():
    context, positions = one_lever("u - 10 * (u + x' > 0.7)"), []
    variants = {own.label: own for own in PathwisePolicyGradient.variants(context)}
    for trainer in (variants[""], variants["relaxed"]):
        move_lever(trainer, 0.75)
        for update in range(150):
            trainer.update(0.85 + update / 1500, NEVER)  # too late for any hop
        positions.append(lever_position(trainer))
    assert positions[1] < 0.65 < 0.75 < positions[0]  # the best is 0.55


def test_basin_hopping_crosses_a_valley_to_a_better_bound():
    context = one_lever("x - u + 100 * max[u - 0.95, 0]")
    trainer = PathwisePolicyGradient.variants(context)[0]
    move_lever(trainer, 0.05)
    BasinHopping(context, trainer.policy).advance(10**6, NEVER)
    assert lever_position(trainer) > 0.99


def test_a_plan_reaches_a_prize_that_has_no_gradient(plan):
    assert plan.policy.architecture.kind == "route"
    assert 8 < reward_of(build_simulator(PRIZE), plan) < 9


def test_a_plan_is_followed_by_state_even_if_the_time_is_not_given(plan, tmp_path):
    simulator, state, total = build_simulator(PRIZE), PRIZE.initial_state, 0
    for _ in range(PRIZE.horizon):
        action = plan.policy.propose(simulator.batch_of(state), np.array([20]), 1).actions
        step = simulator.step(simulator.batch_of(state), action, np.zeros(1, np.uint32))
        state, total = step.states[:, 0], total + step.rewards[0]
    assert total > 8
    save_policy(plan, simulator, tmp_path / "plan")
    assert Planner(PRIZE, policy=tmp_path / "plan").act({})["push"] > 0


def test_the_search_never_spoils_a_plan(plan, tmp_path):
    save_policy(plan, build_simulator(PRIZE), tmp_path / "plan")
    options = Options(policy=tmp_path / "plan", config=fixed_work(), seed=1)
    result = run_session(PRIZE, Terms(rounds=1, time_allowed=600), options)
    assert result.rewards[0] >= plan.estimate - 1e-9


def test_further_learning_starts_from_the_plan(plan):
    learner = Learner(build_simulator(PRIZE), LearningSettings(iterations=1), 1, start_from=plan)
    learner.run(1)
    assert learner._entrants[0].trainer.total >= plan.estimate - 1e-9


def test_further_learning_starts_from_a_network_that_has_no_values():
    trained = taught_by_gradients(150)
    assert trained.value is None
    assert taught_by_gradients(0, trained).estimate == pytest.approx(trained.estimate, rel=0.1)
    assert trained.estimate > taught_by_gradients(0).estimate / 2


def test_asking_for_a_network_rules_out_a_plan():
    trained = learn(build_simulator(PRIZE), LearningSettings(iterations=3, network="deep"), 1, 0)
    assert trained.policy.architecture.kind == "deep"


@pytest.mark.parametrize(("bias", "departs"), [(0.0, True), (1e4, False)])
def test_a_perturbation_must_gain_more_than_the_leaf_values_bias(bias, departs):
    def leaf(states, *_):
        return 10 * states[0]

    leaf.bounds, policy = (-np.inf, np.inf), NoopPolicy(CARTS)
    online = assemble(CARTS, policy, leaf, SearchSettings(check=False), rng(), {1: (bias, 0.0)})
    assert bool(online.decide(CARTS.initial_state, 10).chosen) == departs


def test_a_competition_goal_is_reached():
    words = ("MountainCar_ippc2023", 1)
    assert reward_of(simulator_for(*words), trained_for(*words, iterations=12)) == 100
