"""The Kalman filter and the forward algorithm against Bayes' rule, on generated models."""

import numpy as np
import pytest

from ippc_ospi.belief import planning_simulator
from tests.belief.test_bayes import gaussian_mixture, reals, sum_of
from tests.belief.test_filters import WAIT, Beliefs
from tests.helpers import hidden, rng


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("deviation", [2, 1e-3])
@pytest.mark.parametrize("seed", range(4))
def test_a_linear_gaussian_model_is_filtered_exactly(seed, deviation):
    random, names = rng(seed), ["o", "p"][: 1 + seed % 2]
    dynamics = random.uniform(-0.9, 0.9, (2, 2)).round(3)
    sensors = (np.eye(2) + random.uniform(-0.5, 0.5, (2, 2))).round(3)[: len(names)]
    cpfs = f"x' = {sum_of(dynamics[0], 'xy')} + Normal(0, 1); n' = n + 1;"
    cpfs += f"y' = Normal({sum_of(dynamics[1], 'xy')}, 1);"
    for name, weights in zip(names, sensors, strict=True):
        mean = sum_of(weights, ["x'", "y'"])
        cpfs += f"{name} = n' * n' + Normal({mean}, {deviation**2:.10f});"
    fluents = reals("x", "y", "n") + reals(*names, kind="observ-fluent, real") + WAIT
    beliefs = Beliefs(planning_simulator(hidden(fluents, cpfs, "x")))
    readings = random.normal(size=(4, len(names)))
    exact = gaussian_mixture(dynamics, sensors, deviation, 0, readings)
    for step, (reading, (mean, spread)) in enumerate(zip(readings, exact, strict=True), start=1):
        beliefs.see(dict(zip(names, reading + step**2, strict=True)))
        found = [beliefs.shown[key] for key in ("x", "y", "x.sd", "y.sd", "n")]
        assert found == pytest.approx([*mean, *spread, step], rel=1e-4, abs=1e-7)
        assert [beliefs.particles["x.sd"], beliefs.particles["y.sd"]] == pytest.approx(spread, 0.15)


def test_a_sharp_reading_finds_a_hidden_constant_that_no_particle_drew():
    fluents = reals("x") + "set : { state-fluent, bool, default = false };"
    cpfs = """set' = true; x' = if (set) then x else Normal(0, 10000);
        o = Normal(x', if (wait) then 0.000001 else 1000000);"""
    beliefs = Beliefs(
        planning_simulator(
            hidden(fluents + reals("o", kind="observ-fluent, real") + WAIT, cpfs, "x")
        )
    )
    beliefs.see({"o": 0.0})
    beliefs.see({"o": 312.345}, {"wait": True})
    assert beliefs.tracker.particles[1] == pytest.approx(312.345, abs=0.01)


@pytest.mark.parametrize(
    "cpf", ["x' = x * x + Normal(0, 1);", "x' = max[0, Normal(x, 1)];", "x' = x + Uniform(0, 1);"]
)
def test_what_is_not_linear_and_gaussian_is_left_to_particles(cpf):
    fluents = reals("x") + reals("o", kind="observ-fluent, real") + WAIT
    simulator = planning_simulator(hidden(fluents, cpf + "o = Normal(x', 1);", "x"))
    assert "particles" in simulator.filter.name


@pytest.mark.parametrize(("seed", "size"), [(0, 9), (1, 40), (2, 300)])
def test_a_flat_pomdp_is_filtered_exactly(seed, size):
    random, moves = rng(seed), np.zeros((2, size, size))
    for row in moves.reshape(-1, size):
        row[random.choice(size, 4, replace=False)] = 0.1, 0.2, 0.3, 0.4
    sights = np.array([random.permutation([0.7, 0.3, 0]) for _ in range(size)])
    colours = "red", "green", "blue"
    facts = [f"{'TU'[a]}(@s{s}, @s{t}) = {moves[a, s, t]};" for a, s, t in np.argwhere(moves)]
    facts += [f"O(@s{s}, @{colours[o]}) = {sights[s, o]};" for s, o in np.argwhere(sights)]
    tables = reals(
        "T(place, place)",
        "U(place, place)",
        "O(place, colour)",
        kind="non-fluent, real, default = 0.0",
    )
    problem = hidden(
        tables
        + "at : { state-fluent, place, default = @s0 }; o : { observ-fluent, colour };"
        + WAIT,
        """at' = Discrete_{?s : place}(if (wait) then U(at, ?s) else T(at, ?s));
        o = Discrete_{?c : colour}(O(at', ?c));""",
        "at == @s1",
        instance=f"non-fluents {{ {' '.join(facts)} }};",
        types=f"place : {{ {', '.join(f'@s{s}' for s in range(size))} }};",
    )
    beliefs, exact = Beliefs(planning_simulator(problem)), np.eye(size)[0]
    for action in random.integers(2, size=6):
        joint = (exact @ moves[action])[:, None] * sights
        seen = random.choice(3, p=joint.sum(axis=0))
        exact = joint[:, seen] / joint[:, seen].sum()
        beliefs.see({"o": colours[seen]}, {"wait": bool(action)})
        assert [*beliefs.shown.values()][:size] == pytest.approx(exact, abs=1e-12)
        assert (exact[beliefs.tracker.particles[0].astype(int)] > 0).all()
