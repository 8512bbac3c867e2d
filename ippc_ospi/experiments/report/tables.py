"""The report's tables, as plain text that each output format then escapes in its own way."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import combinations
from statistics import fmean

from ippc_ospi.estimates import Estimate, common_decimals
from ippc_ospi.exact.claims import Bound
from ippc_ospi.experiments.report.scores import Cell, ProblemKey, Results

SCORES, REWARDS = "IPPC score", "Mean reward of a round"


@dataclass(frozen=True)
class Table:
    """Rows of text. The first `labels` columns are names, and the others figures."""

    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 1  # how many columns, from the left, are text rather than figures
    note: str = ""


def build_tables(results: Results) -> list[Table]:
    makers = (
        _scores,
        _rewards,
        _gaps,
        _wins,
        _search_gains,
        _policies,
        _failures,
        _notes,
        _methods,
    )
    return [table for make in makers if (table := make(results)).rows]


def marked(text: object, failures: int) -> str:
    """A figure or a name, with the number of failed jobs that bear on it."""
    return f"{text} ({failures} failed)" if failures else str(text)


def by_domain(results: Results) -> dict[str, list[ProblemKey]]:
    domains = dict.fromkeys(domain for domain, _ in results.problems)
    return {domain: [p for p in results.problems if p[0] == domain] for domain in domains}


def score_groups(results: Results) -> list[tuple[str, list[ProblemKey]]]:
    """Each domain and, if there are several, all together."""
    domains = list(by_domain(results).items())
    return domains + [("Overall", results.problems)] * (len(domains) > 1)


def _rounded(column: Iterable[Estimate | None]) -> Callable[[Estimate | None], str]:
    """How to write the figures of one column alike."""
    decimals = common_decimals([own for own in column if own])
    return lambda own: own.text(decimals) if own else "-"


def _scores(results: Results) -> Table:
    def row(name: str, problems: list[ProblemKey]) -> list[str]:
        scores, covered = results.mean_scores(problems)
        count = f"{len(covered)}" + f" of {len(problems)}" * (len(covered) < len(problems))
        cells = (
            marked(f"{scores[p]:.3f}" if p in scores else "-", results.failures(p, problems))
            for p in results.methods
        )
        return [name, count, *cells]

    return Table(
        SCORES,
        ["Domain", "Instances", *results.methods],
        [row(*group) for group in score_groups(results) if results.has_rivals],
        note="(reward - base) / (best - base), at least 0. The base is the better of the no-op and "
        "the random agent. A failed job scores 0. A row covers the instances on which all of its "
        "planners have a score; one with no rival or no base has none.",
    )


def _rewards(results: Results) -> Table:
    # The planners' columns are alike too, since they are read across.
    rounded = _rounded(cell.reward for own in results.cells.values() for cell in own.values())

    def text(cell: Cell | None) -> str:
        if cell is None or cell.reward is None:
            return "failed" if cell else "-"
        return marked(rounded(cell.reward), len(cell.failures))

    rows = [
        [
            *problem,
            rounded(Estimate(results.bases[problem], math.nan, 1))
            if problem in results.bases
            else "-",
            *(text(results.cells[problem].get(planner)) for planner in results.methods),
        ]
        for problem in results.problems
    ]
    header = ["Domain", "Instance", "Base", *results.methods]
    note = "With the 95% interval: over the rounds of one session, or else over the sessions."
    return Table(REWARDS, header, rows, 2, note)


def _gaps(results: Results) -> Table:
    def text(bound: Bound, cell: Cell | None) -> str:
        if cell is None or cell.reward is None:
            return "-"
        gap, share = bound.value - cell.reward.mean, bound.gap(cell.reward.mean)
        size = f"{gap:.4g}" if share is None else f"{share:z.1%}"
        return size if bound.is_optimum else f"at most {size}"

    rows = []
    for problem in filter(results.bounds.__contains__, results.problems):
        bound, cells = results.bounds[problem], results.cells[problem]
        kind = "exact" if bound.is_optimum else "sampled" if bound.is_sampled else "proven"
        gaps = (text(bound, cells.get(planner)) for planner in results.methods)
        rows.append([*problem, f"{bound.value:.5g} ({kind})", *gaps])
    header = ["Domain", "Instance", "Upper bound", *results.methods]
    return Table("Distance from the optimum", header, rows, 2, "Of each mean, with its luck.")


def _wins(results: Results) -> Table:
    rows = []
    for planner, rival in combinations(results.methods, 2):
        outcomes = [results.comparison(problem, planner, rival) for problem in results.problems]
        shared = [p for p in results.problems if {planner, rival} <= results.cells[p].keys()]
        names = (marked(name, results.failures(name, shared)) for name in (planner, rival))
        rows.append([*names, *(str(outcomes.count(sign)) for sign in (1, 0, -1))])
    note = (
        "By Student's t at the 5% level, round by round where two planners had the same seeds on "
        "the local referee. One whose every job failed loses."
    )
    return Table(
        "Significant wins and losses",
        ["Planner", "Against", "Wins", "Neither", "Losses"],
        rows,
        2,
        note,
    )


def _search_gains(results: Results) -> Table:
    found = [
        ([*problem, planner], cell, cell.reward - cell.policy)
        for problem in results.problems
        for planner, cell in results.cells[problem].items()
        if cell.reward and cell.policy
    ]
    rewards = _rounded(own for _, cell, _ in found for own in (cell.policy, cell.reward))
    gains, audits = _rounded(gain for *_, gain in found), _rounded(c.gain for _, c, _ in found)
    rows = [
        [
            *names,
            rewards(cell.policy),
            marked(rewards(cell.reward), len(cell.failures)),
            gains(gain),
            ("level", "better", "worse")[gain.sign],
            audits(cell.gain),
        ]
        for names, cell, gain in found
    ]
    header = ["Domain", "Instance", "Planner", "Policy alone", "With search", "Gain", "Search is"]
    header.append("Audited gain")
    note = (
        "The policy alone is the session's last, scored by the local referee afterwards. The "
        "audited gain is from paired rollouts of each departure in the planner's simulator."
    )
    return Table("Search against its base policy", header, rows, 3, note)


def _policies(results: Results) -> Table:
    rows = [
        [*problem, planner, "; ".join(cell.played)]
        for problem in results.problems
        for planner, cell in results.cells[problem].items()
        if cell.played
    ]
    return Table("The policy that was played", ["Domain", "Instance", "Planner", "Policy"], rows, 4)


def _failures(results: Results) -> Table:
    rows = [
        [*problem, planner, failure]
        for problem in results.problems
        for planner, cell in results.cells[problem].items()
        for failure in cell.failures
    ]
    return Table("Failed jobs", ["Domain", "Instance", "Planner", "Cause"], rows, 4)


def _notes(results: Results) -> Table:
    return Table("Results that share a name", ["Note"], [[note] for note in results.notes])


def _methods(results: Results) -> Table:
    rows = []
    for planner, method in results.methods.items():
        cells = [cells[planner] for cells in results.cells.values() if planner in cells]
        times = [cell.step_seconds for cell in cells if cell.step_seconds is not None]
        time = f"{1000 * fmean(times):.1f}" if times else "-"
        rows.append([planner, method, marked(time, results.failures(planner, results.problems))])
    note = "A step has its share of learning and of the server, but not of a planner's start-up."
    return Table("How each planner was measured", ["Planner", "Method", "ms a step"], rows, 2, note)
