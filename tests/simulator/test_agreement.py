"""The compiled simulator against pyRDDLGym."""

import pickle

import numpy as np
import pytest

from ippc_ospi import load_problem
from ippc_ospi.checks.agreement import cross_check
from ippc_ospi.problem.catalog import catalog
from ippc_ospi.problem.loading import with_semantics
from ippc_ospi.referee import Referee
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.compiled import SimulatorRecipe
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import CASES, CLASSIC_DOMAINS, LIFE, made_up, parse, rng, simulator_for

NUMBERS = """
    x(thing) : { state-fluent, real, default = 0.5 }; n(thing) : { state-fluent, int, default = 2 };
    hue(thing) : { state-fluent, colour, default = @green };
    out(thing) : { state-fluent, real, default = 0.0 };
    WORTH(colour) : { non-fluent, real, default = 1.5 };
    go(thing) : { action-fluent, bool, default = false };
"""
STIRRED = """
    x'(?t) = Uniform(0.1, 0.9); n'(?t) = round[Uniform(-6, 6)];
    hue'(?t) = Discrete(colour, @red : 0.2, @green : 0.3, @blue : 0.5);
"""


def faults(problem, **amount):
    return cross_check(build_simulator(problem), Referee(problem), **amount).faults


def with_output(expression):
    values = "non-fluents { WORTH(@red) = -2.0; WORTH(@blue) = 7.0; };"
    return made_up(NUMBERS, f"{STIRRED} out'(?t) = {expression};", instance=values, horizon=50)


@pytest.mark.parametrize("domain", CLASSIC_DOMAINS)
def test_the_2011_and_2014_domains_agree_on_a_large_instance(domain):
    simulator = simulator_for(domain, 10)
    result = cross_check(simulator, Referee(simulator.problem), visits=40, samples=20)
    assert simulator.engine.startswith("compiled")
    assert result.faults == []
    assert result.exact > 0


@pytest.mark.parametrize("domain", catalog())
def test_every_installed_domain_agrees(domain):
    problem = load_problem(domain, next(iter(catalog()[domain].instances)))
    assert faults(problem, visits=12, samples=6) == []


@pytest.mark.parametrize("domain", [name for name in catalog() if name.endswith("ippc2023")])
def test_the_2023_domains_are_compiled_and_agree(domain):
    simulator = simulator_for(domain, 1 if domain.startswith("RecSim") else 5)
    assert simulator.engine.startswith("compiled")
    assert cross_check(simulator, Referee(simulator.problem), visits=12, samples=10).faults == []


@pytest.mark.parametrize("domain", ["HVAC", "MarsRover", "MountainCar", "RaceCar", "UAV"])
def test_rounding_does_not_build_up_over_a_round(domain):
    simulator, draws = simulator_for(f"{domain}_ippc2023", 1), rng()
    referee, ours = Referee(simulator.problem), simulator.initial_state
    theirs = simulator.problem.initial_state
    for _ in range(simulator.problem.horizon):
        action = simulator.legal_actions.sample(ours, draws).actions
        ours = simulator.step(ours, action, random_keys(draws, 1)).states
        theirs = referee.step(theirs, simulator.coding.to_vector(action[:, 0]))[0]
        assert ours[:, 0] == pytest.approx(theirs, rel=1e-9, abs=1e-9)


def test_a_real_that_cannot_matter_stands_still_for_planning():
    problem = made_up(
        " ".join(f"{name} : {{ state-fluent, real, default = 0.0 }};" for name in "abcd")
        + " go : { action-fluent, real, default = 0.0 };",
        "a' = a + b; b' = b + 1; c' = Normal(c + a, 1); d' = d + 2;",
        "a + go",
        "action-preconditions { go <= d; };",
    )
    simulator = build_simulator(problem, prune=True)
    step = simulator.step(np.ones((4, 1)), simulator.coding.noop(), random_keys(rng(), 1))
    assert step.states[:, 0].tolist() == [2, 2, 1, 3]
    assert simulator.is_deterministic
    assert not build_simulator(problem).is_deterministic


@pytest.mark.parametrize(
    ("domain", "old", "new"),
    [
        (LIFE, "Bernoulli(1.0 - NOISE-PROB(?x,?y))", "Bernoulli(0.9 - NOISE-PROB(?x,?y))"),
        ("SysAdmin_MDP_ippc2011", "Bernoulli(.45", "Bernoulli(.40"),
        (LIFE, "- set(?x,?y)", "- 1.001 * set(?x,?y)"),
    ],
)
def test_a_deliberate_mistake_is_caught(domain, old, new):
    problem = load_problem(domain, 10)
    assert old in problem.text
    wrong = build_simulator(parse(problem.text.replace(old, new)))
    assert cross_check(wrong, Referee(problem), visits=40, samples=20).faults


