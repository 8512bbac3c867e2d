"""Values of post-decision states, and their argmax."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from ippc_ospi import Planner
from ippc_ospi.agent import runtime
from ippc_ospi.deadline import NEVER
from ippc_ospi.estimates import Estimate
from ippc_ospi.learning.context import prepare
from ippc_ospi.learning.replicas import replicated
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers.differential_training import DifferentialTraining
from ippc_ospi.policies.files import load_policy, save_policy
from ippc_ospi.policies.innovations import innovations
from ippc_ospi.policies.rollouts import round_returns, visited_states
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.noise import random_keys
from ippc_ospi.workers import Workers
from tests.helpers import DATA, fixed_work, made_up, parse, rng

# Three items share a shelf and a delivery fee, and a unit costs 1.
SHOP = made_up(
    """stock(thing) : { state-fluent, int, default = 0 };
    demand(thing) : { interm-fluent, int };
    order(thing) : { action-fluent, int, default = 0 };""",
    """demand(?t) = Poisson(1.5);
    stock'(?t) = max[stock(?t) + order(?t) - demand(?t), 0];""",
    """-4 * [exists_{?t : thing} order(?t) > 0] + [sum_{?t : thing}
        4 * min[stock(?t) + order(?t), demand(?t)] - order(?t) - 0.3 * stock'(?t)]""",
    """action-preconditions {
        forall_{?t : thing} [order(?t) >= 0];
        [sum_{?t : thing} stock(?t) + order(?t)] <= 10;
    };""",
    horizon=10,
)


OPTIMUM = 78.779  # by backward induction over its 286 states


def trained(simulator, updates, earlier=None):
    settings = LearningSettings(iterations=max(updates, 1))
    context = prepare(simulator, settings, earlier, None, 1, rng(), NEVER)
    (trainer,) = DifferentialTraining.variants(context)
    for update in range(updates):
        trainer.update(update / updates, NEVER)
    return trainer.snapshot()


def returns(simulator, learned):
    return round_returns(simulator, learned.policy, random_keys(rng(5), 4000))


@pytest.fixture(scope="module")
def shop():
    simulator = build_simulator(SHOP)
    return simulator, trained(simulator, 80)


def test_it_comes_close_to_the_optimum(shop):
    assert returns(*shop).mean() > 0.985 * OPTIMUM


def test_the_argmax_loses_next_to_nothing_against_enumeration(shop):
    simulator, policy = shop[0], shop[1].policy
    states, left = visited_states(simulator, policy, 200, rng(), NEVER)
    every = np.array([*itertools.product(range(11), repeat=3)], simulator.dtype).T
    losses = []
    for state, steps, found in zip(states.T, left, policy.choose(states, left).worth, strict=True):
        actions = np.ascontiguousarray(every[:, every.sum(axis=0) + state.sum() <= 10])
        copies = state[:, None].repeat(actions.shape[1], axis=1)
        inputs, known = policy.decisions.after(copies, actions, np.full(actions.shape[1], steps))
        losses.append((known + policy.values(inputs)).max() - found)
    assert min(losses) > -1e-3
    assert np.mean(np.array(losses) < 1e-3) > 0.97


@pytest.mark.parametrize("seed", range(8))
def test_the_argmax_of_a_linear_reward_on_a_budget_is_that_of_highs(seed):
    prices, loads, limits = rng(seed).uniform([[-1], [0.5], [1]], 3, (3, 3)).round(2)

    def total(weights):
        return " + ".join(f"{w} * u({name})" for w, name in zip(weights, "abc", strict=True))

    bounds = "".join(f"u({n}) >= 0; u({n}) <= {u};" for n, u in zip("abc", limits, strict=True))
    problem = made_up(
        """x : { state-fluent, real, default = 0.0 };
        u(thing) : { action-fluent, real, default = 0.0 };""",
        "x' = Uniform(0.5, 1.5);",
        total(prices),
        f"action-preconditions {{ {bounds} {total(loads)} {'<=' if seed % 2 else '=='} 1 + x; }};",
    )
    simulator, states = build_simulator(problem), np.array([[0.0, 0.4, 1.1]])
    found = trained(simulator, 0).policy.choose(states, np.ones(3, int)).worth
    kind = "ub" if seed % 2 else "eq"
    for x, worth in zip(states[0], found, strict=True):
        rule = {f"A_{kind}": [loads], f"b_{kind}": [1 + x]}
        best = linprog(-prices, bounds=[(0, limit) for limit in limits], **rule)
        assert worth == pytest.approx(-best.fun, abs=1e-3)


def test_its_file_plays_alike_and_training_goes_on_from_it(shop, tmp_path):
    save_policy(shop[1], shop[0], tmp_path / "policy")
    again = build_simulator(parse(SHOP.text))
    loaded, expected = load_policy(tmp_path / "policy", again), returns(*shop)
    assert returns(again, loaded) == pytest.approx(expected)
    assert returns(again, trained(again, 0, loaded)).mean() == pytest.approx(expected.mean(), 1e-3)
    assert returns(again, trained(again, 3, loaded)).mean() > 0.97 * OPTIMUM


def test_a_version_5_file_still_plays_as_it_did():
    simulator = build_simulator(SHOP)
    stored = load_policy(DATA / "version5" / "greedy.safetensors", simulator)
    assert returns(simulator, stored).mean() > 0.985 * OPTIMUM


def test_a_unit_of_stock_is_worth_its_price_where_it_saves_buying_one(shop, tmp_path):
    save_policy(shop[1], shop[0], tmp_path / "policy")
    explanation = Planner(SHOP, fixed_work(), policy=tmp_path / "policy", seed=0).explain({})
    assert explanation.shadow_prices == pytest.approx({f"stock({n})": 1 for n in "abc"}, abs=0.02)
    assert "a unit more is worth" in str(explanation)


def test_innovations_have_a_mean_of_0_and_take_most_of_the_noise_out_of_a_step(shop):
    simulator, policy = shop[0], shop[1].policy
    states, left = simulator.starts(4000), np.full(4000, 5)
    actions, keys = (
        policy.propose(states, left, 1).actions,
        random_keys(rng(), 32000).reshape(8, -1),
    )
    found = innovations(simulator, policy.guessed_worth, states, actions, left, keys)
    step = simulator.step(states, actions, keys[0])
    outcomes = step.rewards + policy.choose(step.states, left - 1).worth
    assert Estimate.of(found).sign == 0
    assert np.var(outcomes - found) < 0.2 * np.var(outcomes)


def test_replicas_on_other_knots_and_units_merge_into_a_good_policy(shop):
    simulator, exports = shop[0], []
    for seed in range(2):
        context = prepare(simulator, LearningSettings(), shop[1], None, 1, rng(seed), NEVER)
        (trainer,) = DifferentialTraining.variants(context)
        for _ in range(4):
            trainer.update(0.8, NEVER)
        trainer._set_unit(trainer._unit * (1 + 9 * seed))
        exports.append(trainer.export())
    trainer.merge(exports, [4, 4])
    assert returns(simulator, trainer.snapshot()).mean() > 0.985 * OPTIMUM


def test_a_worker_trains_a_replica(shop):
    context = prepare(shop[0], LearningSettings(), shop[1], None, 1, rng(), NEVER)
    (trainer,) = DifferentialTraining.variants(context)
    with Workers(1, runtime.warm_up, print) as workers:
        for _ in range(2):
            with replicated(trainer, workers, 0.8, NEVER) as period:
                trainer.update(0.8, NEVER)
                period.updates += 1
            assert period.updates > 1
    assert returns(shop[0], trainer.snapshot()).mean() > 0.985 * OPTIMUM
