"""Both filters against exact posteriors, on generated models."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from ippc_ospi.belief import planning_simulator
from tests.belief.test_filters import WAIT, Beliefs
from tests.helpers import hidden, rng

DEVIATIONS = (3, 0.3, 0.01, 1e-4)
STEPS = 4


def reals(*names, kind="state-fluent, real, default = 0.0"):
    return "".join(f"{name} : {{ {kind} }};" for name in names)


def sum_of(weights, names):
    return " + ".join(f"({w:.3f}) * {name}" for w, name in zip(weights, names, strict=True))


def gaussian_mixture(dynamics, sensors, deviation, jump, readings):
    """The exact mean and spread after each reading: a Kalman filter for each sequence of jumps."""
    parts = [(0.0, np.zeros(2), np.zeros((2, 2)))]
    for reading in readings:
        earlier, parts = parts, []
        for (weight, mean, covariance), has_jumped in itertools.product(earlier, (0, 1)):
            mean = dynamics @ mean
            covariance = dynamics @ covariance @ dynamics.T + np.diag([1 + 2500 * has_jumped, 1])
            spread = sensors @ covariance @ sensors.T + deviation**2 * np.eye(len(sensors))
            weight += stats.multivariate_normal(sensors @ mean, spread).logpdf(reading)
            gain = covariance @ sensors.T @ np.linalg.inv(spread)
            parts.append((
                weight + stats.bernoulli(jump).logpmf(has_jumped),
                mean + gain @ (reading - sensors @ mean),
                covariance - gain @ sensors @ covariance,
            ))  # fmt: skip
        weights, means, covariances = map(np.array, zip(*parts, strict=True))
        mean = softmax(weights) @ means
        variances = covariances.diagonal(axis1=1, axis2=2) + (means - mean) ** 2
        yield mean, np.sqrt(softmax(weights) @ variances)


@pytest.mark.parametrize("jumps", [False, True])
@pytest.mark.parametrize("deviation", DEVIATIONS)
@pytest.mark.parametrize("seed", range(4))
def test_a_linear_gaussian_model_with_rare_jumps(seed, deviation, jumps):
    random, names = rng(seed), ["o", "p"][: 1 + seed % 2]
    dynamics = random.uniform(-0.6, 0.6, (2, 2)).round(3)
    sensors = (np.eye(2) + random.uniform(-0.5, 0.5, (2, 2))).round(3)[: len(names)]
    cpfs = f"""
        x' = {sum_of(dynamics[0], "xy")} + Normal(0, 1) + Bernoulli(0.00001) * Normal(0, 2500);
        y' = Normal({sum_of(dynamics[1], "xy")}, 1);"""
    for name, weights in zip(names, sensors, strict=True):
        mean = sum_of(weights, ["x'", "y'"])
        cpfs += f"{name} = Normal({mean}, {deviation**2:.10f});"
    fluents = reals("x", "y") + reals(*names, kind="observ-fluent, real") + WAIT
    beliefs, state, readings = Beliefs(planning_simulator(hidden(fluents, cpfs, "x"))), [0, 0], []
    for step in range(STEPS):
        state = dynamics @ state + random.normal(size=2) + [60 * (jumps and step == 1), 0]
        readings.append(sensors @ state + deviation * random.normal(size=len(names)))

    exact = gaussian_mixture(dynamics, sensors, deviation, 1e-5, readings)
    for reading, (mean, spread) in zip(readings, exact, strict=True):
        beliefs.see(dict(zip(names, reading, strict=True)))
        for found, slack in ((beliefs.particles, 0.25), (beliefs.own, 1.5)):
            assert np.abs(([found["x"], found["y"]] - mean) / spread).max() < slack
        assert [beliefs.particles["x.sd"], beliefs.particles["y.sd"]] == pytest.approx(spread, 0.2)
    assert not beliefs.notices


