"""Every long piece of work stops when told, and the session is played all the same."""

import itertools
import time

import numpy as np
import pytest

from ippc_ospi import InputError, load_problem
from ippc_ospi.agent.clock import Clock
from ippc_ospi.agent.config import Options
from ippc_ospi.agent.player import Player
from ippc_ospi.competition.local import run_session
from ippc_ospi.competition.presets import Terms
from ippc_ospi.deadline import Deadline, OutOfTime
from ippc_ospi.exact.solving import find_solution
from ippc_ospi.files import shipped
from ippc_ospi.learning.context import CannotLearn
from ippc_ospi.learning.learner import Learner
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.referee import Referee
from ippc_ospi.search.assembly import assemble
from ippc_ospi.search.calibration import measure_horizons
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.reference import ReferenceSimulator
from tests.helpers import CASES, LIFE, Notices, fixed_work, hidden, rng, simulator_for, trained_for

OVER = Deadline(at=0, limit=0)


def test_compiling_gives_way_to_the_reference_simulator():
    simulator = build_simulator(load_problem(CASES / "forced_choice"), deadline=OVER)
    assert "too short to compile" in simulator.engine
    action = NoopPolicy(simulator).propose(simulator.initial_state, np.array([1]), 1).actions
    vector = simulator.coding.to_vector(action[:, 0])
    assert Referee(simulator.problem).violation(simulator.problem.initial_state, vector) is None


def test_tabulation_calibration_and_learning_stop():
    simulator, trained = simulator_for(LIFE, 1), trained_for(LIFE, 1)
    with pytest.raises(OutOfTime):
        measure_horizons(simulator, trained.policy, trained.value, 10**7, rng(), OVER)
    with pytest.raises(InputError, match="too short"):
        find_solution(simulator.problem, deadline=OVER)
    with pytest.raises(CannotLearn):
        Learner(simulator, LearningSettings(iterations=10**6)).run(1, Deadline(limit=0))


@pytest.mark.parametrize("words", [(LIFE, 1), ("Acrobot_gym", 0)])
def test_a_search_that_is_cut_off_leaves_the_step_to_the_policy(words):
    simulator = simulator_for(*words)
    online = assemble(simulator, NoopPolicy(simulator), None, SearchSettings(), rng())
    assert online.decide(simulator.initial_state, 9, Deadline(limit=0)) is None


@pytest.mark.parametrize("tick", [1e-2, 1e-1])
@pytest.mark.parametrize(
    "words", [(CASES / "wild" / "clock_overrun",), ("Acrobot_gym", 0), ("PowerGen_ippc2023", 1)]
)
def test_a_round_is_played_in_time_however_slow_the_machine(monkeypatch, words, tick):
    """Each look at the time takes `tick` seconds, so this does not depend on the real machine."""
    problem, ticks = load_problem(*words), itertools.count()
    allowed = min(100 * problem.horizon, 10_000) * tick + 1
    monkeypatch.setattr(time, "perf_counter", lambda: tick * next(ticks))
    clock, referee = Clock(0, allowed, 1, problem.horizon), Referee(problem, 0)
    player, state = Player(problem, Options(seed=0), clock, Notices()), problem.initial_state
    player.strategy.learn()
    player.begin_round(1)
    for steps_to_go in range(problem.horizon, 0, -1):
        action = player.act(state, steps_to_go)
        assert referee.violation(state, action) is None
        state = referee.step(state, action)[0]
    assert clock.time_left > 0


@pytest.mark.parametrize("agent", ["search", "noop"])
def test_nothing_runs_on_the_slow_simulator_once_compiling_is_given_up(monkeypatch, agent):
    monkeypatch.setattr(Clock, "for_compiling", lambda clock: OVER)
    monkeypatch.setattr(Clock, "for_compiling_again", lambda clock: OVER)
    steps = []
    monkeypatch.setattr(ReferenceSimulator, "step", lambda *terms: steps.append(terms))
    for words in (("leaks",), (LIFE, 1)):
        terms, notices = Terms(rounds=1, time_allowed=600), Notices()
        result = run_session(
            problem := load_problem(*words), terms, Options(agent, fresh=True), notices
        )
        assert (result.fault, result.steps, steps) == (None, problem.horizon, [])
        assert "too short to compile" in notices


def test_a_named_policy_that_needs_forecasts_waits_for_the_compiled_problem(monkeypatch):
    monkeypatch.setattr(Clock, "for_compiling", lambda clock: OVER)
    options = Options("policy", shipped("policies") / "game-of-life" / "deep-1.safetensors")
    terms, notices = Terms(rounds=1, time_allowed=600), Notices()
    result = run_session(load_problem(LIFE, 1), terms, options, notices)
    assert "needs the compiled problem" in notices
    assert (result.fault, result.player.strategy.base.source) == (None, "file")


def test_compiling_is_tried_again_once_the_referee_is_timed_and_the_belief_catches_up(monkeypatch):
    monkeypatch.setattr(Clock, "for_compiling", lambda clock: OVER)
    problem = hidden(
        """n : { state-fluent, int, default = 0 }; on : { state-fluent, bool, default = false };
        seen : { observ-fluent, bool }; say : { action-fluent, bool, default = false };""",
        "n' = n + 1; on' = if (n == 0) then Bernoulli(0.5) else on; seen = on' ^ n == 0;",
        "(n >= 2) * (say <=> on)",  # it shows only after the first step
    )
    for seed in range(4):
        options = Options(config=fixed_work(), seed=seed, fresh=True)
        assert run_session(problem, Terms(rounds=1, time_allowed=600), options).rewards == [3]


def test_a_problem_too_large_for_its_clock_is_refused_with_the_cause():
    with pytest.raises(InputError, match="has 60 ground fluents"):
        run_session(load_problem(LIFE, 10), Terms(rounds=10**6, time_allowed=10), Options())
