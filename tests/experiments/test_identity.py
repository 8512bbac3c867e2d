"""A report compares only like with like, and drops nothing."""

import json
import random

import numpy as np
import pytest

from ippc_ospi import InputError
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.bench import _described, _digest, remaining_jobs
from ippc_ospi.experiments.ledger import open_ledger, read_records
from ippc_ospi.experiments.report.formats import to_csv
from ippc_ospi.experiments.report.gathering import gather
from ippc_ospi.experiments.report.tables import build_tables
from ippc_ospi.experiments.suite import Suite, expand
from tests.helpers import DATA, rddl

TEMPLATE = json.loads((DATA / "version1" / "results.jsonl").read_text().partition("\n")[0])


def record(agent, instance, rewards, seed=1, **fields):
    own = {"agent": agent, "instance": instance, "rewards": rewards, "seed": seed}
    own |= {"job": f"{instance}/{agent}/{seed}", "failure": None if rewards else "crashed"}
    return TEMPLATE | {"baselines": {"noop": 0, "random": 0}} | own | fields


def saved(folder, *records):
    folder.mkdir(parents=True)
    (folder / "results.jsonl").write_text("".join(json.dumps(r) + "\n" for r in records))
    return folder


def table(results, title):
    return next((table.rows for table in build_tables(results) if table.title == title), [])


@pytest.mark.parametrize("seed", range(15))
def test_a_report_does_not_depend_on_the_order_of_lines_or_folders(tmp_path, seed):
    pick = random.Random(seed)

    def any_record():
        rewards = pick.choice([[], ["NaN", 1], *[[pick.random(), pick.random()]] * 5])
        return record(
            pick.choice("ab"), pick.choice("12"), rewards, pick.choice([1, 2]),
            digest=pick.choice("xxxy"), fingerprint=pick.choice([None, None, "same"]),
            baselines={"noop": -pick.random()},
            conditions=TEMPLATE["conditions"] | {"rounds": pick.choice([2, 2, 2, 3])},
            configuration=TEMPLATE["configuration"] | pick.choice([{}, {"k": 1}, {"k": 2}]),
        )  # fmt: skip

    files, reports = [[any_record() for _ in range(12)] for _ in range(3)], []
    for attempt in range(3):
        folders = [
            saved(tmp_path / f"{attempt}/{number}", *pick.sample(lines, len(lines)))
            for number, lines in enumerate(pick.sample(files, len(files)))
        ]
        reports.append((build_tables(results := gather(folders)), to_csv(results)))
    assert reports[0] == reports[1] == reports[2]


def test_overall_scores_cover_the_same_instances(tmp_path):
    rows = [record("a", "1", [1, 1]), record("b", "1", [10, 10]), record("a", "2", [5, 5])]
    overall = table(gather([saved(tmp_path / "x", *rows)]), "IPPC score")[-1]
    assert overall == ["greenhouse", "1 of 2", "0.100", "1.000"]


@pytest.mark.parametrize("rewards", [[], ["NaN", 3], ["Infinity", 3]])
def test_a_third_planners_failure_is_marked_and_changes_no_other_score(tmp_path, rewards):
    third = record("c", "1", rewards, seed=2, baselines={"noop": -50})
    rows = [record("a", "1", [1, 1]), record("b", "1", [10, 10]), third]
    overall = table(gather([saved(tmp_path / "x", *rows)]), "IPPC score")[-1]
    assert overall[2:] == ["0.100", "1.000", "0.000 (1 failed)"]


@pytest.mark.parametrize(
    "other",
    [
        {"digest": "edited"},
        {"conditions": TEMPLATE["conditions"] | {"referee": "rddlsim"}},
        {"conditions": TEMPLATE["conditions"] | {"time_allowed": 999}},
        {"configuration": TEMPLATE["configuration"] | {"config": {"semantics": "rddlsim"}}},
    ],
)
def test_results_for_another_game_are_kept_apart(tmp_path, other):
    rows = record("a", "1", [1, 1]), record("b", "1", [10, 10], **other)
    results = gather([saved(tmp_path / "x", *rows)])
    assert len(results.problems) == 2
    assert not table(results, "IPPC score")


def test_two_texts_with_one_meaning_are_one_problem(tmp_path):
    rows = [record(name, "1", [1, 1], digest=name, fingerprint="same") for name in "ab"]
    assert len(gather([saved(tmp_path / "x", *rows)]).problems) == 1


def test_a_repeated_job_is_pooled_but_a_copy_and_a_retried_failure_are_not(tmp_path):
    first = record("a", "1", [10, 10])
    folders = [
        saved(tmp_path / "x", first, record("a", "1", [])),
        saved(tmp_path / "y", first),
        saved(tmp_path / "z", record("a", "1", [90, 90])),
    ]
    (cell,) = gather(folders).cells[TEMPLATE["domain"], "1"].values()
    assert (cell.reward.mean, cell.reward.count, cell.failures) == (50, 4, ())


def jobs_of(folder, text, seed=1, **agent):
    (folder / "p.rddl").write_text(text)
    agents, problems = [{"name": "a", **agent}], [{"domain": "d", "files": ["p.rddl"]}]
    return expand(Suite(problems=problems, seeds=[seed], agents=agents), folder)


LAMP = rddl("x : { state-fluent, real, default = 2.5 };", "x' = x;", "round[x]")


def test_a_folder_refuses_an_edit_under_a_new_seed_but_not_a_new_comment(tmp_path):
    (job,) = jobs_of(tmp_path, LAMP)
    with open_ledger(tmp_path / "out") as ledger:
        fields = {"fingerprint": job.problem().fingerprint, "failure": None}
        ledger.append(job.key, _digest(job), _described(job) | fields)
        assert remaining_jobs(jobs_of(tmp_path, "// note\n" + LAMP), ledger, False) == []
        with pytest.raises(InputError, match="different RDDL"):
            remaining_jobs(jobs_of(tmp_path, LAMP.replace("2.5", "3.5"), seed=2), ledger, False)


def test_an_agent_does_not_choose_its_referee(tmp_path):
    (job,) = jobs_of(tmp_path, LAMP, config={"semantics": "rddlsim"})
    assert job.problem().semantics == "pyrddlgym"


def test_two_sets_of_problems_cannot_share_a_jobs_name(tmp_path):
    for name, text in (("a.rddl", LAMP), ("b.rddl", LAMP.replace("2.5", "3.5"))):
        (tmp_path / name).write_text(text)
    suite = Suite(problems=[{"domain": "d", "files": [name]} for name in ("a.rddl", "b.rddl")])
    with pytest.raises(InputError, match="two different jobs"):
        expand(suite, tmp_path)


def test_results_that_were_saved_as_utf16_take_more_jobs(tmp_path):
    path = saved(tmp_path / "x", record("a", "1", [1, 1])) / "results.jsonl"
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    with open_ledger(path.parent) as ledger:
        ledger.append("next", "", {"failure": None})
    assert len(read_records(path)) == 2


def test_a_true_zero_is_significant_one_time_in_twenty_on_five_rounds():
    samples = np.random.default_rng(0).normal(size=(4000, 2, 5))
    assert 0.04 < np.mean([Estimate.of(a).sign != 0 for a, _ in samples]) < 0.06
    assert np.mean([(Estimate.of(a) - Estimate.of(b)).sign != 0 for a, b in samples]) < 0.06


def test_a_small_reward_keeps_its_digits():
    assert str(Estimate(0.004, 0.0001, 1000)) == "0.0040 ± 0.0002"