@pytest.mark.parametrize("deviation", DEVIATIONS)
@pytest.mark.parametrize("seed", range(4))
def test_a_hidden_markov_model_with_rare_and_impossible_moves(seed, deviation):
    random, colours = rng(seed), ("red", "green", "blue")
    stay = random.uniform(0.2, 0.8, 2).round(3)
    moves = np.array([[stay[0], 1 - stay[0], 0], [1 - stay[1] - 1e-6, stay[1], 1e-6], [0, 0, 1]])
    rows = [
        "Discrete(colour, "
        + ", ".join(f"@{c} : {p:.7f}" for c, p in zip(colours, row, strict=True))
        + ")"
        for row in moves
    ]
    cpfs = f"""c' = if (c == @red) then {rows[0]}
        else if (c == @green) then {rows[1]} else {rows[2]};
        o = Normal((c' == @green) + 40 * (c' == @blue), {deviation**2:.10f});"""
    fluents = "c : { state-fluent, colour, default = @red }; o : { observ-fluent, real };" + WAIT
    beliefs, exact = Beliefs(planning_simulator(hidden(fluents, cpfs, "c == @red"))), np.eye(3)[0]
    for level in (0, 1, 1, 40, 40):
        reading = level + deviation * random.normal()
        with np.errstate(divide="ignore"):
            exact = softmax(
                np.log(exact @ moves) + stats.norm([0, 1, 40], deviation).logpdf(reading)
            )
        beliefs.see({"o": reading})
        for found, slack in ((beliefs.own, 1e-6), (beliefs.particles, 0.05)):
            assert [found[f"c___{c}"] for c in colours] == pytest.approx(exact, abs=slack)
        assert (exact[beliefs.tracker.particles[0].astype(int)] > 0).all()


@pytest.mark.parametrize("deviation", DEVIATIONS)
def test_no_particle_leaves_the_states_that_the_model_allows(deviation):
    """x is in one of two bands, and y is always one more."""
    fluents = reals("x", "y") + "o : { observ-fluent, real };" + WAIT
    cpfs = f"""x' = if (y > 0) then x else 100 * Bernoulli(0.5) + Uniform(0, 1); y' = x' + 1;
        o = Normal(wait * x', {deviation**2:.10f});"""
    beliefs = Beliefs(planning_simulator(hidden(fluents, cpfs, "x")))
    for reading, action in [(0, {})] * 5 + [(100.5, {"wait": True})] * 2:
        beliefs.see({"o": reading}, action)
        own = beliefs.simulator.filter._particles(beliefs.column)[:, :, 0]
        for x, y in (beliefs.tracker.particles, own):
            assert (x % 100 <= 1).all()
            assert y == pytest.approx(x + 1)
    assert (beliefs.own["x"], beliefs.particles["x"]) == pytest.approx((100.5, 100.5), abs=0.2)


@pytest.mark.parametrize(
    ("gauge", "kind", "reading", "low", "high"),
    [
        ("max[1.0, NOISY]", "real", 1.0, -np.inf, 1),
        ("max[0.0, min[2.5, NOISY]]", "real", 2.5, 2.5, np.inf),
        ("max[0.0, min[2.5, NOISY]]", "real", 1.5, None, None),
        ("round[NOISY]", "int", 2, 1.5, 2.5),
        ("0.5 * floor[2 * NOISY]", "real", 1.5, 1.5, 2),
        ("min[2, ceil[NOISY]]", "int", 2, 1, np.inf),
        ("floor[min[2.0, NOISY]]", "int", 1, 1, 2),
        ("3 - NOISY < 1", "bool", True, 2, np.inf),
    ],
)
@pytest.mark.parametrize("deviation", [1, 0.2])
def test_a_clipped_rounded_or_compared_reading(gauge, kind, reading, low, high, deviation):
    noisy = f"Normal(3 * c', {deviation**2:.4f})"
    fluents = f"c : {{ state-fluent, bool, default = false }}; o : {{ observ-fluent, {kind} }};"
    cpfs = f"c' = Bernoulli(0.3); o = {gauge.replace('NOISY', noisy)};"
    beliefs = Beliefs(planning_simulator(hidden(fluents + WAIT, cpfs, "c")))
    beliefs.see({"o": reading})
    laws = stats.norm([0, 3], deviation)
    masses = laws.pdf(reading) if low is None else laws.sf(low) - laws.sf(high)
    exact = 0.3 * masses[1] / (masses @ [0.7, 0.3])
    assert beliefs.own["c"] == pytest.approx(exact, abs=2e-3)
    assert beliefs.particles["c"] == pytest.approx(exact, abs=0.05)
