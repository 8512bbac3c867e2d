"""Against the real rddlsim, PROST and pyRDDLGym."""

import os
import socket
import subprocess
import threading
from pathlib import Path
from queue import Queue

import pytest
from pyRDDLGym.core.client import RDDLSimClient
from pyRDDLGym.core.policy import BaseAgent
from pyRDDLGym.core.server import RDDLSimServer

from ippc_ospi import load_problem
from ippc_ospi.agent.config import Options
from ippc_ospi.competition.client import Venue, compete
from ippc_ospi.competition.presets import Terms
from ippc_ospi.competition.rddlsim import running_rddlsim
from ippc_ospi.competition.server import Server
from tests.helpers import CASES, LIFE, fixed_work, needs_prost, needs_rddlsim

OPTIONS = Options(config=fixed_work(iterations=4), seed=0)


def served(problem, play):
    logs, terms = Queue(), Terms(rounds=2, time_allowed=120)
    with Server({problem.name: lambda: problem}, terms, finished=logs.put).running() as server:
        play(server.port)
        log = logs.get(timeout=30)
    assert (len(log.rewards), log.illegal_actions, log.steps) == (2, 0, 2 * problem.horizon)
    return log


@needs_rddlsim
@pytest.mark.parametrize(
    ("case", "best"),
    [("old_constraints", 30), ("forced_choice", 12), ("shared_draws", 8), ("guarded_division", 7)],
)
def test_the_cases_reach_their_best_on_rddlsim(case, best):
    problem = load_problem(CASES / case)
    with running_rddlsim(problem, 2, 120, seed=0) as rddlsim:
        assert (
            compete(Venue(problem.name, "127.0.0.1", rddlsim.port), OPTIONS).rewards == [best] * 2
        )
        assert rddlsim.log().rewards == [best] * 2


@pytest.mark.parametrize(("case", "best"), [("old_constraints", 27), ("shared_draws", 7)])
def test_compete_finishes_against_pyrddlgyms_server(case, best):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    files = [str(CASES / case / f"{name}.rddl") for name in ("domain", "instance")]
    server = RDDLSimServer(*files, 2, 120_000, port)
    threading.Thread(target=server.run, daemon=True).start()
    result = compete(Venue("whatever", "127.0.0.1", port), OPTIONS)
    assert (result.rewards, result.fault) == ([best] * 2, None)


def test_pyrddlgyms_client_finishes_against_our_server():
    class BetOnTwins(BaseAgent):
        def sample_action(self, state):
            return {"bet-twins": True}

    log = served(
        load_problem(CASES / "shared_draws"), lambda port: RDDLSimClient(BetOnTwins(), port).run()
    )
    assert log.rewards == [8, 8]


@needs_prost
def test_prost_finishes_against_our_server(tmp_path):
    problem, prost = load_problem(LIFE, 1), Path(os.environ["PROST_ROOT"], "prost.py")
    planner = "[Prost -s 1 -se [IPC2014 -t 0.01]]"
    log = served(
        problem,
        lambda port: subprocess.run(
            [prost, problem.name, "-p", str(port), planner], cwd=tmp_path, check=True
        ),
    )
    assert sum(log.rewards) > 2 * 60  # the no-op earns 59


@needs_rddlsim
def test_rddlsims_client_finishes_against_our_server(tmp_path):
    root, problem = Path(os.environ["RDDLSIM_ROOT"]), load_problem(LIFE, 1)
    (tmp_path / "life.rddl").write_text(problem.text)
    command = [
        "java",
        "-cp",
        f"{root}/bin:{root}/lib/*",
        "rddl.competition.Client",
        tmp_path,
        "127.0.0.1",
        "java",
        "rddl.policy.RandomBoolPolicy",
    ]
    served(
        problem,
        lambda port: subprocess.run(
            [*command, str(port), "1", problem.name], check=True, timeout=100
        ),
    )
