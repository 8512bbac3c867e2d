import csv
import json
import os
import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from PIL import Image

from ippc_ospi import Config
from ippc_ospi.cli import app, main
from ippc_ospi.policies.files import read_header
from tests.helpers import CASES, DATA, LIFE, TEXTBOOK, fixed_work

PUMPS = CASES / "old_constraints"


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    fixed_work().save(tmp_path / "quick.toml")

    def call(*words, status=0):
        monkeypatch.setattr(sys, "argv", ["ippc-ospi", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            main()
        output = capsys.readouterr()
        assert (stop.value.code or 0) == status, output.err
        return output.err if status else output.out

    return call


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_import_nothing_heavy(flag):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ippc_ospi", flag],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "ospi" in done.stdout
    assert not any(name in done.stderr for name in ("torch", "numba", "pyRDDLGym"))


@pytest.mark.parametrize("name", typer.main.get_command(app).commands)
def test_a_command_explains_itself_and_a_wrong_option(cli, name):
    assert "Usage" in cli(name, "--help")
    assert "--nonsense" in cli(name, "--nonsense", status=2)


def test_run_prints_one_json_object(cli):
    result = json.loads(cli("run", PUMPS, "--rounds", 3, "--config", "quick.toml", "--json"))
    assert [result[key] for key in ("instance", "rewards", "mean", "ci95")] == [
        "old_constraints_inst",
        [30] * 3,
        30,
        0,
    ]
    assert result["policy"]["mean"] == 30


def test_a_trained_policy_is_used_and_refused_elsewhere(cli):
    cli("train", PUMPS, "--seconds", 5, "--config", "quick.toml", "--out", "new/pumps.safetensors")
    summary = cli(
        "run", PUMPS, "--rounds", 2, "--agent", "policy", "--policy", "new/pumps.safetensors"
    )
    assert "mean reward   30.00" in summary
    assert "(file;" in summary
    error = cli("run", "greenhouse", "--policy", "new/pumps.safetensors", status=2)
    assert "a policy for old_constraints_inst" in error


def test_compete_plays_against_serve(cli):
    command = [
        sys.executable,
        "-m",
        "ippc_ospi",
        "serve",
        PUMPS,
        "greenhouse",
        "--port",
        "0",
        "--rounds",
        "2",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            port = server.stderr.readline().partition(";")[0].rpartition(":")[2]
            result = cli(
                "compete",
                "old_constraints_inst",
                "--port",
                port,
                "--config",
                "quick.toml",
                "--json",
            )
            assert json.loads(result)["rewards"] == [30, 30]
            assert "round 2/2: reward 30" in [server.stderr.readline() for _ in range(3)][-1]
        finally:
            server.kill()


def test_tune_writes_a_configuration_and_a_plot(cli, tmp_path):
    cli("train", PUMPS, "--seconds", 5, "--config", "quick.toml", "--out", "policy")
    assert "on 8 fresh rounds: 30.00" in cli(
        "tune", PUMPS, "--policy", "policy", "--rounds", 2, "--trials", 3, "--step-time", 5
    )
    assert Config.load(tmp_path / "tuned.toml") != Config()
    assert Image.open(tmp_path / "tuned.png").format == "PNG"
    assert "no search fits" in cli(
        "tune", PUMPS, "--policy", "policy", "--step-time", 1e-9, status=2
    )


def test_explain_shows_a_decision_for_the_state_given(cli):
    text = cli(
        "explain",
        CASES / "forced_choice",
        "--set",
        "current=@high",
        "--steps-to-go",
        1,
        "--config",
        "quick.toml",
    )
    assert "state: {current=@high}" in text
    assert "chosen: shift(@low)" in text


def test_check_describes_and_cross_checks(cli):
    facts = json.loads(cli("check", LIFE, 1, "--cross-check", "--json"))
    assert (facts["horizon"], facts["action_space"]) == (40, "10 joint actions")
    assert facts["cross_check"].startswith("agrees")


def test_solve_prints_the_value(cli):
    found = json.loads(cli("solve", CASES / "guarded_division", "--json"))
    assert found.pop("method").startswith("backward induction")
    assert found == {"value": 7, "upper_bound": 7, "lower_bound": 7, "is_sampled": False}


def test_solve_writes_a_policy_and_a_table_that_shows_the_rule(cli, tmp_path):
    case = TEXTBOOK / "inventory1"
    assert "exact" in cli("solve", case, "--out", "best", "--table", "rule.csv")
    rows = [*csv.DictReader((tmp_path / "rule.csv").read_text().splitlines())]
    assert [row["state"] for row in rows] == [f"stock(p1)={stock}" for stock in range(61)]
    assert float(rows[0]["value"]) == pytest.approx(-704.3343)
    assert (rows[0]["action"][:10], rows[30]["action"]) == ("order(p1)=", "order(p1)=0")
    assert "optimum       -704.3343; the mean is" in cli(
        "run", case, "--policy", "best", "--rounds", 2
    )
    assert "over --out" in cli("solve", case, "--out", "best", "--table", "best", status=2)


def test_solve_calls_a_bound_a_bound(cli):
    found = json.loads(cli("solve", TEXTBOOK / "crews30", "--json"))
    assert (found["value"], found["upper_bound"]) == (None, pytest.approx(-10625.61, rel=1e-5))


def test_solve_bounds_what_no_table_holds(cli):
    found = json.loads(cli("solve", TEXTBOOK / "house_sale", "--seconds", 3, "--json"))
    assert (found["value"], found["is_sampled"]) == (None, True)
    assert 150.02 < found["upper_bound"] < 180  # the optimum, and about what foresight earns


def test_train_stops_when_the_gap_is_shown_and_its_file_keeps_the_bound(cli):
    case = TEXTBOOK.parent / "coupled" / "feed_blend"
    assert "such as 1%" in cli("train", case, "--seconds", 1, "--out", "a", "--gap", 1, status=2)
    shown = cli("train", case, "--seconds", 40, "--gap", "20%", "--out", "best", "--seed", 0)
    assert "a gap of 20% is shown" in shown
    assert read_header(Path("best"))["seconds"] < 30
    shown = cli("evaluate", case, "--policy", "best", "--rounds", 2)
    assert re.search(r"upper bound: 8[01]\.\d+, by .*is at most \d+\.\d% from the optimum", shown)


def test_train_reports_the_optimum(cli):
    words = "train", TEXTBOOK / "gambler", "--seconds", 60, "--out", "best", "--json"
    found = json.loads(cli(*words))
    assert (found["kind"], found["upper_bound"]) == ("table", pytest.approx(0.2464888))


def test_list_shows_instances(cli):
    assert cli("list", "wildlife").split()[:2] == ["WildlifePreserve_ippc2018", "1-20"]


def test_a_round_is_saved_as_an_animation(cli, tmp_path):
    cli(
        "run",
        "TowerOfHanoi_arcade",
        0,
        "--agent",
        "random",
        "--seed",
        0,
        "--rounds",
        1,
        "--record",
        "round.gif",
    )
    assert Image.open(tmp_path / "round.gif").n_frames > 1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["run", "missing.rddl"], "cannot read missing.rddl: No such file"),
        (["run", LIFE, 11], "has no instance `11`"),
        (["run", LIFE], "needs an instance"),
        (["run", PUMPS / "domain.rddl"], "has no `instance` block"),
        (["run", PUMPS, "--policy", "nothing"], "cannot read the policy file nothing"),
        (["run", PUMPS, "--time-allowed", "nan"], "positive number"),
        (["check", "quick.toml"], "quick.toml:1: syntax error"),
        (["train", PUMPS, "--seconds", 1, "--out", "quick.toml/policy"], "cannot write"),
        (["bench", "smoek", "--out", "results"], "did you mean `smoke`"),
        (["report", "."], "cannot read results.jsonl"),
        (["serve", PUMPS, "--preset", "ippc1999"], "no preset `ippc1999`"),
    ],
)
def test_bad_input_gets_a_short_message_and_status_2(cli, words, cause):
    assert cause in cli(*words, status=2)


