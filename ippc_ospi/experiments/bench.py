"""Run the jobs of a suite that a results folder does not have yet."""

import datetime
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import psutil

from ippc_ospi.errors import InputError
from ippc_ospi.experiments.executors import run_locally, run_on_dask
from ippc_ospi.experiments.isolation import Task
from ippc_ospi.experiments.ledger import Ledger, Record, digest, settings_differ
from ippc_ospi.experiments.suite import Job
from ippc_ospi.problem.catalog import current_hash

JOB_OVERHEAD_SECONDS = 8.0  # typical: starting a process, and measuring the baselines
_JOB_GRACE_SECONDS = 300.0  # the first job on a machine also compiles the kernels


def available_cores() -> int:
    cores = psutil.cpu_count(logical=False) or 1
    return min(cores, len(os.sched_getaffinity(0))) if hasattr(os, "sched_getaffinity") else cores


def default_workers(jobs: Sequence[Job]) -> int:
    """As many as can run without two timed jobs sharing a core."""
    return max(available_cores() // max(job.agent.threads for job in jobs), 1)


def remaining_jobs(jobs: Sequence[Job], ledger: Ledger, retry_failed: bool) -> list[Job]:
    """Refuses a folder whose results came from other settings."""
    agents = {job.agent.name: _described(job)["configuration"] for job in jobs}
    for record in ledger.records.values():
        if settings_differ(record["conditions"], wanted := jobs[0].conditions.model_dump()):
            raise InputError(
                f"{ledger.path} holds results under {record['conditions']}, not {wanted}; "
                "use another --out folder"
            )
        if settings_differ(record["configuration"], agents.get(record["agent"], {})):
            raise InputError(
                f"{ledger.path} holds results of `{record['agent']}` with another configuration; "
                "rename the agent, or use another --out folder"
            )
    _check_problems(jobs, ledger)
    done = {
        key for key, record in ledger.records.items() if not (retry_failed and record["failure"])
    }
    return [job for job in jobs if job.key not in done]


def _check_problems(jobs: Sequence[Job], ledger: Ledger) -> None:
    """Whatever the agent and the seed, a problem's name must still mean what it did."""
    by_problem = {(job.domain, job.instance): job for job in jobs}
    stored = defaultdict[tuple[str, str], dict[str, str | None]](dict)  # fingerprints, by digest
    for record in ledger.records.values():
        known, text = stored[record["domain"], record["instance"]], current_hash(record["digest"])
        known[text] = known.get(text) or record.get("fingerprint")
    for key in stored.keys() & by_problem.keys():
        job = by_problem[key]
        stored[key].pop(_digest(job), None)
        if stored[key] and set(stored[key].values()) != {job.problem().fingerprint}:
            raise InputError(
                f"{ledger.path} holds results for different RDDL under the name "
                f"`{' '.join(key)}`; use another --out folder, or restore the earlier files"
            )


def run_jobs(
    jobs: Sequence[Job],
    ledger: Ledger,
    memory_gb: float,
    workers: int,
    scheduler: str | None = None,
) -> Iterator[Record]:
    """Each record is on the disk before it is yielded."""
    by_key = {job.key: job for job in jobs}
    tasks = {
        key: Task(
            "ippc_ospi.experiments.job:run_job",
            job.model_dump(mode="json"),
            job.conditions.seconds + _JOB_GRACE_SECONDS,
            memory_gb,
        )
        for key, job in by_key.items()
    }
    for key, result in run_on_dask(tasks, scheduler) if scheduler else run_locally(tasks, workers):
        finished = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        fields: Record = _described(by_key[key]) | {
            "finished": finished,
            "rewards": [],
            "failure": None,
        }
        yield ledger.append(key, _digest(by_key[key]), fields | result)


def _described(job: Job) -> dict[str, Any]:
    configuration = job.agent.model_dump(mode="json", exclude={"name", "leaf", "choice"})
    configuration["policy"] = job.agent.policy and digest(job.agent.policy)
    configuration["own"] = [
        [part, f"{code.module}:{code.name}", digest(code.content)]
        for part, code in job.code.items()
    ]
    return {
        "domain": job.domain,
        "instance": job.instance,
        "agent": job.agent.name,
        "seed": job.seed,
        "place": job.place,
        "conditions": job.conditions.model_dump(),
        "configuration": configuration,
    }


def _digest(job: Job) -> str:
    return digest([job.instance_name, [text for _, text in job.rddl]])
