"""Cold sessions against each problem's optimum or a specialist's policy."""

from collections.abc import Mapping

from benchmarks.harness.benchmark import Benchmark
from benchmarks.problems import MARKS, UNSEEN_MARKS
from benchmarks.rewards import cold


def _benchmark(
    name: str, summary: str, marks: Mapping[str, Mapping[str, str]], seeds: tuple[int, ...]
) -> Benchmark:
    cases = cold.cases_of(marks)
    return Benchmark(
        name, summary, 25,
        lambda run: run.jobs(cold.jobs(cases, seeds)),
        lambda run: {name: cold.gaps(cases, seeds, run.records())},
    )  # fmt: skip


BENCHMARKS = (
    _benchmark("unseen", "8 problems not used in development", UNSEEN_MARKS, (3721, 3722, 3723)),
    _benchmark("textbook", "29 problems with a known reference value", MARKS, (3724,)),
)