def test_no_server_at_the_address_is_named(cli):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        port = unused.getsockname()[1]
        assert f"no server at localhost:{port}" in cli(
            "compete", "x", "--port", port, "--wait", 0, status=1
        )


def test_the_commands_work_on_a_partially_observed_problem(cli):
    facts = json.loads(cli("check", "leaks", "--cross-check", "--json"))
    assert (facts["belief"], facts["warnings"]) == ("a factored filter", [])
    cli("train", "leaks", "--seconds", 1, "--config", "quick.toml", "--out", "leaks.policy")
    given = "leaks", "--policy", "leaks.policy", "--config", "quick.toml", "--seed", 1
    assert json.loads(cli("run", *given, "--rounds", 1, "--json"))["policy"]["rounds"] > 0
    shown = cli("explain", *given, "--set", "leaking(north)", "--set", "gauge=@very_low")
    assert "step 1: " in shown
    assert "saw {gauge=@very_low" in shown
    assert "belief: {leaking(" in shown
    assert "too large" in cli("solve", "leaks", "--out", "table", status=2)


@pytest.mark.parametrize(
    "words", [("train", "--seconds", 5, "--out", "policy"), ("run", "--rounds", 1, "--fresh")]
)
def test_learning_is_logged(cli, tmp_path, words):
    cli(*words, LIFE, 10, "--config", "quick.toml", "--log", "log.csv")
    rows = [*csv.DictReader((tmp_path / "log.csv").read_text().splitlines())]
    assert {"the no-op", "the best constant action"} < {row["trainer"] for row in rows}
    first, *_, last = (row for row in rows if row["trainer"] == "expert iteration")
    assert (first["updates"], last["updates"]) == ("0", "10")
    assert float(first["seconds"]) < float(last["seconds"])
    assert float(last["value_loss"]) > 0
    best = max(rows, key=lambda row: float(row["reward"]))
    assert (best["is_best"], best["trainer"]) == ("True", rows[-1]["chosen_trainer"])


