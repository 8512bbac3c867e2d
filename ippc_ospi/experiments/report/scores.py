"""A cell for each problem and planner, scored as the IPPC does."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean

import numpy as np

from ippc_ospi.estimates import Estimate, compare
from ippc_ospi.exact.claims import Bound
from ippc_ospi.experiments.ledger import Record

ProblemKey = tuple[str, str]  # domain, instance


@dataclass(frozen=True)
class Cell:
    """All that one planner's sessions on one problem came to."""

    reward: Estimate | None  # over the rounds of the jobs that succeeded
    failures: tuple[str, ...] = ()
    success_share: float = 1.0
    policy: Estimate | None = None  # the base policy alone, for an agent that searches
    step_seconds: float | None = None  # the whole session's time over its steps
    gain: Estimate | None = None  # of the search over its policy, by the session's audits
    learning: tuple[list[Record], ...] = ()  # each session's log
    paired: dict[int, np.ndarray] = field(default_factory=dict)  # rewards by seed, if on its noise
    played: tuple[
        str, ...
    ] = ()  # the kinds of policy that its sessions ended with, and their sources

    def __sub__(self, other: "Cell") -> Estimate:
        """Round by round, if both have met the same noise."""
        assert self.reward and other.reward
        if not self.paired or self.paired.keys() != other.paired.keys():
            return self.reward - other.reward
        gaps = [compare(own, other.paired[seed]) for seed, own in sorted(self.paired.items())]
        return Estimate.over_sessions(gaps)


@dataclass
class Results:
    """The cells of a report, with the baselines and bounds that scale them."""

    cells: dict[ProblemKey, dict[str, Cell]] = field(default_factory=lambda: defaultdict(dict))
    bases: dict[ProblemKey, float] = field(default_factory=dict)  # the better of no-op and random
    bounds: dict[ProblemKey, Bound] = field(default_factory=dict)  # the tightest that was found
    methods: dict[str, str] = field(default_factory=dict)  # how each planner was measured
    names: dict[ProblemKey, ProblemKey] = field(default_factory=dict)  # as the suites have them
    edited: set[ProblemKey] = field(default_factory=set)  # names that have several meanings
    notes: list[str] = field(default_factory=list)  # on what was kept apart or pooled
    places: dict[ProblemKey, tuple[float, ...]] = field(default_factory=dict)  # in their suites

    @property
    def problems(self) -> list[ProblemKey]:
        """In their suite's order, and otherwise by name."""
        by_name = sorted(self.cells, key=lambda key: (key[0], len(key[1]), key[1]))
        return sorted(by_name, key=lambda key: self.places.get(key, (math.inf,)))

    @property
    def has_rivals(self) -> bool:
        """If not, a score could only be 1."""
        return any(len(cells) > 1 for cells in self.cells.values())

    def score(self, problem: ProblemKey, planner: str) -> float | None:
        """From 0 at the base to 1 for the best planner. None without a run, a base or a rival."""
        cells = self.cells[problem]
        if (cell := cells.get(planner)) is None or len(cells) < 2:
            return None
        if cell.reward is None:
            return 0.0
        if (base := self.bases.get(problem)) is None:
            return None
        best = max(other.reward.mean for other in cells.values() if other.reward)
        share = max(cell.reward.mean - base, 0) / (best - base) if best > base else 0.0
        return cell.success_share * share

    def score_interval(self, problems: Sequence[ProblemKey], planner: str) -> float:
        """Half the 95% interval of its mean score, with the base and the best taken as known."""
        widths = []
        for problem in problems:
            cells, base = self.cells[problem], self.bases.get(problem, math.inf)
            best = max((cell.reward.mean for cell in cells.values() if cell.reward), default=base)
            if (reward := cells[planner].reward) and best > base:
                widths.append(cells[planner].success_share * reward.ci95 / (best - base))
        return math.hypot(*widths) / len(problems)

    def mean_scores(
        self, problems: Sequence[ProblemKey]
    ) -> tuple[dict[str, float], list[ProblemKey]]:
        """For each planner that has a score among them, its mean over the problems on which all
        of those have one; and these problems."""
        scores = {name: [self.score(p, name) for p in problems] for name in self.methods}
        scored = [name for name, own in scores.items() if any(s is not None for s in own)]
        common = [p for p in problems if all(self.score(p, name) is not None for name in scored)]
        if not (scored and common):
            return {}, []
        return {name: fmean(self.score(p, name) or 0 for p in common) for name in scored}, common

    def failures(self, planner: str, problems: Sequence[ProblemKey]) -> int:
        cells = (self.cells[problem].get(planner) for problem in problems)
        return sum(len(cell.failures) for cell in cells if cell)

    def comparison(self, problem: ProblemKey, planner: str, rival: str) -> int | None:
        """+1 for a significant win, -1 for a loss, 0 for neither. A failure loses to a result."""
        ours, theirs = (self.cells[problem].get(name) for name in (planner, rival))
        if ours is None or theirs is None:
            return None
        if ours.reward is None or theirs.reward is None:
            return (ours.reward is not None) - (theirs.reward is not None)
        return (ours - theirs).sign
