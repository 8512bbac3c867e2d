"""The lifted relaxation, and the policy that rests on it."""

import numpy as np
import pytest

from ippc_ospi import load_problem
from ippc_ospi.agent.config import Options
from ippc_ospi.competition.local import run_session
from ippc_ospi.competition.presets import Terms
from ippc_ospi.learning import portfolio
from ippc_ospi.policies.first_order_greedy import FirstOrderGreedy
from ippc_ospi.referee import Referee
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.compiler import graph
from tests.helpers import fixed_work, made_up, parse, simulator_for

FLUENTS = """
    x(thing) : { state-fluent, real, default = 0.5 };
    on(thing) : { state-fluent, bool, default = true };
    hue(thing) : { state-fluent, colour, default = @green };
    out(thing) : { state-fluent, real, default = 0.0 };
    WORTH(colour) : { non-fluent, real, default = 1.5 };
    go(thing, thing) : { action-fluent, bool, default = false };
    stay(thing) : { action-fluent, bool, default = true };
"""
VALUES = """non-fluents { WORTH(@red) = -2.0; };
    init-state { x(a) = 2.0; x(c) = -1.0; on(b) = false; hue(c) = @red; };"""


def with_output(expression):
    cpfs = f"x'(?t) = x(?t); on'(?t) = on(?t); hue'(?t) = hue(?t); out'(?t) = {expression};"
    return made_up(FLUENTS, cpfs, "sum_{?t : thing} [x(?t) * out(?t)]", instance=VALUES)


def two_steps(problem, state, action):
    referee = Referee(problem, 0)
    state, _, first, _ = referee.step(state, action)
    return first + referee.step(state, problem.actions.defaults).reward


def assert_gains_are_right(simulator, state):
    problem, coding = simulator.problem, simulator.coding
    actions = coding.noop(len(coding.atoms))
    actions[coding.atom_rows, np.arange(len(coding.atoms))] = coding.atom_values
    totals = np.array([two_steps(problem, state, coding.to_vector(a)) for a in actions.T])
    expected = totals - two_steps(problem, state, problem.actions.defaults)
    assert FirstOrderGreedy.of(simulator).gains(state, 2) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "expression",
    [
        "sum_{?u : thing} [go(?u, ?t) * x(?u) - 3 * go(?t, ?u)]",
        "exists_{?u : thing} [go(?t, ?u) ^ ~on(?u)]",
        "forall_{?u : thing} [go(?u, ?u) => on(?u)]",
        "if (stay(?t) | x(?t) > 1) then WORTH(hue(?t)) else exp[x(?t)]",
        "if (x(?t) == 2) then go(?t, ?t) else 1 / (x(?t) - 2)",
        "(stay(?t) <=> on(?t)) * WORTH(@red) + (hue(?t) == @red) * go(?t, ?t)",
        "avg_{?u : thing} [(?u ~= ?t) ^ stay(?t)]",
    ],
)
def test_a_gain_is_what_one_atom_adds_in_pyrddlgym(expression):
    problem = with_output(expression)
    assert_gains_are_right(build_simulator(problem), problem.initial_state)


def test_recommendations_gain_what_they_do_in_pyrddlgym():
    simulator = simulator_for("RecSim_ippc2023", 0)
    problem = simulator.problem
    state = Referee(problem, 1).step(problem.initial_state, problem.actions.defaults)[0]
    assert_gains_are_right(simulator, state)


@pytest.mark.parametrize("expression", ["stay(?t) * Weibull(1, 1)", "x(?t) + (stay(?t) > 0)"])
def test_there_is_no_policy_without_a_forecast_or_without_a_gradient(expression):
    assert FirstOrderGreedy.of(build_simulator(with_output(expression))) is None


def session(problem, **options):
    options = Options(config=fixed_work(iterations=1, samples=8, horizon=1), seed=1, **options)
    return run_session(problem, Terms(rounds=1, time_allowed=600), options)


def test_it_takes_over_from_a_worse_network(monkeypatch):
    monkeypatch.delitem(portfolio.TRAINERS, "differential training")  # which does better still
    problem = parse(
        load_problem("RecSim_ippc2023", 1).text.replace("horizon = 100", "horizon = 20")
    )
    ours, random = session(problem), session(problem, agent="random")
    assert (ours.player.strategy.base.source, ours.fault) == ("marginal", None)
    assert ours.rewards[0] > random.rewards[0]


def test_it_stands_in_where_nothing_can_be_compiled_or_learned(monkeypatch):
    monkeypatch.setattr(graph, "MAX_NODES", 1000)
    monkeypatch.setattr("ippc_ospi.learning.context._FEWEST_ROUNDS", 10**9)
    problem = parse(load_problem("RecSim_ippc2023", 1).text.replace("horizon = 100", "horizon = 5"))
    result = run_session(problem, Terms(rounds=1, time_allowed=600), Options(seed=1, fresh=True))
    assert result.player.simulator.engine.startswith("pyRDDLGym")
    assert (result.player.strategy.base.source, result.fault) == ("marginal", None)
    assert result.rewards[0] > 0
