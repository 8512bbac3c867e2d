import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import time

import psutil
import pytest

from ippc_ospi import InputError
from ippc_ospi.errors import OspiError
from ippc_ospi.experiments.bench import remaining_jobs, run_jobs
from ippc_ospi.experiments.isolation import Task, run_isolated
from ippc_ospi.experiments.ledger import open_ledger, read_records
from ippc_ospi.experiments.suite import expand, find_suite, load_suite

SUITE = """
rounds = 2
time_allowed = 300
seeds = [1, 2, 3]
problems = [{ domain = "greenhouse" }]

[[agents]]
name = "ours"
config = { learning = { iterations = 3 }, search = { samples = 100 } }
"""


def jobs_of(folder, text=SUITE, **overrides):
    (folder / "suite.toml").write_text(text)
    return expand(load_suite(folder / "suite.toml", **overrides), folder)


def bench(folder, jobs, retry=False, **how):
    with open_ledger(folder) as ledger:
        return list(run_jobs(remaining_jobs(jobs, ledger, retry), ledger, 8, 2, **how))


def wait_until(condition):
    deadline = time.perf_counter() + 200
    while not (result := condition()):
        assert time.perf_counter() < deadline
        time.sleep(0.05)
    return result


@pytest.fixture(scope="module")
def killed_and_resumed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bench")
    jobs, path = jobs_of(folder), folder / "results.jsonl"
    command = [
        sys.executable,
        "-m",
        "ippc_ospi",
        "bench",
        folder / "suite.toml",
        "--out",
        folder,
        "--workers",
        "1",
    ]
    with subprocess.Popen(command) as process:
        wait_until(lambda: path.exists() and path.read_bytes().endswith(b"\n"))
        children = wait_until(psutil.Process(process.pid).children)
        process.kill()
    wait_until(lambda: all(not c.is_running() or c.status() == "zombie" for c in children))
    before = path.read_bytes()
    path.write_bytes(before + b'{"version": 1, "job": "cut sho')
    return folder, before, bench(folder, jobs)


def test_resuming_after_a_kill_loses_no_job_and_repeats_none(killed_and_resumed):
    folder, before, resumed = killed_and_resumed
    after = (folder / "results.jsonl").read_bytes()
    records = [json.loads(line) for line in after.splitlines()]
    assert after.startswith(before)
    assert 0 < len(resumed) == 3 - before.count(b"\n") < 3
    assert sorted(record["seed"] for record in records) == [1, 2, 3]
    assert all(
        len(r["rewards"]) == 2 and r["failure"] is None and r["environment"]["packages"]
        for r in records
    )


@pytest.mark.parametrize(
    ("text", "overrides", "message"),
    [
        (SUITE, {"rounds": 3}, "holds results under"),
        (SUITE.replace("100", "101"), {}, "`ours` with another configuration"),
    ],
    ids=["rounds", "agent"],
)
def test_changed_settings_never_mix_with_old_results(
    killed_and_resumed, tmp_path, text, overrides, message
):
    with pytest.raises(InputError, match=message):
        bench(killed_and_resumed[0], jobs_of(tmp_path, text, **overrides))


def test_changed_rddl_never_mixes_with_old_results(killed_and_resumed, tmp_path):
    def shortened(job):
        rddl = [
            (name, re.sub(r"horizon\s*=\s*\d+", "horizon = 3", text)) for name, text in job.rddl
        ]
        return job.model_copy(update={"rddl": rddl})

    jobs = [*map(shortened, jobs_of(tmp_path))]
    with pytest.raises(InputError, match="different RDDL"):
        bench(killed_and_resumed[0], jobs)


def test_a_dask_run_survives_a_killed_worker_and_equals_the_local_run(killed_and_resumed, tmp_path):
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
        open_ledger(tmp_path) as ledger,
    ):
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        records = run_jobs(jobs_of(tmp_path), ledger, 8, 1, cluster.scheduler_address)
        next(records)
        busy = wait_until(lambda: [worker for worker in workers if worker.children()])
        busy[0].send_signal(signal.SIGKILL)
        assert len(list(records)) == 2
    local, remote = (
        {record["job"]: record["rewards"] for record in read_records(folder / "results.jsonl")}
        for folder in (killed_and_resumed[0], tmp_path)
    )
    assert remote == local
    assert len({tuple(rewards) for rewards in local.values()}) > 1


