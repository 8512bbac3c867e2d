"""The filters against Bayes' rule, worked by hand."""

import itertools

import numpy as np
import pytest
from scipy import stats

from ippc_ospi import load_problem
from ippc_ospi.belief import planning_simulator
from ippc_ospi.belief.tracking import track
from ippc_ospi.deadline import NEVER
from ippc_ospi.errors import InputError
from ippc_ospi.referee import Referee
from ippc_ospi.simulator.analysis.expectation import Expectation
from ippc_ospi.simulator.compiler.graph import FALSE, TRUE, Graph, NotCompilable
from ippc_ospi.simulator.compiler.operations import BOOLEAN
from ippc_ospi.simulator.ground_model import Dynamics
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import CASES, hidden, rng, simulator_for

WAIT = "wait : { action-fluent, bool, default = false };"


class Beliefs:
    """Follows a history with the policy's filter and with the large particle filter."""

    def __init__(self, simulator):
        self.simulator, self.notices = simulator, []
        self.tracker = track(simulator, rng(), self.notices.append)
        self.column = simulator.initial_state

    def see(self, observation, action=None):
        problem, coding = self.simulator.problem, self.simulator.coding
        self.tracker.action = move = coding.from_vector(problem.actions.from_dict(action or {}))[
            :, None
        ]
        self.tracker.observe(percept := problem.observations.from_dict(observation))
        self.column = self.simulator.perceive(self.column, move, percept[:, None])

    @property
    def own(self):
        return self.simulator.visible.to_dict(self.column[self.simulator.hidden_rows :, 0])

    @property
    def shown(self):
        """What the policy sees in a round that is played."""
        return self.simulator.visible.to_dict(self.tracker.states[self.simulator.hidden_rows :, 0])

    @property
    def particles(self):
        summary = self.simulator.summary
        marginals = summary.of_particles(self.tracker.particles[:, :, None])[:, 0]
        return summary.marginals.to_dict(marginals)


def test_both_filters_match_exact_bayesian_updating():
    pipes, wear = ("north", "middle", "south"), (0.03, 0.03, 0.06)
    gauges = {True: (0.2, 0.4, 0.4), False: (0.8, 0.19, 0.01)}
    states, random = list(itertools.product((False, True), repeat=3)), rng(1)
    beliefs, exact = Beliefs(simulator_for("leaks")), np.eye(8)[0]
    problem = beliefs.simulator.problem
    referee, state = Referee(problem, 0), problem.initial_state
    for _ in range(30):
        verb, where = random.choice(["listen", "listen", "dig"]), random.integers(3)
        action = {f"{verb}___{pipes[where]}": True}
        state, observation, *_ = referee.step(state, problem.actions.from_dict(action))
        gauge, hiss = int(observation[0]), bool(observation[1 + where])

        def chance(old, new, verb=verb, where=where, gauge=gauge, hiss=hiss):
            leaks = [0 if (verb, where) == ("dig", i) else max(old[i], wear[i]) for i in range(3)]
            moved = np.prod([p if now else 1 - p for p, now in zip(leaks, new, strict=True)])
            heard = (0.95 if hiss == new[where] else 0.05) if verb == "listen" else 1
            return moved * gauges[any(new)][gauge] * heard

        exact = exact @ np.array([[chance(old, new) for new in states] for old in states])
        exact /= exact.sum()
        beliefs.see(problem.observations.to_dict(observation), action)
        for pipe, marginal in zip(pipes, exact @ np.array(states), strict=True):
            assert beliefs.own[f"leaking___{pipe}"] == pytest.approx(marginal, abs=1e-12)
            assert beliefs.particles[f"leaking___{pipe}"] == pytest.approx(marginal, abs=0.1)
    assert not beliefs.notices


