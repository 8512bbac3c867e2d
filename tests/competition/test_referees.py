"""Each referee's game is planned for, and played by the local referee too."""

import csv
import json
import math
from dataclasses import replace

import numpy as np
import pytest

from ippc_ospi import load_problem
from ippc_ospi.agent.config import Options
from ippc_ospi.checks.games import differences
from ippc_ospi.competition.client import Venue, compete
from ippc_ospi.competition.local import run_session
from ippc_ospi.competition.presets import Terms
from ippc_ospi.competition.rddlsim import running_rddlsim
from ippc_ospi.competition.server import Server
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.summary import summarise
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.policies.cache import cache_path
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import CASES, LIFE, Notices, fixed_work, made_up, needs_rddlsim, rng

with (CASES / "wild" / "expected.csv").open() as file:
    WILD = [
        (row["case"], float(row["optimum"]), semantics)
        for row in csv.DictReader(file)
        for semantics in ("rddlsim", "pyrddlgym")
        if row["referee"] in (semantics, "both")
    ]
NOOP = {  # its mean reward from rddlsim, and from pyRDDLGym
    "coin_and": (25, 50), "coin_times": (25, 50), "coin_or": (75, 50), "sum_rounding": (0, 1),
    "div_negative": (-3, -4), "nested_implies": (1, 0), "default_first": (1, 2),
    "int_guarded_div2": (4, 4), "int_pow_state": (4, 4), "nan_compare": (0, 0),
    "flag_times_inf": (0.5, math.nan), "invariant_ends": (10, 3), "bool_from_product": (3, 3),
    "infinite_reward": (-math.inf, -math.inf),
}  # fmt: skip
OPTIONS = Options(config=fixed_work(iterations=6), seed=1)


def case(name, semantics="auto"):
    return load_problem(CASES / "referees" / name, semantics=semantics)


def locally(problem, rounds=1, options=OPTIONS, listener=None):
    return run_session(problem, Terms(rounds=rounds, time_allowed=600), options, listener)


def on_rddlsim(problem, rounds=1, options=OPTIONS):
    with running_rddlsim(problem, rounds, 600, seed=1) as server:
        return compete(Venue(problem.name, "127.0.0.1", server.port), options)


@pytest.mark.parametrize(("name", "optimum", "semantics"), WILD)
def test_a_form_that_people_write_reaches_its_optimum(name, optimum, semantics):
    result = locally(load_problem(CASES / "wild" / name, semantics=semantics))
    assert (result.rewards, result.fault) == ([pytest.approx(optimum, abs=0.1)], None)


@needs_rddlsim
@pytest.mark.parametrize(("name", "optimum"), [row[:2] for row in WILD if row[2] == "rddlsim"])
def test_it_does_so_on_rddlsim(name, optimum):
    result = on_rddlsim(load_problem(CASES / "wild" / name))
    assert (result.rewards, result.fault) == ([pytest.approx(optimum, abs=0.1)], None)


@pytest.mark.parametrize("name", NOOP)
@pytest.mark.parametrize(("column", "semantics"), [(0, "rddlsim"), (1, "pyrddlgym")])
def test_the_compiled_simulator_and_the_local_referee_give_each_referees_value(
    name, column, semantics
):
    problem, expected = case(name, semantics), NOOP[name][column]
    simulator, slack = build_simulator(problem), 4 if name.startswith("coin") else 1e-9
    compiled = round_returns(simulator, NoopPolicy(simulator), random_keys(rng(), 200))
    refereed = locally(problem, 20, Options("noop", seed=1)).rewards
    for rewards in (compiled, refereed):
        assert np.mean(rewards) == pytest.approx(expected, abs=slack, nan_ok=True)


@needs_rddlsim
@pytest.mark.parametrize("name", NOOP)
def test_those_are_the_values_that_rddlsim_gives(name):
    result = on_rddlsim(case(name), 20, Options("noop"))
    slack = 4 if name.startswith("coin") else 1e-9
    assert (np.mean(result.rewards), result.fault) == (
        pytest.approx(NOOP[name][0], abs=slack),
        None,
    )


@pytest.mark.parametrize("play", [locally, pytest.param(on_rddlsim, marks=needs_rddlsim)])
@pytest.mark.parametrize(("name", "best"), [("coin_choice", 40), ("budget_rounding", -20)])
def test_the_client_recognises_rddlsims_game_with_no_setting(play, name, best):
    result = play(case(name, "rddlsim"), 2)
    assert (result.rewards, result.fault) == (pytest.approx([best, best]), None)