@pytest.mark.parametrize(
    "expression",
    [
        *(
            f"{f}[x(?t)]"
            for f in [
                "cos",
                "sin",
                "tan",
                "acos",
                "asin",
                "atan",
                "cosh",
                "sinh",
                "tanh",
                "exp",
                "ln",
                "sqrt",
            ]
        ),
        *(f"{f}[n(?t) * x(?t)]" for f in ["abs", "sgn", "round", "floor", "ceil"]),
        *(f"{f}[x(?t) + 1, 2.5]" for f in ["min", "max", "pow", "log", "hypot", "fmod"]),
        *(f"{f}_{{?u : thing}} [x(?u) + (?u == ?t)]" for f in ["sum", "prod", "avg", "min", "max"]),
        "lngamma[x(?t)] + gamma[x(?t) + 2]",
        "div[n(?t), 4] + 10 * mod[n(?t), 4]",
        "WORTH(hue(?t))",
        "x(argmax_{?u : thing} x(?u)) + 10 * x(argmin_{?u : thing} n(?u))",
        "switch (hue(?t)) { case @red : x(?t), case @blue : 3, default : n(?t) }",
        "(go(?t) <=> n(?t) > 0) + 2 * (go(?t) => hue(?t) ~= @red) + 4 * (n(?t) <= -1)",
        "300 * (sum_{?u : thing} go(?u)) - (sum_{?u : thing} (go(?u) - (hue(?u) == hue(?t))))",
        "x'(?t) - x(?t)",
    ],
)
def test_an_expression_agrees(expression):
    assert faults(with_output(expression), visits=12, samples=6) == []


@pytest.mark.parametrize(
    "draw",
    [
        *(
            f"{d}(x(?t), 2.0)"
            for d in ["Uniform", "Normal", "Weibull", "Gamma", "Beta", "Pareto", "Gumbel"]
        ),
        *(f"{d}(x(?t), 2.0)" for d in ["Laplace", "Cauchy", "Gompertz", "Kumaraswamy"]),
        *(f"{d}(x(?t))" for d in ["Exponential", "Poisson", "Geometric", "Student", "ChiSquare"]),
        "Poisson(200 * x(?t))",
        "Binomial(5, x(?t))",
        "Binomial(500, x(?t))",
        "NegativeBinomial(3, x(?t))",
        "WORTH(UnnormDiscrete_{?c : colour} (abs[WORTH(?c)] + x(?t)))",
    ],
)
def test_a_distribution_agrees(draw):
    assert faults(with_output(draw), visits=10, samples=50) == []


def test_one_draw_used_twice_differs_from_two_draws_with_the_same_text():
    simulator = simulator_for(CASES / "shared_draws")
    step = simulator.step(
        simulator.starts(4000), simulator.coding.noop(4000), random_keys(rng(), 4000)
    )
    stranger_a, stranger_b, twin_a, twin_b = step.states
    assert (twin_a == twin_b).all()
    assert (stranger_a == stranger_b).mean() == pytest.approx(0.5, abs=0.03)


def test_a_column_depends_only_on_its_own_key():
    simulator, keys = simulator_for(LIFE, 10), random_keys(rng(), 700)

    def successors(keys):
        return simulator.step(
            simulator.starts(len(keys)), simulator.coding.noop(len(keys)), keys
        ).states

    assert (successors(keys)[:, 699:300:-1] == successors(keys[699:300:-1])).all()
    assert len(np.unique(successors(keys), axis=1).T) > 50


def test_integers_stay_exact_beyond_float32():
    simulator = build_simulator(
        made_up("n : { state-fluent, int, default = 1099511627776 };", "n' = n + 1;", "n")
    )
    step = simulator.step(simulator.initial_state, simulator.coding.noop(), np.zeros(1, np.uint32))
    assert int(step.states[0, 0]) == 2**40 + 1


def test_a_construct_that_is_not_compiled_falls_back_to_pyrddlgym():
    simulator = simulator_for(CASES / "pseudo_inverse")
    assert "pinverse" in simulator.engine


def test_a_pickled_recipe_builds_a_simulator_that_steps_alike():
    ours = simulator_for(LIFE, 4)
    recipe = pickle.dumps(SimulatorRecipe(ours.problem.sources, ours.problem.name))
    batch = ours.starts(50), ours.coding.noop(50), random_keys(rng(), 50)
    assert len(recipe) < 2 * len(ours.problem.text)
    assert (pickle.loads(recipe).build().step(*batch).states == ours.step(*batch).states).all()


def test_an_invariant_on_an_irrelevant_real_does_not_make_a_problem_random():
    fluents = "hum : { state-fluent, real, default = 0.0 }; n : { state-fluent, int, default = 0 };"
    invariants = "state-invariants { hum <= 1; n <= 0; };"
    problem = made_up(fluents, "hum' = Uniform(0, 1); n' = n + 1;", "n", invariants)
    simulator = build_simulator(problem, prune=True)
    step = simulator.step(simulator.initial_state, simulator.coding.noop(), np.zeros(1, np.uint32))
    assert simulator.is_deterministic
    assert step.terminal[0]


@pytest.mark.parametrize(
    "body", ["go(?u) ^ x(?v) > x(?t)", "(x(?u) < x(?v)) ^ go(?v)", "go(?t) ^ n(?u) > 0"]
)
def test_a_large_count_is_factored_and_agrees(monkeypatch, body):
    monkeypatch.setattr("ippc_ospi.simulator.compiler.grounding._MAX_UNFACTORED", 1)
    assert faults(with_output(f"sum_{{?u : thing, ?v : thing}} [{body}]"), samples=4) == []


def test_a_distance_that_is_multiplied_by_zero_bears_on_no_reward():
    fluents = """
        OWN(thing) : { non-fluent, bool, default = false };
        go : { action-fluent, real, default = 0 };
        x(thing) : { state-fluent, real, default = 1.0 };
    """
    cpfs = "x'(?t) = x(?t) + (if (OWN(?t)) then go else Normal(0, 1));"
    reward = "sum_{?t : thing} [OWN(?t) * sqrt[pow[x(?t) - 3, 2] + 1]]"
    problem = made_up(fluents, cpfs, reward, instance="non-fluents { OWN(a); };")
    assert build_simulator(with_semantics(problem, "pyrddlgym"), prune=True).is_deterministic
