"""Run one job of a suite: start a referee, let the agent play, and describe what happened."""

import base64
import contextlib
import importlib.metadata
import math
import os
import platform
import queue
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from ippc_ospi.agent import runtime
from ippc_ospi.agent.config import Config, Options
from ippc_ospi.belief import planning_simulator
from ippc_ospi.competition.client import SessionResult, Venue, compete
from ippc_ospi.competition.presets import Terms
from ippc_ospi.competition.rddlsim import running_rddlsim
from ippc_ospi.competition.refereeing import SessionLog
from ippc_ospi.competition.server import Server
from ippc_ospi.competition.timed_loop import play_with_timers
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import NOT_FINITE, Record
from ippc_ospi.experiments.own_code import Parts
from ippc_ospi.experiments.refereed import policy_actor, quick_rewards
from ippc_ospi.experiments.suite import Job
from ippc_ospi.experiments.summary import summarise
from ippc_ospi.non_finite import for_json
from ippc_ospi.policies.baselines import RandomPolicy
from ippc_ospi.problem import Problem
from ippc_ospi.protocol import Dialect

_PACKAGES = ("ippc-ospi", "pyRDDLGym", "rddlrepository", "numpy", "numba", "torch")
_HOST = "127.0.0.1"
_EXIT_SECONDS = 20.0  # how long after its clock another planner may take to finish


def run_job(specification: dict[str, Any]) -> dict[str, Any]:
    job = Job.checked(specification, "a job")
    problem = job.problem()
    runtime.configure()
    if job.agent.command is None:
        runtime.warm_up()
    with tempfile.TemporaryDirectory(prefix="ippc-ospi-") as folder:
        play = _under_timers if job.conditions.referee == "timers" else _on_a_server
        fields, log = play(job, problem, Path(folder))
    return fields | {
        "rewards": [for_json(reward) for reward in log.rewards],
        "fingerprint": problem.fingerprint,
        "is_paired": job.conditions.referee != "rddlsim",
        "scored_by": log.referee,
        "illegal_actions": log.illegal_actions,
        "steps": log.steps or fields.get("steps") or len(log.rewards) * problem.horizon,
        "failure": _failure(job, log, fields.get("failure")),
        **_baselines(problem, job.seed),
        "environment": environment(),
    }


def environment() -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return {
        "python": platform.python_version(),
        "packages": {name: importlib.metadata.version(name) for name in _PACKAGES},
        "system": f"{platform.system()} {platform.machine()}",
        "processor": processor,
        "cores": os.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 2**30),
    }


def _under_timers(job: Job, problem: Problem, folder: Path) -> tuple[Record, SessionLog]:
    rounds, timers = job.conditions.rounds, job.conditions.timers
    result = play_with_timers(problem, _options(job, folder), rounds, *timers)
    return _summary(result), SessionLog(1, rewards=result.rewards, referee=result.referee)


def _on_a_server(job: Job, problem: Problem, folder: Path) -> tuple[Record, SessionLog]:
    options = None if job.agent.command else _options(job, folder)
    with _referee(job, problem) as (port, read_log):
        if options:
            venue = Venue(job.instance_name, _HOST, port, dialect=Dialect.RDDLSIM)
            return _summary(compete(venue, options)), read_log()
        start, fields = time.perf_counter(), _play_command(job, port, folder)
        whole, log = time.perf_counter() - start, read_log()
    # The referee's clock starts when the client asks for a session, so after its start-up.
    return fields | {"seconds": {"total": log.seconds or whole}}, log


