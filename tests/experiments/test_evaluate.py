import csv
import json
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from PIL import Image

from ippc_ospi import InputError, evaluate, load_problem, solve, train
from ippc_ospi.agent.config import Options
from ippc_ospi.competition.local import run_session
from ippc_ospi.competition.presets import Terms
from ippc_ospi.experiments.report.gathering import gather
from tests.experiments.test_identity import TEMPLATE, record, saved
from tests.helpers import TEXTBOOK, fixed_work, hidden, made_up, parse, rddl

FLUENTS = """heads : { state-fluent, bool, default = false };
    bet : { action-fluent, bool, default = false };"""
TEXT = rddl(FLUENTS, "heads' = Bernoulli(0.6);", "3 * bet * heads' - bet + 10 * heads'")
COINS = parse(TEXT)


def always(state):
    return {"bet": True}


def ospi(folder, words):
    command = [sys.executable, "-m", "ippc_ospi", *words.split()]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(("referee", "rounds"), [(False, 5000), (True, 150)])
def test_means_differences_and_totals_match_a_hand_calculation(referee, rounds):
    found = evaluate(COINS, [always, "noop"], rounds=rounds, referee=referee)
    (betting, idle), (gap,) = found["policies"], found["differences"]
    assert found["simulator"] == ("pyRDDLGym" if referee else "the compiled simulator")
    assert betting["mean"] == pytest.approx(34, abs=1.5 * betting["ci95"])
    assert gap["mean"] == pytest.approx(betting["mean"] - idle["mean"])
    assert gap["standard_error"] == pytest.approx(3 * (5 * 0.24 / rounds) ** 0.5, rel=0.15)
    assert (idle["quantiles"]["50"], betting["actions"]) == (30, {"bet": 5})
    assert list(betting["reward_terms"].values()) == pytest.approx([9, -5, 30], rel=0.1)
    if not referee:
        assert sum(betting["reward_terms"].values()) == pytest.approx(betting["mean"])
        assert idle["worst_5_percent"] == pytest.approx(10 * (1 - 0.4**5 / 0.05), abs=0.7)


def test_intervals_cover_the_truth_nineteen_times_in_twenty():
    found = [evaluate(COINS, "noop", rounds=40, seed=seed)["policies"][0] for seed in range(600)]
    assert 0.93 <= np.mean([abs(own["mean"] - 30) <= own["ci95"] for own in found]) <= 0.97


@pytest.mark.parametrize("case", ["inventory1", "tiger"])
def test_a_table_earns_its_exact_value(tmp_path, case):
    train(problem := load_problem(TEXTBOOK / case), tmp_path / "p", seconds=20)
    found = evaluate(problem, tmp_path / "p", rounds=4000)
    assert found["optimum"] == pytest.approx(solve(problem))
    (own,) = found["policies"]
    assert own["mean"] == pytest.approx(found["optimum"], abs=1.5 * own["ci95"])


def test_memory_does_not_grow_with_the_rounds():
    def peak(rounds):
        tracemalloc.start()
        evaluate(COINS, ["noop", "constant"], rounds=rounds)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(600_000) < 1.2 * peak(120_000)


def test_a_policy_that_gets_stuck_has_no_mean():
    problem = made_up(
        FLUENTS, "heads' = Bernoulli(0.1);", "-1", "action-preconditions { ~heads; };"
    )
    (own,) = evaluate(problem, "noop", rounds=50)["policies"]
    assert own["mean"] is None
    assert 5 < own["failures"] < 30


def test_a_hidden_state_is_evaluated_on_the_referee_too():
    seen = "seen : { observ-fluent, bool };"
    problem = hidden(FLUENTS + seen, "heads' = ~heads; seen = heads';", "bet * heads")
    assert evaluate(problem, "constant", rounds=3, referee=True)["policies"][0]["mean"] == 2


