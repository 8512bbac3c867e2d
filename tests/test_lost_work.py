"""No output, interruption or cache entry costs the user anything."""

import dataclasses
import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
import safetensors.numpy

from ippc_ospi import Config, InputError, Planner, load_problem, train
from ippc_ospi.competition.rddlsim import running_rddlsim
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.refereed import policy_actor, quick_rewards
from ippc_ospi.experiments.tuning import Confirmation
from ippc_ospi.files import check_outputs, write_atomically
from ippc_ospi.policies import files
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.policies.cache import cache_path, remember
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.referee import Referee
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator import build_simulator
from tests.helpers import made_up, needs_rddlsim, parse, rddl, simulator_for, trained_for

SYSADMIN = "SysAdmin_MDP_ippc2011"


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_output_is_written_through_a_link_and_never_over_an_input(tmp_path, link):
    (target := tmp_path / "target").write_text("old")
    link(target, other := tmp_path / "other")
    with pytest.raises(InputError, match="over the input"):
        check_outputs({"--out": other}, [target])
    write_atomically(other, b"new")
    assert target.read_text() == "new"


def test_an_output_is_written_into_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_atomically(pipe, b"new")
    assert os.read(reader, 9) == b"new"


def test_sigterm_saves_the_policy(tmp_path):
    program = f"""
import os, signal, sys
from ippc_ospi.cli import display, main
display.SessionDisplay.learning = lambda self, progress, estimate: (
    progress > 0.01 and os.kill(os.getpid(), signal.SIGTERM))
sys.argv[1:] = "train {SYSADMIN} 5 --seconds 60 --network deep --out p".split()
main()"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert done.stderr.decode().endswith("error: interrupted\n")
    assert files.load_policy(tmp_path / "p", simulator_for(SYSADMIN, 5)).policy.kind == "deep"


@pytest.mark.parametrize(
    ("phase", "instances"),
    [
        ("ippc_ospi.learning.learner.measure_horizons", [5]),
        ("ippc_ospi.experiments.offline.fresh_returns", [5]),
        ("ippc_ospi.learning.learner.prepare", [1, 5]),  # the second expert's
    ],
)
def test_ctrl_c_saves_the_policy_in_every_phase(tmp_path, monkeypatch, phase, instances):
    monkeypatch.setattr(phase, lambda *_: signal.default_int_handler(signal.SIGINT, None))
    problems = [load_problem(SYSADMIN, number) for number in instances]
    with pytest.raises(KeyboardInterrupt):
        train(problems, tmp_path / "p", seconds=1, config=Config(learning={"iterations": 3}))
    assert files.load_policy(tmp_path / "p", simulator_for(SYSADMIN, 5)).policy


def test_tune_recommends_no_search_that_lost():
    losing = Confirmation(SearchSettings(), None, None, Estimate(-1, 5, 40))
    assert losing.recommended.max_discrepancies == 0


def test_the_cache_keeps_the_better_policy_and_a_later_releases_file(monkeypatch):
    simulator, path = simulator_for(SYSADMIN, 1), cache_path(simulator_for(SYSADMIN, 1))
    good, poor = (trained_for(SYSADMIN, 1, iterations=n, network="deep") for n in (40, 1))
    for trained in (poor, good, dataclasses.replace(poor, seconds=99)):
        remember(trained, simulator)
    assert (files.load_policy(path, simulator).policy.weights() == good.policy.weights()).all()
    metadata = {"format": files.FORMAT, "version": str(files.VERSION + 1)}
    path.write_bytes(later := safetensors.numpy.save({"x": np.zeros(1)}, metadata))
    remember(good, simulator)
    assert path.read_bytes() == later


COUNTER = "x : { state-fluent, int, default = 0 }; go : { action-fluent, bool, default = false };"


def test_a_policy_that_gets_stuck_has_no_reward():
    rules = "action-preconditions { x < 2; };"
    simulator = build_simulator(made_up(COUNTER, "x' = x + 1 - go;", "-1", rules))
    policy = NoopPolicy(simulator)
    assert round_returns(simulator, policy, np.zeros(1, np.uint32)) == [-np.inf]
    assert quick_rewards(simulator, policy_actor(policy), 0) == []


def test_a_round_with_no_horizon_is_measured_to_its_end():
    text = rddl(COUNTER, "x' = x + 1 + go;", "-1")
    simulator = build_simulator(parse(text.replace("n = 5", "n = terminate-when (x >= 250)")))
    assert set(quick_rewards(simulator, policy_actor(NoopPolicy(simulator)), 0)) == {-250}


def test_what_train_says_is_from_fresh_rounds_and_has_its_interval(tmp_path):
    fair = made_up(COUNTER, "x' = Bernoulli(0.5);", "go * (2 * x' - 1) + Normal(0, 1)")
    config = Config(learning={"exact": False, "iterations": 3})
    found = [train(fair, tmp_path / "p", seconds=1, config=config, seed=s) for s in range(3)]
    assert len({facts["estimate"] for facts in found}) == 3
    assert all(abs(facts["estimate"]) < 2 * facts["ci95"] < 1 for facts in found)


@pytest.mark.parametrize("ending", ["", "termination { x >= 1 ^ luck; };"])
def test_a_planner_that_is_never_reset_counts_the_steps_of_every_round(ending):
    """Sowing pays a step later, so the best policy sows at every step but the last."""
    luck = "luck : { state-fluent, bool, default = false };"
    problem = made_up(COUNTER + luck, "x' = 1 * go; luck' = Bernoulli(0.2);", "9 * x - go", ending)
    planner, referee = Planner(problem, seed=0), Referee(problem, 0)
    for _ in range(12):
        state = problem.initial_state
        for step in range(problem.horizon):
            action = planner.sample_action(problem.states.to_dict(state))
            assert bool(action) == (step < problem.horizon - 1)
            state, _, _, has_ended = referee.step(state, problem.actions.from_dict(action))
            if has_ended:
                break


@needs_rddlsim
def test_the_rddlsim_of_a_job_listens_on_loopback_alone():
    with running_rddlsim(load_problem(SYSADMIN, 1), 1, 10, 0) as server:
        sockets = psutil.Process(server.pid).net_connections()
        addresses = [own.laddr.ip for own in sockets if own.status == psutil.CONN_LISTEN]
    assert addresses in (["127.0.0.1"], ["::ffff:127.0.0.1"])