@pytest.mark.parametrize(
    ("kind", "reading", "value", "if_on", "if_off"),
    [
        ("real", "Normal(2 * on', 4)", 1.7, stats.norm(2, 2).pdf, stats.norm(0, 2).pdf),
        ("real", "on' - 3 * Normal(0, 1)", 4, stats.norm(1, 3).pdf, stats.norm(0, 3).pdf),
        ("real", "Uniform(0, 1 + on')", 0.5, stats.uniform(0, 2).pdf, stats.uniform(0, 1).pdf),
        ("real", "Exponential(1 + on')", 3, stats.expon(0, 2).pdf, stats.expon(0, 1).pdf),
        ("int", "Poisson(1 + 3 * on')", 3, stats.poisson(4).pmf, stats.poisson(1).pmf),
        ("int", "on' + Bernoulli(0.2)", 1, lambda x: 0.8, lambda x: 0.2),
        ("colour", "if (on') then @red else Discrete(colour, @red : 0.1, @green : 0.9, @blue : 0)",
         "red", lambda x: 1, lambda x: 0.1),
        ("real", "if (on') then Normal(0, 1) else 0.0", 0, lambda x: 0, lambda x: 1),
        ("real", "if (on') then Normal(0, 1e-20) else 0.0", 0, lambda x: 0, lambda x: 1),
        ("real", "if (on') then Poisson(2) else Normal(2, 1)", 2, lambda x: 1, lambda x: 0),
        ("real", "if (on') then Poisson(2) else Normal(2, 1)", 2.5, lambda x: 0, lambda x: 1),
        ("real", "0.1 * Poisson(1 + 3 * on')", 0.3, lambda x: stats.poisson(4).pmf(3),
         lambda x: stats.poisson(1).pmf(3)),
        ("int", "Binomial(9, 0.3 + 0.4 * on')", 4, stats.binom(9, 0.7).pmf,
         stats.binom(9, 0.3).pmf),
        ("real", "5000000.0 + on' + Bernoulli(0.2)", 5000001, lambda x: 0.8, lambda x: 0.2),
        ("real", "0.0000001 * (on' + Bernoulli(0.2))", 1e-7, lambda x: 0.8, lambda x: 0.2),
        ("real", "Normal(on', 0.00000001)", 0.5001, lambda x: 1, lambda x: 0),
        ("real", "on' + Normal(0, if (Bernoulli(0.1)) then 9 else 0.01)", 3,
         stats.norm(1, 3).pdf, stats.norm(0, 3).pdf),
        ("bool", "Normal(on', 1) > 0", True, lambda x: stats.norm.cdf(1), lambda x: 0.5),
        # This has no closed form here, and is compared by samples.
        ("real", "Laplace(2 * on', 1)", 1.7, stats.laplace(2).pdf, stats.laplace(0).pdf),
    ],
)  # fmt: skip
def test_each_kind_of_observation_is_weighed_by_its_likelihood(kind, reading, value, if_on, if_off):
    fluents = f"on : {{ state-fluent, bool, default = false }}; o : {{ observ-fluent, {kind} }};"
    problem = hidden(fluents + WAIT, f"on' = Bernoulli(0.3); o = {reading};", "on")
    beliefs = Beliefs(planning_simulator(problem))
    beliefs.see({"o": value})
    exact = 0.3 * if_on(value) / (0.3 * if_on(value) + 0.7 * if_off(value))
    is_factored = "Laplace" not in reading
    assert ("factored" in beliefs.simulator.engine) == is_factored
    assert beliefs.own["on"] == pytest.approx(exact, abs=1e-6 if is_factored else 0.25)
    assert beliefs.particles["on"] == pytest.approx(exact, abs=0.05)


DRIFTING = "x : { state-fluent, real, default = 0.0 }; o : { observ-fluent, real };" + WAIT


def test_a_hidden_real_follows_the_kalman_filter():
    problem = hidden(DRIFTING, "x' = x + Normal(0, 1); o = Normal(x', 2);", "x")
    beliefs, mean, variance = Beliefs(planning_simulator(problem)), 0.0, 0.0
    for reading in (1.0, 2.5, 2.0, 4.0, 3.0):
        gain = (variance + 1) / (variance + 3)
        mean, variance = mean + gain * (reading - mean), (1 - gain) * (variance + 1)
        beliefs.see({"o": reading})
        for found, slack in ((beliefs.particles, 0.1), (beliefs.own, 0.5)):
            assert (found["x"], found["x.sd"]) == pytest.approx((mean, variance**0.5), abs=slack)


def test_many_bits_that_are_observed_at_once_are_all_kept():
    beliefs = Beliefs(simulator_for(CASES / "partial" / "combination"))
    secret = rng().random(24) < 0.5
    beliefs.see({f"shown___d{i + 1}": bit for i, bit in enumerate(secret)})
    beliefs.see({})
    for found in (beliefs.own, beliefs.particles):
        assert [found[f"secret___d{i + 1}"] for i in range(24)] == secret.tolist()
    assert not beliefs.notices