def test_a_budget_is_rounded_as_pyrddlgym_rounds_it():
    result = locally(case("budget_rounding", "pyrddlgym"), 2)
    assert result.fault is None
    assert min(result.rewards) >= -20


def test_a_cached_policy_of_one_game_is_not_used_for_the_other():
    summaries = [
        summarise(locally(case("coin_choice", semantics), 20, replace(OPTIONS, agent="policy")))
        for semantics in ("pyrddlgym", "rddlsim", "pyrddlgym")
    ]
    assert [s["policy"]["source"] for s in summaries] == ["learned", "learned", "cached"]
    assert [s["mean"] for s in summaries] == pytest.approx([50, 40, 50], abs=4)
    assert [s["referee"] for s in summaries[:2]] == ["pyRDDLGym", "the interpreter"]


@pytest.mark.parametrize(
    ("words", "is_shared"),
    [
        ((LIFE, 1), True),
        (("greenhouse",), True),
        (("Manufacturer_ippc2018", 1), True),
        (("RedFinnedBlueEye_ippc2018", 1), False),
        ((CASES / "referees" / "invariant_ends",), False),
    ],
)
def test_the_cache_is_shared_where_the_referees_agree(words, is_shared):
    simulators = [build_simulator(load_problem(*words, semantics=s)) for s in ("rddlsim", "auto")]
    assert (len({cache_path(simulator) for simulator in simulators}) == 1) == is_shared


@pytest.mark.parametrize(
    ("name", "line", "advice"),
    [
        ("coin_and", "hit' = on ^ Bernoulli", "use `if`"),
        ("coin_times", "x * Bernoulli", "use `if`"),
        ("sum_rounding", "sum_", "leave a margin"),
        ("div_negative", "div[n, 2]", "negative"),
        ("nested_implies", "a => (b => c)", "write it with"),
        ("default_first", "switch", "put it last"),
        ("flag_times_inf", "f(?o) * (1.0", "guard the division"),
        ("invariant_ends", "n <= 2", "keep it"),
    ],
)
def test_a_difference_is_shown_with_its_file_its_line_and_a_remedy(name, line, advice):
    (found,) = map(str, differences(build_simulator(case(name))))
    path, number, rest = found.split(":", 2)
    text = (CASES / "referees" / name / "domain.rddl").read_text()
    assert path.endswith("domain.rddl")
    assert line in text.split("\n")[int(number) - 1]
    assert advice in rest


@pytest.mark.parametrize(
    "reward", ["x * Normal(0, 1)", "mod[n, 3]", "if (go) then Bernoulli(0.5) else false"]
)
def test_there_is_no_warning_where_the_referees_agree(reward):
    fluents = """n : { state-fluent, int, default = 0 }; x : { state-fluent, real, default = 1.0 };
        go : { action-fluent, bool, default = false };"""
    assert made_up(fluents, "n' = n + go; x' = x;", reward).differences == []


@pytest.mark.parametrize(
    ("words", "reward"),
    [(("wild", "guarded_draw"), 2), (("referees", "flag_times_inf"), 0.5)],
)
def test_the_interpreter_scores_what_pyrddlgym_cannot_evaluate(words, reward):
    result = locally(load_problem(CASES.joinpath(*words)))
    assert (result.rewards, result.referee, result.fault) == ([reward], "the interpreter", None)


def test_a_refused_action_is_reported_as_such():
    """The server's rules are stricter than the text that it sends."""
    sent, notices = case("coin_choice"), Notices()
    strict = made_up(
        "on : { state-fluent, bool, default = true };"
        "hit : { state-fluent, bool, default = false };"
        "go : { action-fluent, bool, default = false };",
        "on' = on; hit' = hit;",
        domain="action-preconditions { ~go; };",
    )
    strict.sources = sent.sources
    with Server({sent.name: lambda: strict}, Terms(rounds=2, time_allowed=600)).running() as server:
        result = compete(Venue(sent.name, "127.0.0.1", server.port), OPTIONS, notices)
    assert "the server refused `go` at step 1" in notices
    assert str(result.fault) == "the server refused an action in 2 round(s)"


def test_an_infinite_reward_leaves_the_json_valid():
    text = json.dumps(summarise(locally(case("infinite_reward"), 2)), allow_nan=False)
    assert json.loads(text)["rewards"] == ["-Infinity", "-Infinity"]
    assert Estimate.of(json.loads(text)["rewards"]).mean == -math.inf
