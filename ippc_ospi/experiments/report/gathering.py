"""Sort stored results into problems and planners, so that only like is compared with like.

A problem is its meaning, its referee and its conditions; a planner is its name and its settings.
Whatever shares a name but not those is kept apart, under a longer name.
"""

import json
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ippc_ospi.errors import InputError
from ippc_ospi.estimates import Estimate
from ippc_ospi.exact.claims import Bound, tightest
from ippc_ospi.experiments.ledger import (
    FILE_NAME,
    NOT_FINITE,
    Record,
    read_records,
    settings_differ,
)
from ippc_ospi.experiments.report.reference import read_reference
from ippc_ospi.experiments.report.scores import Cell, ProblemKey, Results
from ippc_ospi.problem.catalog import current_hash


def results_file(folder: Path) -> Path:
    return folder / FILE_NAME if folder.is_dir() else folder


def gather(folders: Sequence[Path]) -> Results:
    """Neither the order of the folders nor that of their lines matters. A copy counts once."""
    found = {_text(r): r for folder in folders for r in read_records(results_file(folder))}
    if not found:
        raise InputError(f"there are no results in {', '.join(map(str, folders))}")
    try:
        return _gathered([_completed(found[text]) for text in sorted(found)])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"a result is incomplete or not from `bench`: {error!r}") from None


def _completed(record: Record) -> Record:
    """Earlier releases let the agent choose the local referee's meaning, and took any reward."""
    conditions, own = record["conditions"], record["configuration"].get("config", {})
    semantics = own.get("semantics", "auto") if conditions["referee"] == "local" else "auto"
    is_finite = np.isfinite(np.asarray(record["rewards"], float)).all()
    return record | {
        "place": tuple(record.get("place", (math.inf,) * 3)),
        "conditions": {"semantics": semantics} | conditions,
        "failure": record["failure"] or (None if is_finite else NOT_FINITE),
        "digest": current_hash(record["digest"]),
    }


def _gathered(records: list[Record]) -> Results:
    results = Results()
    groups = defaultdict[tuple[str, ProblemKey], list[Record]](list)
    for record, planner, problem in zip(
        records, _planners(records), _problems(records, results), strict=True
    ):
        groups[planner, problem].append(record)
    baselines = defaultdict[ProblemKey, set[tuple[str, int, float]]](set)
    places = defaultdict[str, float](lambda: math.inf)
    for (planner, problem), jobs in groups.items():
        places[planner] = min(places[planner], *(job["place"][2] for job in jobs))
        first = min(job["place"][:2] for job in jobs)
        results.places[problem] = min(results.places.get(problem, first), first)
    for planner, problem in sorted(groups, key=lambda key: (places[key[0]], key)):
        jobs = groups[planner, problem]
        results.cells[problem][planner] = _cell(jobs)
        described = max(jobs, key=lambda job: "environment" in job)
        if planner not in results.methods or "environment" in described:
            results.methods[planner] = _method(described)
        for job in filter(lambda job: not job["failure"], jobs):
            means = job.get("baselines", {}).items()
            baselines[problem] |= {(kind, job["seed"], m) for kind, m in means if m is not None}
        for job in filter(lambda job: job.get("upper_bound") is not None, jobs):
            own = Bound(
                job["upper_bound"], job["optimum"] is not None, job.get("is_sampled", False)
            )
            results.bounds[problem] = tightest(results.bounds.get(problem), own) or own
        if repeats := len(jobs) - len({job["seed"] for job in jobs}):
            results.notes.append(
                f"{planner} has {repeats} more session(s) on {' '.join(problem)} with a seed that "
                "it had already; all are pooled"
            )
    for problem, found in baselines.items():
        kinds = {kind for kind, *_ in found}
        if means := [fmean(mean for own, _, mean in found if own == kind) for kind in kinds]:
            results.bases[problem] = max(means)
    return results


def _planners(records: list[Record]) -> list[str]:
    """The name of each record's. One name with two settings is two planners."""
    names, taken = [], {record["agent"] for record in records}
    variants = defaultdict[str, dict[str, Record]](dict)  # by agent, then by planner
    for record in records:
        agent, own = record["agent"], {key: record[key] for key in ("conditions", "configuration")}
        known = variants[agent]
        name = next((n for n, other in known.items() if not settings_differ(other, own)), None)
        if name is None:
            numbered = (f"{agent} ({number})" for number in range(2, len(taken) + 3))
            name = next(n for n in numbered if n not in taken) if known else agent
            known[name] = own
            taken.add(name)
        names.append(name)
    return names


