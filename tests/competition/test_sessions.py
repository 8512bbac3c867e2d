"""Whole sessions: our client against our server."""

import pytest

from ippc_ospi import load_problem, solve
from ippc_ospi.agent.config import Config, Options
from ippc_ospi.competition.local import run_session
from ippc_ospi.competition.presets import Terms
from ippc_ospi.learning.learner import Learner
from ippc_ospi.learning.trainers.expert_iteration import ExpertIteration
from ippc_ospi.policies.cache import cache_path
from ippc_ospi.policies.neural import NeuralPolicy
from ippc_ospi.search.checks import UnlessOptimal
from ippc_ospi.simulator import build_simulator
from tests.helpers import CASES, CLASSIC_DOMAINS, Notices, fixed_work, made_up

BEST = [
    (("old_constraints",), 30),
    (("forced_choice",), 12),
    (("shared_draws",), 8),
    (("guarded_division",), 7),
    (("dialects/two_instances.rddl", "old_constraints_inst"), 30),
    (("dialects/two_instances.rddl", "old_constraints_b"), 60),
    (("dialects/no_non_fluents_block.rddl",), 20),
    (("dialects/objects_in_domain.rddl",), 20),
    *(
        ((f"dialects/{name}.rddl",), 30)
        for name in ("dollar_objects", "subtype", "integer_discount", "exponent_number")
    ),
]
GEARS = load_problem(CASES / "forced_choice")


def play(problem, rounds=2, listener=None, config=None, **options):
    options = Options(config=config or fixed_work(iterations=4), seed=1, **options)
    return run_session(problem, Terms(rounds=rounds, time_allowed=600), options, listener)


@pytest.mark.parametrize(("words", "best"), BEST, ids=str)
def test_every_case_reaches_its_best_value(words, best):
    problem = load_problem(CASES / words[0], *words[1:])
    result = play(problem)
    assert (result.rewards, result.fault) == ([best, best], None)
    assert solve(problem) == pytest.approx(best)


@pytest.mark.parametrize(
    "words",
    [
        *((domain, 10) for domain in CLASSIC_DOMAINS),
        ("ChromaticDice_ippc2018", 3),
        ("MarsRover_ippc2023", 1),
    ],
    ids=str,
)
def test_a_round_runs_its_full_length_with_no_illegal_action(words):
    problem = load_problem(*words)
    result = play(
        problem, rounds=1, config=fixed_work(iterations=3, samples=40, horizon=2), fresh=True
    )
    assert (result.steps, result.fault) == (problem.horizon, None)


def test_the_fallback_simulator_is_announced_and_plays():
    notices = Notices()
    result = play(
        load_problem(CASES / "pseudo_inverse"),
        1,
        notices,
        fixed_work(iterations=1, samples=8, horizon=1),
    )
    assert (len(result.rewards), result.fault) == (1, None)
    assert "pinverse" in notices


@pytest.mark.parametrize("agent", ["random", "noop"])
def test_the_baselines_stay_legal_where_the_noop_is_not(agent):
    assert play(GEARS, agent=agent).steps == 2 * GEARS.horizon


def test_a_learned_policy_is_cached_unless_fresh_is_asked_for():
    sources = [
        play(GEARS, fresh=fresh).player.strategy.base.source for fresh in (False, False, True)
    ]
    assert sources == ["learned", "cached", "learned"]


def test_learning_on_the_clock_comes_in_two_phases():
    class Order(Notices):
        def learning(self, progress, estimate):
            self.texts.append("learn")

        def step(self, played, state):
            self.texts.append("step")

    order = Order()
    run_session(
        GEARS,
        Terms(rounds=2, time_allowed=4),
        Options(config=Config(learning={"exact": False})),
        order,
    )
    first_step = order.texts.index("step")
    assert "learn" in order.texts[:first_step]
    assert "learn" in order.texts[first_step + 4 :]


@pytest.mark.parametrize(
    ("owner", "method", "notice"),
    [
        (ExpertIteration, "update", "learning failed"),
        (Learner, "solve", "solving failed"),
        (UnlessOptimal, "decide", "the search failed"),
        (NeuralPolicy, "propose", "learning failed"),
    ],
)
def test_play_goes_on_when_a_part_fails(monkeypatch, owner, method, notice):
    monkeypatch.setattr(owner, method, lambda *_: 1 / 0)
    config, notices = fixed_work(exact=owner is Learner), Notices()
    result = run_session(GEARS, Terms(rounds=2, time_allowed=600), Options(config=config), notices)
    assert (result.steps, result.fault) == (2 * GEARS.horizon, None)
    assert notice in notices


def test_ctrl_c_keeps_the_finished_rounds():
    class Impatient(Notices):
        def round_finished(self, rewards):
            if len(rewards) == 2:
                raise KeyboardInterrupt

    result = play(GEARS, rounds=5, listener=Impatient())
    assert (result.rewards, str(result.fault)) == ([12, 12], "interrupted")


def test_ctrl_c_while_learning_keeps_the_policy_so_far():
    class Impatient(Notices):
        def learning(self, progress, estimate):
            if progress > 0.5:
                raise KeyboardInterrupt

    assert str(play(GEARS, listener=Impatient()).fault) == "interrupted"
    assert cache_path(build_simulator(GEARS)).exists()


def test_a_state_with_no_legal_action_is_reported():
    problem = made_up(
        "n : { state-fluent, int, default = 0 }; go : { action-fluent, bool, default = false };",
        "n' = n + 1;",
        "go",
        "action-preconditions { go; go => n < 2; };",
    )
    result = play(problem, listener=(notices := Notices()))
    assert result.rewards == [2, 2]
    assert "no legal action was found in the state {n=2}" in notices
    assert "no legal action" in str(result.fault)


def test_a_round_ends_at_a_terminal_state():
    problem = made_up(
        "n : { state-fluent, int, default = 0 };", "n' = n + 1;", "1", "termination { n == 3; };"
    )
    result = play(problem)
    assert (result.rewards, result.fault) == ([3, 3], None)