def test_another_planner_joins_as_a_command_and_a_failure_is_only_its_own(tmp_path):
    suite = f"""
    rounds = 2
    problems = [{{ domain = "greenhouse" }}]
    [[agents]]
    name = "broken"
    command = ["{sys.executable}", "-c", "raise SystemExit('no luck')"]
    [[agents]]
    name = "guest"
    command = '''{sys.executable} -m ippc_ospi compete {{instance}}
        --host {{host}} --port {{port}} --agent noop'''
    """
    jobs = jobs_of(tmp_path, suite)
    records = {record["agent"]: record for record in bench(tmp_path, jobs)}
    assert records["broken"]["failure"] == "exited with status 1: no luck"
    assert (records["guest"]["failure"], records["guest"]["rewards"]) == (None, [0, 0])
    with open_ledger(tmp_path) as ledger:
        assert [len(remaining_jobs(jobs, ledger, retry)) for retry in (False, True)] == [0, 1]


@pytest.mark.parametrize(
    ("task", "failure"),
    [
        (Task("time:sleep", 100, seconds=0.5), "timed out"),
        (Task("os:_exit", 3), "crashed with status 3"),
        (
            Task("builtins:exec", "import time; x = b'x' * 2**28; time.sleep(100)", gigabytes=0.1),
            "over the memory limit",
        ),
    ],
)
def test_a_crash_a_time_out_or_an_overrun_is_recorded(task, failure):
    assert failure in run_isolated(task)["failure"]


def test_two_runs_cannot_share_a_folder(tmp_path):
    with (
        open_ledger(tmp_path),
        pytest.raises(InputError, match="another run"),
        open_ledger(tmp_path),
    ):
        pass


def test_a_damaged_line_in_the_middle_is_reported_and_kept(tmp_path):
    text = 'rubbish\n{"version": 1, "job": "a"}\n'
    (tmp_path / "results.jsonl").write_text(text)
    with pytest.raises(InputError, match=r"results\.jsonl:1"), open_ledger(tmp_path):
        pass
    assert (tmp_path / "results.jsonl").read_text() == text


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("smoke", 4),
        ("game-of-life", 20),
        ("ippc2011", 80),
        ("ippc2014", 80),
        ("ippc2018", 160),
        ("ippc2023", 40),
        ("prost-reference", 32),
    ],
)
def test_a_built_in_suite_has_its_jobs(name, count):
    path = find_suite(name)
    assert len(expand(load_suite(path), path.parent)) == count


def test_jobs_can_be_filtered():
    path = find_suite("ippc2011")
    jobs = expand(load_suite(path), path.parent, ["sysadmin", "Nav"], ["1"])
    assert [(job.domain[:3], job.instance) for job in jobs] == [("Nav", "1"), ("Sys", "1")]


def test_without_process_groups_a_jobs_children_still_end_with_it(monkeypatch, tmp_path):
    monkeypatch.delattr(os, "killpg")
    script = f"""
import os, pathlib, subprocess, sys, time
child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(100)"])
pathlib.Path({str(tmp_path / "pid")!r}).write_text(str(child.pid))
time.sleep(1)
os._exit(3)"""
    assert "status 3" in run_isolated(Task("builtins:exec", script))["failure"]
    with contextlib.suppress(psutil.NoSuchProcess):
        child = psutil.Process(int((tmp_path / "pid").read_text()))
        psutil.wait_procs([child], timeout=1)
        assert child.status() == psutil.STATUS_ZOMBIE


def test_a_suite_in_a_code_page_is_refused_only_if_that_bears_on_a_name(tmp_path):
    text = '# café\nproblems = [{ domain = "d" }]\nagents = [{ name = "Zoe" }]'
    (path := tmp_path / "suite.toml").write_bytes(text.encode("cp1252"))
    assert load_suite(path).agents[0].name == "Zoe"
    path.write_bytes(text.replace("Zoe", "Zoë").encode("cp1252"))
    with pytest.raises(OspiError, match="UTF-8"):
        load_suite(path)
