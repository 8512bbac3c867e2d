import numpy as np
import pytest

from benchmarks.problems import COUPLED
from ippc_ospi import load_problem
from ippc_ospi.deadline import NEVER
from ippc_ospi.learning.context import prepare
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers.policy_gradient import PathwisePolicyGradient
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import rng


@pytest.fixture(scope="module")
def trainer():
    simulator = build_simulator(load_problem(COUPLED / "life_cycle"))
    context = prepare(simulator, LearningSettings(iterations=1), None, None, 20, rng(), NEVER)
    return {own.label: own for own in PathwisePolicyGradient.variants(context)}["whole rounds"]


def test_wealth_is_seen_by_its_logarithm_and_gradients_pass_back_through_that(trainer):
    encoder, left = trainer.policy.encoder, np.full(3, 9)
    states = np.array([[30.0] * 3, [0.5, 1, 2], [1, 1, 1]])
    features = encoder(states, left)
    assert np.diff(features[1], 2) == pytest.approx([0], abs=1e-5)
    slopes = (encoder(states + 1e-3, left) - features)[:3] / 1e-3
    assert encoder.state_gradients(features, np.ones_like(features)) == pytest.approx(slopes, 0.01)


def test_it_saves_for_a_retirement_that_is_forty_steps_away(trainer):
    for update in range(90):
        trainer.update(update / 90, NEVER)
    simulator, policy = trainer.context.simulator, trainer.snapshot().policy
    returns = round_returns(simulator, policy, random_keys(rng(1), 4000))
    assert np.quantile(returns, 0.1) > -20  # it is -18.0 for the optimal policy