def test_the_command_takes_a_users_rule_and_writes_a_trace_and_a_plot(tmp_path):
    (tmp_path / "p.rddl").write_text(TEXT)
    (tmp_path / "mine.py").write_text("rule = lambda state: {'bet': state['heads']}")
    flags = "--rounds 7 --set horizon=4 --trace t.csv --plot p.png --json"
    found = json.loads(ospi(tmp_path, f"evaluate p.rddl --policy mine:rule --policy noop {flags}"))
    rows = [r for r in csv.DictReader((tmp_path / "t.csv").open()) if r["policy"] == "mine:rule"]
    assert len(rows) == 28
    assert all(row["bet"] == row["heads"] for row in rows)
    assert sum(float(row["reward"]) for row in rows) == pytest.approx(
        7 * found["policies"][0]["mean"]
    )
    assert Image.open(tmp_path / "p.png").size


def test_a_sessions_trace_adds_up_to_its_rewards(tmp_path):
    (tmp_path / "p.rddl").write_text(TEXT)
    flags = "--agent random --rounds 3 --trace t.csv --record r.gif --json"
    rewards = json.loads(ospi(tmp_path, f"run p.rddl {flags}"))["rewards"]
    rows = list(csv.DictReader((tmp_path / "t.csv").open()))
    assert [sum(float(r["reward"]) for r in rows if r["round"] == n) for n in "123"] == rewards
    assert Image.open(tmp_path / "r.gif").n_frames == 5


@pytest.mark.parametrize(("name", "reason"), [("nop", "`noop`"), ("json:nothing", "has no")])
def test_an_unknown_policy_is_refused(name, reason):
    with pytest.raises(InputError, match=reason):
        evaluate(COINS, name)


def test_agents_with_one_seed_meet_the_same_noise_after_they_differ():
    """A round that ends early would shift all the later draws of a single stream."""
    luck = "luck : { state-fluent, real, default = 0.0 };"
    cpfs = "heads' = bet; luck' = Uniform(0, 1);"
    problem = made_up(FLUENTS + luck, cpfs, "luck'", "termination { heads; };", horizon=2)
    terms = Terms(rounds=12, time_allowed=60)
    idle, betting = (
        run_session(problem, terms, Options(a, seed=3)).rewards for a in ("noop", "random")
    )
    assert set(np.sign(np.subtract(idle, betting))) == {0, 1}  # the same first step, or both


@pytest.mark.parametrize(("is_paired", "sign"), [(True, 1), (False, 0)])
def test_a_report_uses_the_pairing(tmp_path, is_paired, sign):
    rounds = {"a": [1.0, 51.1, 100.9], "b": [0, 50, 100]}
    rows = [record(name, "1", own, is_paired=is_paired) for name, own in rounds.items()]
    results = gather([saved(tmp_path / "x", *rows)])
    assert results.comparison((TEMPLATE["domain"], "1"), "a", "b") == sign


def test_training_goes_on_from_a_file_and_says_how_it_stands(tmp_path):
    problem, config = load_problem("SysAdmin_MDP_ippc2011", 2), fixed_work(30, exact=False)
    first = train(problem, tmp_path / "a", seconds=1, config=config, seed=0)
    config = fixed_work(1, exact=False)
    second = train(problem, tmp_path / "b", seconds=1, config=config, start_from=tmp_path / "a")
    assert second["estimate"] > first["estimate"] - 2 * (first["ci95"] + second["ci95"])
    lead = second["instances"][0]["lead_over"]["random"]
    assert lead["mean"] > lead["ci95"]


def test_a_baseline_that_wins_is_what_train_saves(tmp_path):
    problem = made_up(FLUENTS, "heads' = Bernoulli(0.5);", "bet - 0.1 * heads")
    facts = train(problem, tmp_path / "p", seconds=1, config=fixed_work(1, exact=False), seed=0)
    assert evaluate(problem, tmp_path / "p")["policies"][0]["actions"] == {"bet": 5}
    assert facts["kind"] == "constant"