def _problems(records: list[Record], results: Results) -> list[ProblemKey]:
    """The key of each record's. Two texts are one problem if they have the same fingerprint."""
    meanings = DisjointSet(record["digest"] for record in records)
    for record in filter(lambda record: record.get("fingerprint"), records):
        meanings.add(record["fingerprint"])
        meanings.merge(record["digest"], record["fingerprint"])

    def meaning(record: Record) -> str:
        return "RDDL " + min(meanings.subset(record["digest"]))[:8]

    aspects: tuple[Callable[[Record], str], ...] = (meaning, _conditions)
    seen = defaultdict[Hashable, set[str]](set)
    for record in records:
        for aspect in aspects:
            seen[record["domain"], record["instance"], aspect].add(aspect(record))
    keys = []
    for record in records:
        name = record["domain"], record["instance"]
        details = [aspect(record) for aspect in aspects if len(seen[*name, aspect]) > 1]
        keys.append(key := (name[0], f"{name[1]} [{'; '.join(details)}]") if details else name)
        results.names[key] = name
        if len(seen[*name, meaning]) > 1:
            results.edited.add(name)
    for name in sorted({name for key, name in results.names.items() if key != name}):
        what = "different RDDL" if name in results.edited else "different conditions"
        results.notes.append(f"{' '.join(name)} was played with {what}, which are kept apart")
    return keys


def _cell(jobs: list[Record]) -> Cell:
    good = [job for job in jobs if not job["failure"]]
    failures = tuple(job["failure"] for job in jobs if job["failure"])
    if not good:
        return Cell(None, failures, 0.0)
    searched = good[0]["configuration"]["agent"] == "search"
    alone = [p for job in good if (p := job.get("policy")) and p["standard_error"] is not None]
    policies = [Estimate(p["mean"], p["standard_error"], p["rounds"]) for p in alone]
    policy = Estimate.over_sessions(policies) if searched and policies else None
    steps = max(sum(job["steps"] for job in good), 1)
    seconds = sum(job["seconds"]["total"] for job in good) / steps
    reward = Estimate.over_sessions([Estimate.of(job["rewards"]) for job in good])
    logs = tuple(job["learning"] for job in good if job.get("learning"))
    by_seed = {job["seed"]: np.array(job["rewards"]) for job in good if job.get("is_paired")}
    paired = by_seed if len(by_seed) == len(good) else {}
    share = len(good) / len(jobs)
    played = tuple(sorted({_played(job["policy"]) for job in good if job.get("policy")}))
    return Cell(reward, failures, share, policy, seconds, _audited_gain(good), logs, paired, played)


def _played(policy: Record) -> str:
    source, kind = policy.get("joined_by") or policy["source"], policy.get("kind")
    text = source if kind in (None, source) else f"{kind} ({source})"
    return text + f", joining a {policy['source']}" * bool(policy.get("joined_by"))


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
    scorer = record.get("scored_by") or "pyRDDLGym"
    local = {"local": f"the local server ({scorer})", "timers": scorer}
    referee = local.get(conditions["referee"], conditions["referee"])
    own = {part: name for part, name, _ in setup["own"]}
    is_cold = setup["fresh"] and not setup["policy"] and "policy" not in own
    start = "from a cold start" if is_cold else "with a policy at hand"
    start += "".join(f", the {part} `{name}`" for part, name in own.items())
    who = (
        f"`{' '.join(setup['command'])}`"
        if setup["command"]
        else f"the {setup['agent']} agent {start}, {setup['threads']} thread(s)"
    )
    where = ""
    if machine := record.get("environment"):
        where = f"; ippc-ospi {machine['packages']['ippc-ospi']} on {machine['processor']}"
    return f"{who}; {_clock(conditions)} against {referee}{where}"


def _clock(own: Record) -> str:
    if own["referee"] == "timers":
        each, set_up = own["round_seconds"], own["setup_seconds"]
        return f"{own['rounds']} rounds of {each:.12g} s after {set_up:.12g} s"
    return f"{own['rounds']} rounds in {own['time_allowed']:.12g} s"


def _conditions(record: Record) -> str:
    own = record["conditions"]
    meaning = "" if own["semantics"] == "auto" else f" as {own['semantics']}"
    return f"{_clock(own)}, {own['referee']}{meaning}"


def _text(value: Any) -> str:
    return json.dumps(value, sort_keys=True)


def add_reference(results: Results, path: Path) -> None:
    """Lay published scores beside the results, for the problems that both have."""
    entries = read_reference(path)
    known = defaultdict[ProblemKey, list[ProblemKey]](list)
    for problem, (domain, instance) in results.names.items():
        known[domain.casefold(), instance].append(problem)
    matched = [(e, p) for e in entries for p in known[e.domain.casefold(), e.instance]]
    if not matched:
        raise InputError(
            f"{path} matches no problem in the results: it has such as `{entries[0].domain} "
            f"{entries[0].instance}`, and they have such as `{' '.join(results.problems[0])}`"
        )
    for entry, problem in matched:
        name = f"{entry.planner} (reference)"
        if results.names[problem] in results.edited:
            raise InputError(
                f"{path} has a row for `{entry.domain} {entry.instance}`, but the results have "
                "different RDDL under that name; report on their folders apart"
            )
        if (earlier := results.cells[problem].get(name)) and earlier.reward != entry.reward:
            raise InputError(
                f"{path} has other figures for `{entry.planner}` on {' '.join(problem)} than an "
                "earlier reference; rename the planner in one of them"
            )
        results.cells[problem][name], results.methods[name] = Cell(entry.reward), entry.method
        if entry.base is not None:
            results.bases[problem] = entry.base