def test_fifty_coupled_noisy_bits_are_tracked_better_than_they_are_observed():
    simulator, random = simulator_for("SysAdmin_POMDP_ippc2011", 10), rng()
    beliefs, state, errors = Beliefs(simulator), simulator.world.initial_state, []
    for _ in range(30):
        step = simulator.world.step(state, simulator.coding.noop(), random_keys(random, 1))
        state, seen = step.states, step.observations[:, 0]
        beliefs.see(simulator.problem.observations.to_dict(seen))
        guesses = (seen, [*beliefs.own.values()][:50], [*beliefs.particles.values()])
        errors.append([((np.array(guess) - state[:, 0]) ** 2).sum() for guess in guesses])
    raw, own, particles = np.mean(errors, axis=0)
    assert max(own, particles) < 0.6 * raw
    assert not beliefs.notices


@pytest.mark.parametrize(("chance", "notices"), [("1e-12", 0), ("0.5 * ~wait", 1)])
def test_only_an_impossible_observation_gets_a_notice_and_either_is_believed(chance, notices):
    fluents = "broken : { state-fluent, bool, default = false }; o : { observ-fluent, bool };"
    cpfs = f"broken' = broken | Bernoulli({chance}); o = broken' ^ wait;"
    beliefs = Beliefs(planning_simulator(hidden(fluents + WAIT, cpfs, "broken")))
    beliefs.see({"o": False}, {"wait": True})
    assert not beliefs.notices
    beliefs.see({"o": True}, {"wait": True})
    beliefs.see({"o": False})
    assert ["impossible" in notice for notice in beliefs.notices] == [True] * notices
    assert beliefs.own["broken"] == beliefs.particles["broken"] == 1


def test_a_reading_far_in_the_tail_moves_the_belief_as_bayes_says():
    cpfs = "x' = max[x, -1000] + Normal(0, 1); o = Normal(x', 1);"  # so not for a Kalman filter
    problem = hidden(DRIFTING, cpfs, "x")
    beliefs = Beliefs(planning_simulator(problem))
    beliefs.see({"o": 300})
    assert (beliefs.own["x"], beliefs.particles["x"]) == pytest.approx((150, 150), abs=0.4)
    assert not beliefs.notices
    beliefs.see({"o": 900})  # by which the last state was far from all its particles
    assert "lost track" in beliefs.notices[0]


def test_a_real_that_is_lost_is_found_again():
    problem = hidden(DRIFTING, "x' = x + Uniform(0, 0.1); o = x' + Uniform(-1, 1);", "x")
    beliefs = Beliefs(planning_simulator(problem))
    for reading in (0, 300, 300):
        beliefs.see({"o": reading})
    assert any("impossible" in notice for notice in beliefs.notices)
    assert (beliefs.shown["x"], beliefs.particles["x"]) == pytest.approx((300, 300), abs=2)


def test_a_round_that_goes_on_is_evidence():
    fluents = "weak : { state-fluent, bool, default = false }; o : { observ-fluent, bool };"
    fluents += "fell : { state-fluent, bool, default = false };"
    cpfs = "weak' = weak | Bernoulli(0.5); fell' = weak; o = Bernoulli(0.5);"
    problem = hidden(fluents + WAIT, cpfs, "weak", "termination { fell; };")
    beliefs = Beliefs(planning_simulator(problem))
    beliefs.see({})
    beliefs.see({})
    assert beliefs.own["weak"] == pytest.approx(0.5)  # 0.75 if it had not counted
    assert beliefs.particles["weak"] == pytest.approx(0.5, abs=0.05)


def test_a_problem_that_is_not_compiled_still_has_a_belief():
    problem = load_problem(CASES / "partial" / "signpost")
    beliefs = Beliefs(planning_simulator(problem, deadline=NEVER.within(0, grace=0)))
    assert "compiled" not in beliefs.simulator.engine
    beliefs.see({})
    beliefs.see({"sign-left": True}, {"read": True})
    assert beliefs.own["prize-left"] == beliefs.particles["prize-left"] == 1


CONSTANT = DRIFTING + "begun : { state-fluent, bool, default = false };"


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("variance", [0.1, 1e-9])
def test_a_hidden_constant_has_the_posterior_however_sharp_the_readings(seed, variance):
    cpfs = "begun' = true; x' = if (begun) then x else Uniform(-9, 9);"
    cpfs += f"o = if (begun) then Normal(x * x * x, {variance}) else 0.0;"
    beliefs, random = Beliefs(planning_simulator(hidden(CONSTANT, cpfs, "x"))), rng(seed)
    truth, deviation = random.uniform(2, 5), variance**0.5
    readings = random.normal(truth**3, deviation, 30)
    for reading in (0, *readings):
        beliefs.see({"o": reading})
    grid = truth + np.linspace(-0.1, 0.1, 2001) * deviation
    logarithms = stats.norm.logpdf(readings[:, None], grid**3, deviation).sum(axis=0)
    weights = np.exp(logarithms - logarithms.max())
    mean = np.average(grid, weights=weights)
    spread = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert beliefs.shown["x"] == pytest.approx(mean, abs=0.3 * spread)
    assert beliefs.shown["x.sd"] == pytest.approx(spread, rel=0.2)
    assert not beliefs.notices


