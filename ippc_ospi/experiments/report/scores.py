"""Gather results into one cell for each problem and planner, and score them as the IPPC does."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean

from ippc_ospi.errors import InputError
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import FILE_NAME, Record, read_records, settings_differ
from ippc_ospi.experiments.report.reference import read_reference

ProblemKey = tuple[str, str]  # domain, instance


@dataclass(frozen=True)
class Cell:
    reward: Estimate | None  # over the rounds of the jobs that succeeded
    failures: tuple[str, ...] = ()
    success_share: float = 1.0
    policy: Estimate | None = None  # the base policy alone, for an agent that searches
    step_seconds: float | None = None  # the whole session's time over its steps
    gain: Estimate | None = None  # of the search over its policy, by the session's audits
    learning: tuple[list[Record], ...] = ()  # each session's log


@dataclass
class Results:
    cells: dict[ProblemKey, dict[str, Cell]] = field(default_factory=lambda: defaultdict(dict))
    bases: dict[ProblemKey, float] = field(default_factory=dict)  # the better of no-op and random
    methods: dict[str, str] = field(default_factory=dict)  # how each planner was measured

    @property
    def problems(self) -> list[ProblemKey]:
        return sorted(self.cells, key=lambda key: (key[0], len(key[1]), key[1]))

    @property
    def has_rivals(self) -> bool:
        """If not, a score could only be 1."""
        return any(len(cells) > 1 for cells in self.cells.values())

    def score(self, problem: ProblemKey, planner: str) -> float | None:
        """From 0 at the base to 1 for the best planner. None without a run, a base or a rival."""
        cells = self.cells[problem]
        if (cell := cells.get(planner)) is None or not self.has_rivals:
            return None
        if cell.reward is None:
            return 0.0
        if (base := self.bases.get(problem)) is None:
            return None
        best = max(other.reward.mean for other in cells.values() if other.reward)
        return (
            cell.success_share * max(cell.reward.mean - base, 0) / (best - base)
            if best > base
            else 0.0
        )

    def comparison(self, problem: ProblemKey, planner: str, rival: str) -> int | None:
        """+1 for a significant win, -1 for a loss, 0 for neither. A failure loses to a result."""
        ours, theirs = (self.cells[problem].get(name) for name in (planner, rival))
        if ours is None or theirs is None:
            return None
        if ours.reward is None or theirs.reward is None:
            return (ours.reward is not None) - (theirs.reward is not None)
        return (ours.reward - theirs.reward).sign


def gather(folders: Sequence[Path]) -> Results:
    records: list[Record] = []
    for folder in dict.fromkeys(folders):
        records += read_records(folder / FILE_NAME if folder.is_dir() else folder)
    if not records:
        raise InputError(f"there are no results in {', '.join(map(str, folders))}")
    try:
        return _gathered(records)
    except (KeyError, TypeError) as error:
        raise InputError(f"a result is incomplete or not from `bench`: {error!r}") from None


def _gathered(records: list[Record]) -> Results:
    results, variants = Results(), defaultdict[str, list[object]](list)
    groups: dict[tuple[ProblemKey, str], dict[int, Record]] = defaultdict(dict)
    bases: dict[ProblemKey, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for record in records:
        # One name with two settings is two planners.
        known = variants[record["agent"]]
        variant = {key: record[key] for key in ("conditions", "configuration")}
        differs = [settings_differ(earlier, variant) for earlier in known]
        if all(differs):
            known.append(variant)
        number = [*differs, False].index(False)
        name = f"{record['agent']} ({number + 1})" if number else record["agent"]
        problem = (record["domain"], record["instance"])
        groups[problem, name][record["seed"]] = record
        if name not in results.methods or "environment" in record:
            results.methods[name] = _method(record)
        for kind, mean in record.get("baselines", {}).items():
            bases[problem][kind] += [mean] * (mean is not None)
    for (problem, name), jobs in groups.items():
        results.cells[problem][name] = _cell(list(jobs.values()))
    for problem, kinds in bases.items():
        if means := [fmean(values) for values in kinds.values() if values]:
            results.bases[problem] = max(means)
    return results


def _cell(jobs: list[Record]) -> Cell:
    good = [job for job in jobs if not job["failure"]]
    failures = tuple(job["failure"] for job in jobs if job["failure"])
    if not good:
        return Cell(None, failures, 0.0)
    searched = good[0]["configuration"]["agent"] == "search"
    alone = [p for job in good if (p := job.get("policy")) and p["standard_error"] is not None]
    policies = [Estimate(p["mean"], p["standard_error"], p["rounds"]) for p in alone]
    policy = Estimate.over_sessions(policies) if searched and policies else None
    seconds = sum(job["seconds"]["total"] for job in good) / max(
        sum(job["steps"] for job in good), 1
    )
    reward = Estimate.over_sessions([Estimate.of(job["rewards"]) for job in good])
    logs = tuple(job["learning"] for job in good if job.get("learning"))
    return Cell(reward, failures, len(good) / len(jobs), policy, seconds, _audited_gain(good), logs)


def _audited_gain(jobs: list[Record]) -> Estimate | None:
    gains = [
        Estimate(
            gain["mean"],
            math.nan if gain["standard_error"] is None else gain["standard_error"],
            len(job["rewards"]),
        )
        for job in jobs
        if (gain := job.get("gain")) and gain["mean"] is not None
    ]
    return Estimate.over_sessions(gains) if gains else None


def _method(record: Record) -> str:
    conditions, setup = record["conditions"], record["configuration"]
    local = f"the local server ({record.get('scored_by') or 'pyRDDLGym'})"
    referee = local if conditions["referee"] == "local" else conditions["referee"]
    start = (
        "from a cold start" if setup["fresh"] and not setup["policy"] else "with a policy at hand"
    )
    who = (
        f"`{' '.join(setup['command'])}`"
        if setup["command"]
        else f"the {setup['agent']} agent {start}, {setup['threads']} thread(s)"
    )
    where = ""
    if machine := record.get("environment"):
        where = f"; ippc-ospi {machine['packages']['ippc-ospi']} on {machine['processor']}"
    return (
        f"{who}; {conditions['rounds']} rounds in {conditions['time_allowed']:g} s "
        f"against {referee}{where}"
    )


def add_reference(results: Results, path: Path) -> None:
    """Lay published scores beside the results, for the problems that both have."""
    entries = read_reference(path)
    known = {
        (domain.casefold(), instance): (domain, instance) for domain, instance in results.cells
    }
    matched = [(e, p) for e in entries if (p := known.get((e.domain.casefold(), e.instance)))]
    if not matched:
        raise InputError(
            f"{path} matches no problem in the results: it has such as `{entries[0].domain} "
            f"{entries[0].instance}`, and they have such as `{' '.join(results.problems[0])}`"
        )
    for entry, problem in matched:
        name = f"{entry.planner} (reference)"
        results.cells[problem][name], results.methods[name] = Cell(entry.reward), entry.method
        if entry.base is not None:
            results.bases[problem] = entry.base
