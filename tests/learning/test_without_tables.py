"""The factored actor-critic and iterative LQR, on problems whose best reward is known."""

import numpy as np
import pytest

from ippc_ospi.deadline import NEVER
from ippc_ospi.estimates import Estimate
from ippc_ospi.learning.block_regression import BlockRegression
from ippc_ospi.learning.context import prepare
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers.factored_actor_critic import FactoredActorCritic
from ippc_ospi.learning.trainers.iterative_lqr import IterativeLQR
from ippc_ospi.policies.files import load_policy, save_policy
from ippc_ospi.policies.networks.blocks import Blocks
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.actions.guards import SumLimits
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import TEXTBOOK, made_up, parse, rng, simulator_for


def trained(kind, simulator, updates, seed=0):
    settings = LearningSettings(iterations=updates)
    context = prepare(simulator, settings, None, None, 10, rng(seed), NEVER)
    trainer = kind.variants(context)[0]
    for update in range(updates):
        trainer.update(update / updates, NEVER)
    return trainer.snapshot()


def reward_after_saving(simulator, learned, path):
    save_policy(learned, simulator, path)
    again = build_simulator(parse(simulator.problem.text))
    keys = random_keys(rng(), 1 if simulator.is_deterministic else 2000)
    totals = round_returns(again, load_policy(path, again).policy, keys)
    assert totals == pytest.approx(round_returns(simulator, learned.policy, keys))
    return Estimate.of(totals).mean


def test_a_large_order_is_found_beyond_a_fixed_cost_and_within_bounds_that_are_far_too_wide(
    tmp_path,
):
    text = simulator_for(TEXTBOOK / "inventory1").problem.text.replace("SHELF = 60", "SHELF = 9000")
    simulator = build_simulator(parse(text))
    learned = trained(FactoredActorCritic, simulator, 250)
    assert reward_after_saving(simulator, learned, tmp_path / "policy") > 1.05 * -704.3


def test_a_season_is_read_from_a_counter_with_no_bound_on_the_action(tmp_path):
    problem = made_up(
        """day : { state-fluent, int, default = 0 };
        heat(thing) : { action-fluent, real, default = 0.0 };""",
        "day' = day + 1;",
        "-sum_{?t : thing} [abs[heat(?t) - 30 * cos[2.1 * day]]]",
        horizon=60,
    )
    simulator = build_simulator(problem)
    learned = trained(FactoredActorCritic, simulator, 120)
    assert reward_after_saving(simulator, learned, tmp_path / "policy") > -350  # idling: -3,600


@pytest.mark.parametrize(("case", "updates", "least"), [("lqr10", 15, -57), ("swing_up", 10, -321)])
def test_iterative_lqr_reaches_the_mark(tmp_path, case, updates, least):
    simulator = simulator_for(TEXTBOOK / case)
    plans = [trained(IterativeLQR, simulator, updates, seed) for seed in range(5)]
    assert np.median([reward_after_saving(simulator, own, tmp_path / "p") for own in plans]) > least


@pytest.mark.parametrize(("with_guards", "sent"), [(False, [9, 6, 0]), (True, [6, 4, 0])])
def test_a_guarded_action_is_cut_to_the_sum_that_the_rules_test(with_guards, sent):
    simulator = simulator_for(TEXTBOOK / "seasonal_dispatch")
    state = simulator.batch_of(simulator.problem.states.from_dict({"plant": 10}))
    action = np.array([[50.0], [9], [6], [0]])
    SumLimits(simulator.ground, with_guards).fit(state, action)
    assert action[:, 0].tolist() == [50, *sent]


def test_blocks_learn_from_their_own_inputs_and_keep_their_function_when_rescaled():
    inputs = rng().normal(size=(3, 2048)).astype(np.float32)
    targets = np.array([[np.abs(inputs[0])], [inputs[1] - 2 * inputs[2]]])
    regression = BlockRegression(network := Blocks.new(3, [[0], [1, 2]], (16, 16), 1, rng()), rng())
    regression.fit(inputs, targets, 3.0, passes=40)
    assert np.abs((before := network(inputs)) - targets).mean() < 0.05
    network.restandardise(np.full((3, 1), 0.4, np.float32), np.full((3, 1), 3, np.float32))
    network.rescale(np.full((2, 1, 1), 7.0))
    assert network(inputs) == pytest.approx(before, abs=1e-4)


def test_numbers_that_share_a_budget_are_traded_against_each_other(tmp_path):
    """An even split earns -2,280, and the optimum is -1,190."""
    simulator = simulator_for(TEXTBOOK / "wards")
    learned = trained(FactoredActorCritic, simulator, 70)
    assert reward_after_saving(simulator, learned, tmp_path / "policy") > -1400