def test_a_hidden_real_with_two_possible_values_takes_no_other():
    cpfs = "begun' = true; x' = if (begun) then x else 0.25 + 0.5 * Bernoulli(0.5);"
    beliefs = Beliefs(planning_simulator(hidden(CONSTANT, cpfs + "o = Normal(x', 4);", "x")))
    for reading in (0.3, 1, -1, 2):
        beliefs.see({"o": reading})
    assert set(beliefs.tracker.particles[-1]) == {0.25, 0.75}


def uncompiled(monkeypatch, kind, reading):
    def refuse(*arguments, **keywords):
        raise NotCompilable("of a test")

    monkeypatch.setattr(Dynamics, "of", refuse)
    fluents = f"on : {{ state-fluent, bool, default = false }}; o : {{ observ-fluent, {kind} }};"
    cpfs = f"on' = on | Bernoulli(0.3); o = {reading};"
    return planning_simulator(hidden(fluents + WAIT, cpfs, "on"))


def test_a_problem_that_is_not_compiled_follows_bayes_by_rejection(monkeypatch):
    beliefs = Beliefs(uncompiled(monkeypatch, "int", "Poisson(2 + 3 * on')"))
    beliefs.see({"o": 6})
    on, off = 0.3 * stats.poisson(5).pmf(6), 0.7 * stats.poisson(2).pmf(6)
    assert "because of a test" in beliefs.simulator.engine
    assert beliefs.shown["on"] == pytest.approx(on / (on + off), abs=0.1)


def test_a_noisy_real_reading_with_no_likelihood_is_refused_with_the_reason(monkeypatch):
    with pytest.raises(InputError, match=r"observation o is a real number .* because of a test"):
        Beliefs(uncompiled(monkeypatch, "real", "Normal(on', 1)"))


@pytest.mark.parametrize("seed", range(30))
def test_a_compiled_expectation_is_the_sum_over_all_states(seed):
    g, random = Graph(), rng(seed)
    bits, chances = [g.input("state", row, BOOLEAN) for row in range(5)], random.random(5)
    nodes = list(bits)
    for _ in range(10):
        a, b, c = random.choice(nodes, 3).tolist()
        forms = (g.and_(a, b, c), g.or_(a, g.not_(b)), g.add(a, b, c), g.select(a, b, c))
        nodes.append(random.choice([*forms, g.apply("lt", a, b), g.apply("mul", a, b)]).item())
    root, expect, exact = g.add(*nodes[-3:]), Expectation(g, ()), 0.0
    for bit, p in zip(bits, chances, strict=True):
        expect.add_cluster([(g.constant(1 - p), {bit: FALSE}), (g.constant(p), {bit: TRUE})])
    inner = [node for node in g.cone([root]) if node not in bits]
    for case in itertools.product((FALSE, TRUE), repeat=5):
        value = g.substituted(dict(zip(bits, case, strict=True)), inner).get(root, root)
        exact += np.where(case, chances, 1 - chances).prod() * g[value].value
    assert g[expect.mean(root)].value == pytest.approx(exact)


def test_a_belief_that_takes_too_long_keeps_fewer_particles_and_goes_on():
    problem = load_problem(CASES / "partial" / "signpost")
    beliefs = Beliefs(planning_simulator(problem, deadline=NEVER.within(0, grace=0)))
    beliefs.see({})
    beliefs.see({"sign-left": True}, {"read": True})
    beliefs.see({})
    beliefs.tracker.limit(0)
    beliefs.see({})
    assert beliefs.tracker.particles.shape[1] == 1
    assert "fewer particles" in beliefs.notices[0]
    assert beliefs.own["prize-left"] == beliefs.particles["prize-left"] == 1


def test_a_short_clock_does_not_spoil_a_belief_that_is_cheap():
    beliefs = Beliefs(simulator_for(CASES / "partial" / "diagnosis"))
    for _ in range(8):
        beliefs.tracker.limit(0)
        beliefs.see({})
    beliefs.see({"alarm": True}, {"test": True})
    assert beliefs.own["cracked"] == pytest.approx(0.8)
    assert beliefs.particles["cracked"] == pytest.approx(0.8, abs=0.03)
