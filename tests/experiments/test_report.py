import csv
import json
import math

import lxml.html
import pytest

from ippc_ospi import InputError
from ippc_ospi.cli.display import print_table
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.report.formats import write_report
from ippc_ospi.experiments.report.gathering import add_reference, gather
from ippc_ospi.experiments.report.tables import build_tables
from ippc_ospi.files import shipped
from ippc_ospi.learning.log import LogEntry
from tests.helpers import DATA, LIFE

TEMPLATE = json.loads((DATA / "version1" / "results.jsonl").read_text().partition("\n")[0])
NASTY = "=_a<b>&[red]$x^{$"


def folder_with(folder, *rows, **shared):
    folder.mkdir(exist_ok=True)
    with (folder / "results.jsonl").open("w") as file:
        for domain, instance, agent, rewards in rows:
            fields = {"domain": domain, "instance": instance, "agent": agent, "rewards": rewards}
            fields |= {
                "job": str((domain, instance, agent)),
                "failure": None if rewards else "crashed",
            }
            print(
                json.dumps(TEMPLATE | {"baselines": {"noop": 10, "random": 0}} | fields | shared),
                file=file,
            )
    return folder


def tables_of(results):
    return {table.title: table.rows for table in build_tables(results)}


def test_scores_and_significance_match_a_hand_calculation(tmp_path):
    rows = [
        ("d", "1", "a", [29, 31]), ("d", "1", "b", [14, 16]),
        ("d", "2", "a", [0, 40]), ("d", "2", "b", [29, 31]),
        ("e", "1", "a", []), ("e", "1", "b", [11, 11]),
        ("f", "1", "a", [5, 5]), ("f", "1", "b", [5, 5]),
    ]  # fmt: skip
    tables = tables_of(gather([folder_with(tmp_path, *rows)]))
    assert tables["IPPC score"] == [
        ["d", "2", "0.750", "0.625"],
        ["e", "1", "0.000 (1 failed)", "1.000"],
        ["f", "1", "0.000", "0.000"],
        ["Overall", "4", "0.375 (1 failed)", "0.562"],
    ]
    assert tables["Significant wins and losses"] == [["a (1 failed)", "b", "1", "2", "1"]]
    assert tables["Failed jobs"] == [["e", "1", "a", "crashed"]]
    assert tables["Mean reward of a round"][0][3] == "30 ± 13"  # Student's t with 1 degree


def test_a_version_1_result_still_reports():
    (row,) = tables_of(gather([DATA / "version1"]))["Mean reward of a round"]
    assert row[:2] == ["greenhouse", "1"]
    assert row[3] == Estimate.of(TEMPLATE["rewards"]).text(0)


def test_one_name_under_two_conditions_is_two_planners(tmp_path):
    row, longer = ("d", "1", "a", [20, 22]), TEMPLATE["conditions"] | {"time_allowed": 999}
    results = gather(
        [folder_with(tmp_path / "x", row), folder_with(tmp_path / "y", row, conditions=longer)]
    )
    assert list(results.methods) == ["a", "a (2)"]


def test_reference_scores_come_with_their_method_and_their_base(tmp_path):
    results = gather([folder_with(tmp_path, (LIFE, "10", "a", [599, 601]))])
    add_reference(results, shipped("rddl") / "reference" / "prost.csv")
    assert results.score((LIFE, "10"), "PROST (reference)") == pytest.approx(
        (571.27 - 175.74) / (600 - 175.74)
    )
    assert "0.1 s a step" in results.methods["PROST (reference)"]
    assert len(results.problems) == 1


def test_names_stay_text_in_every_output(tmp_path, capsys):
    results = gather(
        [folder_with(tmp_path, (NASTY, "1", NASTY, [-4, 44]), (NASTY, "1", "_b", [-3, -1]))]
    )
    html, table, latex, *_ = write_report(results, tables := build_tables(results), tmp_path)

    page = lxml.html.parse(html)
    assert NASTY in page.xpath("//td/text()")
    assert not page.xpath("//b")
    assert all(source.startswith("data:image/png") for source in page.xpath("//@src | //@href"))
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert (rows[0]["planner"], rows[1]["mean"]) == ("'" + NASTY, "-2.0")
    assert r"\textrm{=\_a<b>\&{[}red{]}\$x\^{}\{\$" in latex.read_text()
    print_table(tables[0])
    assert NASTY in capsys.readouterr().out


def test_a_setting_that_a_later_release_added_does_not_make_a_second_planner(tmp_path):
    later = TEMPLATE["configuration"] | {"added": True}
    folders = [
        folder_with(tmp_path / "x", ("d", "1", "a", [20, 22])),
        folder_with(tmp_path / "y", ("d", "2", "a", [20, 22]), configuration=later),
    ]
    assert list(gather(folders).methods) == ["a"]


def test_a_reference_that_matches_no_problem_is_an_error(tmp_path):
    results = gather([folder_with(tmp_path, ("d", "1", "a", [20, 22]))])
    with pytest.raises(InputError, match="matches no problem"):
        add_reference(results, shipped("rddl") / "reference" / "prost.csv")


def test_a_planner_with_no_rival_gets_no_score(tmp_path):
    results = gather([folder_with(tmp_path, ("d", "1", "a", [20, 22]))])
    assert "IPPC score" not in tables_of(results)
    table = write_report(results, build_tables(results), tmp_path)[1]
    assert next(csv.DictReader(table.read_text().splitlines()))["ippc_score"] == ""


def test_the_interval_over_seeds_covers_the_variation_between_sessions(tmp_path):
    folders = [
        folder_with(tmp_path / str(seed), ("d", "1", "a", [mean] * 100), seed=seed)
        for seed, mean in enumerate([10, 20, 30])
    ]
    (row,) = tables_of(gather(folders))["Mean reward of a round"]
    assert row[3] == "20 ± 25"  # Student's t with 2 degrees, times 10 over the root of 3


def test_learning_logs_are_drawn_as_curves(tmp_path):
    def pictures(name, **fields):
        results = gather([folder_with(tmp_path / name, ("d", "1", "a", [20, 22]), **fields)])
        page = write_report(results, build_tables(results), tmp_path / name)[0]
        return len(lxml.html.parse(page).xpath("//img"))

    log = [LogEntry(n, n, NASTY, 2.0 * n, 1 / n, math.nan, True, NASTY).for_json() for n in (1, 2)]
    assert pictures("with", learning=log) == pictures("without") + 1


def test_a_column_is_rounded_alike_to_its_narrowest_interval(tmp_path):
    rows = ("d", "1", "a", [100, 300] * 50), ("d", "2", "a", [1, 2] * 50)
    table = tables_of(gather([folder_with(tmp_path, *rows)]))["Mean reward of a round"]
    assert [row[3] for row in table] == ["200.000 ± 19.942", "1.500 ± 0.100"]
