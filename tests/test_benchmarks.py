"""The entry point of the benchmarks."""

import json
import runpy

import pytest

from benchmarks import __main__ as entry
from benchmarks.harness import provenance
from benchmarks.harness.benchmark import Benchmark
from benchmarks.harness.tables import table
from ippc_ospi.errors import OspiError


@pytest.fixture
def toy(monkeypatch, tmp_path):
    """Runs a command on a benchmark that squares some numbers. Its jobs import little."""
    (tmp_path / "squares.py").write_text("def square(n): return {'square': n**2}")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    square = runpy.run_path(str(tmp_path / "squares.py"), run_name="squares")["square"]

    def command(word, *numbers):
        def report(run):
            rows = [[n, run.records()[str(n)]["square"]] for n in numbers]
            return {"toy": table(["n", "Square"], rows), "toy.png": b"image"}

        jobs = {str(n): (square, n) for n in numbers}
        benchmark = Benchmark("toy", "Squares", 1, lambda run: run.jobs(jobs), report)
        monkeypatch.setitem(entry.BENCHMARKS, "toy", benchmark)
        entry.main([word, "toy", "--results", str(tmp_path / "results"), "--docs", str(tmp_path)])

    return command


def test_a_run_resumes_after_a_crash_and_its_table_goes_into_the_manual(toy, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        before := "Before\n<!-- toy -->\nold\n<!-- end -->\n<!-- other -->kept<!-- end -->"
    )
    with pytest.raises(OspiError, match=r"x: crashed.*TypeError"):
        toy("run", 2, "x")
    with pytest.raises(OspiError, match="`toy` lacks '3'"):
        toy("write", 2, 3)
    assert page.read_text() == before
    toy("run", 2, 3)
    assert len((tmp_path / "results/toy/results.jsonl").read_text().splitlines()) == 2
    toy("write", 2, 3)
    wanted = table(["n", "Square"], [[2, 4], [3, 9]]).strip()
    assert page.read_text() == before.replace("old", wanted)
    assert (tmp_path / "images/toy.png").read_bytes() == b"image"


def test_results_of_two_commits_are_not_mixed(toy, tmp_path):
    def stamp(name):
        (folder := tmp_path / "results" / name).mkdir(parents=True, exist_ok=True)
        (folder / "provenance.json").write_text(json.dumps({"commit": "abc", "processor": "Z80"}))

    toy("run")
    stamp("other")
    named = provenance.commits(tmp_path / "results")
    now = provenance.current()
    assert named == f"commit abc on Z80 (`toy`: commit {now['commit']} on {now['processor']})"
    stamp("toy")
    with pytest.raises(OspiError, match="holds results of commit abc on Z80"):
        toy("run", 2)


@pytest.mark.parametrize(
    ("words", "cause"),
    [("run textbok", "textbook"), ("run speed large", "`large` needs --published")],
)
def test_what_is_missing_is_named_before_any_work(words, cause, tmp_path):
    with pytest.raises(OspiError, match=cause):
        entry.main([*words.split(), "--results", str(tmp_path)])
    assert not list(tmp_path.iterdir())
