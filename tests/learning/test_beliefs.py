"""Learning on beliefs."""

import numpy as np
import pytest

from ippc_ospi.belief import planning_simulator
from ippc_ospi.learning.trainers.evolution_strategy import EvolutionStrategy
from ippc_ospi.learning.trainers.point_based import PointBasedValueIteration
from ippc_ospi.policies.files import load_policy, save_policy
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import CASES, hidden, rng, simulator_for
from tests.learning.test_without_tables import trained


def test_a_number_follows_the_belief_and_keeps_clear_of_a_steep_penalty():
    """The tide strays by 1 in a step, so no margin under 2.5 is worth its risk."""
    fluents = """tide : { state-fluent, real, default = 20.0 }; o : { observ-fluent, real };
        wall : { action-fluent, real, default = 0.0 };"""
    problem = hidden(
        fluents, "tide' = Normal(tide, 1); o = Normal(tide', 0.0001);",
        "tide' - wall - 300 * (tide' > wall)",
        "action-preconditions { wall >= 0; wall <= 50; };", horizon=10,
    )  # fmt: skip
    simulator = planning_simulator(problem)
    policy = trained(EvolutionStrategy, simulator, 14).policy
    mean = round_returns(simulator, policy, random_keys(rng(), 1000)).mean()
    assert mean == pytest.approx(-34, abs=8)  # the best constant wall earns about -80


def test_a_state_that_nothing_can_change_is_told_from_one_that_waits():
    fluents = """over : { state-fluent, bool, default = false }; o : { observ-fluent, bool };
        stop : { action-fluent, bool, default = false };"""
    simulator = planning_simulator(hidden(fluents, "over' = over | stop; o = Bernoulli(0.5);"))
    step = simulator.step(simulator.starts(2), np.array([[0.0, 1.0]]), random_keys(rng(), 2))
    assert simulator.are_absorbing(step.states, rng()).tolist() == [False, True]


def test_point_based_value_iteration_nears_the_optimum_and_is_stored(tmp_path):
    """Backward induction over its beliefs gives 13.418."""
    simulator = simulator_for(CASES / "partial" / "diagnosis")
    learned = trained(PointBasedValueIteration, simulator, 20)
    save_policy(learned, simulator, tmp_path / "policy")
    keys, loaded = random_keys(rng(), 20_000), load_policy(tmp_path / "policy", simulator)
    totals = round_returns(simulator, loaded.policy, keys)
    assert (totals == round_returns(simulator, learned.policy, keys)).all()
    assert totals.mean() == pytest.approx(13.418, rel=0.05)


def test_the_evolution_strategy_goes_on_long_after_it_has_converged():
    """A blind policy has one parameter, and a larger value of it is never worse."""
    fluents = """x : { state-fluent, bool, default = false }; o : { observ-fluent, bool };
        push : { action-fluent, real, default = 0.0 };"""
    problem = hidden(fluents, "x' = x; o = Bernoulli(0.5);", "min[push, 7]", horizon=1)
    simulator = planning_simulator(problem)
    policy = trained(EvolutionStrategy, simulator, 600).policy
    assert round_returns(simulator, policy, random_keys(rng(), 1))[0] == 7