@contextlib.contextmanager
def _referee(job: Job, problem: Problem) -> Iterator[tuple[int, Callable[[], SessionLog]]]:
    """The port to play on, and a way to get the referee's record afterwards."""
    rounds, time_allowed = job.conditions.rounds, job.conditions.time_allowed
    if job.conditions.referee == "rddlsim":
        with running_rddlsim(problem, rounds, time_allowed, job.seed) as rddlsim:
            yield rddlsim.port, rddlsim.log
        return
    logs: queue.Queue[SessionLog] = queue.Queue()

    def read_log() -> SessionLog:
        """The first session that played. A planner may connect before that, to test the port."""
        log = SessionLog(0, fault="the planner never connected")
        with contextlib.suppress(queue.Empty):
            while not (log.steps or log.rewards):
                log = logs.get(timeout=2)
        return log

    terms = Terms(rounds=rounds, time_allowed=time_allowed)
    with Server(
        {problem.name: lambda: problem}, terms, seed=job.seed, finished=logs.put
    ).running() as server:
        yield server.port, read_log


def _options(job: Job, folder: Path) -> Options:
    agent, policy = job.agent, None
    if agent.policy:
        policy = folder / "policy.safetensors"
        policy.write_bytes(base64.b64decode(agent.policy))
    assert isinstance(agent.config, Config)
    options = Options(agent.agent, None, agent.config, agent.threads, job.seed, agent.fresh)
    code = {part: own.at_hand(folder) for part, own in job.code.items()}
    return Parts(policy, code).given_to(options)


def _summary(result: SessionResult) -> Record:
    summary = summarise(result)
    keys: tuple[str, ...] = (
        "steps",
        "departures",
        "gain",
        "policy",
        "seconds",
        "regret_removed",
        "ruled_out",
    )
    keys += ("upper_bound", "optimum", "is_sampled", "bound_note")
    return {key: summary[key] for key in keys} | {
        "failure": summary["error"],
        "learning": [entry.for_json() for entry in result.learning_log],
    }


def _play_command(job: Job, port: int, folder: Path) -> dict[str, Any]:
    conditions = job.conditions
    values = {
        "instance": job.instance_name, "host": _HOST, "port": port, "seed": job.seed,
        "rounds": conditions.rounds, "time_allowed": f"{conditions.time_allowed:g}",
    }  # fmt: skip
    command = [
        re.sub(
            r"\{(\w+)\}",
            lambda found: str(values.get(found[1], found[0])),
            os.path.expandvars(word),
        )
        for word in job.agent.command or ()
    ]
    with (folder / "output").open("w+b") as output:
        try:
            status = subprocess.run(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, cwd=folder,
                timeout=conditions.time_allowed + _EXIT_SECONDS,
            ).returncode  # fmt: skip
        except OSError as error:
            return {"failure": f"cannot run {command[0]}: {error.strerror}"}
        except subprocess.TimeoutExpired:
            return {"failure": "timed out"}
        output.seek(max(output.tell() - 300, 0))
        last_words = output.read().decode(errors="replace").strip().rpartition("\n")[2]
    return {"failure": f"exited with status {status}: {last_words}"} if status else {}


def _failure(job: Job, log: SessionLog, complaint: str | None) -> str | None:
    """The referee's record decides. An illegal action ends a round early, which can even pay."""
    if log.illegal_actions:
        return f"{log.illegal_actions} illegal action(s)"
    if log.out_of_time:
        return f"the clock ran out in round {len(log.rewards)} of {job.conditions.rounds}"
    if not all(map(math.isfinite, log.rewards)):
        return NOT_FINITE
    if len(log.rewards) != job.conditions.rounds:
        return complaint or log.fault or f"only {len(log.rewards)} rounds were played"
    return None


def _baselines(problem: Problem, seed: int) -> dict[str, dict[str, float | None]]:
    """What an IPPC score is measured from. None where it is illegal or too slow to play."""
    simulator = planning_simulator(problem)
    actors = {
        "noop": lambda states, _: list(simulator.coding.noop(states.shape[1]).T),
        "random": policy_actor(RandomPolicy(simulator.legal_actions, np.random.default_rng(seed))),
    }
    rewards = {name: quick_rewards(simulator, act, seed) for name, act in actors.items()}
    found = {name: Estimate.of(totals) for name, totals in rewards.items()}
    return {
        "baselines": {name: e.mean if math.isfinite(e.mean) else None for name, e in found.items()},
        "baseline_errors": {
            name: e.error if math.isfinite(e.error) else None for name, e in found.items()
        },
    }