def test_a_console_that_has_only_ascii_still_shows_a_report(tmp_path):
    command = [sys.executable, "-m", "ippc_ospi", "report", DATA / "version1", "--out", tmp_path]
    shown = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert rb"\xb1" in shown


def test_the_tutorial_runs_in_an_empty_folder(cli):
    tutorial = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text()
    for name, text in re.findall(r"^cat > (\S+) <<'END'\n(.*?)^END", tutorial, re.M | re.S):
        Path(name).write_text(text)
    lines = re.findall(r"^ippc-ospi ((?!serve|compete).*)", tutorial, re.MULTILINE)
    shown = [cli(*shlex.split(line)) for line in lines]
    _, solved, played, explained, _, compared, changed, trained, grown = shown
    rule, dearer = (float(re.search(r"repair +(\S+) ±", own)[1]) for own in (compared, changed))
    assert dearer < rule < float(re.search(r"value is (\d+)\.", solved)[1])
    optimum = re.search(r"value is (\d+)\.", solved)[1]
    assert re.search(rf"optimum +{optimum}\.", played)
    assert "wear(north)=@broken" in explained
    assert "for the domain pumps" in trained
    assert "plant, search agent, 10 round(s)" in grown

    domain = Path("pumps.rddl")
    domain.write_text(domain.read_text().replace("-SERVICE-COST", "-SERVICE-CST"))
    assert f"```\n{cli(*shlex.split(lines[0]), status=2)}```" in tutorial


def test_a_session_takes_the_users_own_parts_by_name(cli, tmp_path):
    (tmp_path / "named_parts.py").write_text(
        "idle = lambda state: {}\nzero = lambda state: 0\n"
        "follow = lambda path: path.state.actions[: path.depth == 0]\n"
        "leave = lambda path: path.state.actions[1:2] * (path.depth == 0)\n"
    )
    words = ["run", "greenhouse", "--rounds", 1, "--config", "quick.toml", "--set", "horizon=3"]
    words += ["--policy", "named_parts:idle", "--leaf", "named_parts.py:zero", "--json"]
    found = json.loads(cli(*words, "--choice", "named_parts:follow"))
    assert (found["policy"]["source"], found["departures"]) == ("function", 0)
    assert "allow_unsafe" in cli(*words, "--choice", "named_parts:leave", status=2)
    assert "did you mean" in cli(*words, "--choice", "named_parts:folow", status=2)


def test_export_shows_the_tree_and_says_when_none_is_close(cli, tmp_path):
    cli("solve", "greenhouse", "--out", "best")
    words = "export", "greenhouse", "--policy", "best", "--seconds", 1, "--leaves", 1
    shown = cli(*words, "--out", "rule.py")
    assert "def tree(" in shown
    assert "no tree of up to 1 leaves" in shown
    assert "def policy(" in (tmp_path / "rule.py").read_text()
    assert ".py" in cli(*words, "--out", "rule.txt", status=2)
