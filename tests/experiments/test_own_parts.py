import shutil
import sys

import pytest

from ippc_ospi import InputError
from ippc_ospi.experiments import bench
from ippc_ospi.experiments.job import run_job
from ippc_ospi.experiments.ledger import open_ledger
from ippc_ospi.experiments.own_code import Code
from ippc_ospi.experiments.report.formats import write_report
from ippc_ospi.experiments.report.gathering import gather
from ippc_ospi.experiments.report.tables import build_tables
from ippc_ospi.experiments.suite import Suite, expand
from tests.helpers import rddl

PARTS = """
def idle(state):
    return {}

def only_the_policy(path):
    return path.state.actions[: path.depth == 0]

def all_at_the_root(path):
    return path.state.actions if path.depth == 0 else []
"""
SEARCH = {"search": {"samples": 60}}


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "suite").mkdir()
    (folder / "my_parts.py").write_text(PARTS)
    fluents = """on : { state-fluent, bool, default = false };
        go : { action-fluent, bool, default = false };"""
    (folder / "p.rddl").write_text(rddl(fluents, "on' = Bernoulli(0.5);", reward="go", horizon=3))
    yield folder
    sys.modules.pop("my_parts", None)


def jobs_of(folder, agents, domains=("mine",), **terms):
    agents = [{"policy": "my_parts:idle", "config": SEARCH} | agent for agent in agents]
    problems = [{"domain": name, "files": ["p.rddl"]} for name in domains]
    return expand(Suite(problems=problems, agents=agents, rounds=3, **terms), folder)


def store(jobs, out):
    with open_ledger(out) as ledger:
        for job in jobs:
            fields = bench._described(job) | run_job(job.model_dump(mode="json"))
            ledger.append(job.key, bench._digest(job), fields)
        return list(ledger.records.values())


@pytest.mark.parametrize("terms", [{}, {"referee": "timers", "setup_seconds": 60}])
def test_a_suite_compares_choice_functions_where_their_file_is_absent(folder, tmp_path, terms):
    names = "only_the_policy", "all_at_the_root"
    agents = [{"name": name, "choice": f"my_parts.py:{name}"} for name in names]
    jobs = jobs_of(folder, [*agents, {"name": "LDCF"}], **terms)
    shutil.rmtree(folder)  # as on another machine
    records = []
    for job in jobs:
        sys.modules.pop("my_parts", None)  # each job has a process of its own
        records.append(run_job(job.model_dump(mode="json")))
    assert [record["failure"] for record in records] == [None] * 3
    assert [record["rewards"] for record in records] == [[0] * 3, [3] * 3, [3] * 3]
    assert [record["gain"]["mean"] for record in records] == pytest.approx([0, 3, 3])


def test_editing_the_file_changes_the_agent_and_the_report_keeps_the_order(folder, tmp_path):
    agents, out = [{"name": "z"}, {"name": "a", "agent": "policy"}], tmp_path / "out"
    store(jobs_of(folder, agents, ("y", "b")), out)
    results = gather([out])
    assert (list(results.methods), [name for name, _ in results.problems]) == (
        ["z", "a"],
        ["y", "b"],
    )
    assert "the policy `my_parts:idle`" in results.methods["z"]
    write_report(results, build_tables(results), out)
    assert (out / "report-rewards.pdf").read_bytes().startswith(b"%PDF")
    assert "<svg" in (out / "report-scores.svg").read_text()

    with open_ledger(out) as ledger:
        assert not bench.remaining_jobs(jobs_of(folder, agents, ("y", "b")), ledger, False)
        (folder / "my_parts.py").write_text(PARTS + "# edited\n")
        with pytest.raises(InputError, match="another configuration"):
            bench.remaining_jobs(jobs_of(folder, agents), ledger, False)


def test_finding_code_runs_none_of_it(tmp_path):
    (tmp_path / "my_package").mkdir()
    for name in ("__init__", "inner"):
        (tmp_path / "my_package" / f"{name}.py").write_text("raise SystemExit")
    assert Code.find("my_package.inner:f", tmp_path).file == "my_package/inner.py"
    with pytest.raises(InputError, match="no such module"):
        Code.find("my_package.absent:f", tmp_path)


@pytest.mark.parametrize(
    "terms",
    [
        {"round_seconds": 3},
        {"referee": "timers", "time_allowed": 3},
        {"referee": "timers", "agents": [{"name": "x", "command": "x"}]},
    ],
)
def test_settings_that_timers_would_ignore_are_refused(terms):
    with pytest.raises(InputError, match="timers"):
        Suite(problems=[{"domain": "x"}], **terms)
