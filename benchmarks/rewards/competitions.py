"""The competitions' domains. Each plays the highest-numbered instance with a peer's figure."""

from collections.abc import Callable
from dataclasses import dataclass, field

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.tables import marked, sign, table, tally
from benchmarks.problems import CLASSIC
from ippc_ospi.competition.rddlsim import rddlsim_root
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.report.gathering import add_reference, gather
from ippc_ospi.experiments.report.plots import image, score_plot
from ippc_ospi.experiments.report.scores import Results
from ippc_ospi.experiments.suite import Suite, find_suite, load_suite
from ippc_ospi.files import shipped

OURS, SEED = "ippc-ospi", 3741
_PROST = "prost.csv"  # ours; the other files are published ones


@dataclass(frozen=True)
class Competition:
    name: str
    domains: tuple[str, ...]
    instance: int
    rounds: int
    seconds: int
    referee: str
    peers: dict[str, tuple[str, ...]] = field(hash=False)  # a column has the best of some files

    def benchmark(self, summary: str, *extras: Callable[[Run], Report]) -> Benchmark:
        def report(run: Run) -> Report:
            return {k: v for part in (self._report, *extras) for k, v in part(run).items()}

        minutes = len(self.domains) * (self.seconds + 15) // 60
        return Benchmark(self.name, summary, minutes, self._measure, report, self._check)

    def _check(self, run: Run) -> None:
        if self.referee == "rddlsim":
            rddlsim_root()

    def _measure(self, run: Run) -> None:
        problems = [{"domain": domain, "instances": [self.instance]} for domain in self.domains]
        conditions = {"rounds": self.rounds, "time_allowed": self.seconds, "referee": self.referee}
        run.suite(Suite(problems=problems, seeds=[SEED], **conditions))

    def _report(self, run: Run) -> Report:
        ours = gather([run.folder])
        columns = {title: _with_peers(run, files) for title, files in self.peers.items()}
        rows, signs = [], {title: list[int]() for title in columns}
        for problem in ((domain, str(self.instance)) for domain in self.domains):
            cell = ours.cells[problem][OURS]
            row = [problem[0].partition("_")[0], cell.reward or "failed", cell.gain]
            for title, results in columns.items():
                best = _best_peer(results, problem)
                signs[title] += [sign(cell.reward, best)] if best else []
                row.append(best and marked(best, signs[title][-1]))
            rows.append(row)
        header = [f"Instance {self.instance} of", OURS, "Audited gain of the search", *columns]
        verdicts = (f"{title}: we are {tally(own)}." for title, own in signs.items())
        return {self.name: f"{table(header, rows)}\n**{' '.join(verdicts)}**\n"}


def _with_peers(run: Run, files: tuple[str, ...]) -> Results:
    results = gather([run.folder])
    for name in files:
        is_ours = name == _PROST
        add_reference(
            results, shipped("rddl") / "reference" / name if is_ours else run.published(name)
        )
    return results


def _best_peer(results: Results, problem: tuple[str, str]) -> Estimate | None:
    rewards = [c.reward for name, c in results.cells[problem].items() if name != OURS and c.reward]
    return max(rewards, key=lambda found: found.mean, default=None)


def _scores_beside_prost(run: Run) -> Report:
    results = _with_peers(run, (_PROST,))
    scores = results.mean_scores(results.problems)[0]
    ours, theirs = scores[OURS], scores["PROST (reference)"]
    return {
        "score": f"{ours:.3f} against PROST's {theirs:.3f}",
        "report.png": image(score_plot(results)),
    }


def _domains(suite: str) -> tuple[str, ...]:
    return tuple(group.domain for group in load_suite(find_suite(suite)).problems)


CLASSIC_MDPS = Competition(
    "classic", CLASSIC, 10, 30, 120, "rddlsim",
    {"PROST": (_PROST,), "Record": ("ippc2014-mdp.csv", "icaps2024-discrete.csv")},
).benchmark(
    "The 12 MDP domains of IPPC 2011 and 2014, against PROST and the records", _scores_beside_prost
)  # fmt: skip

POMDPS = Competition(
    "pomdp", _domains("ippc2014-pomdp"), 10, 30, 120, "rddlsim", {"Record": ("ippc2014-pomdp.csv",)}
).benchmark("The 8 POMDP domains of IPPC 2014, against the records")

IPPC2018 = Competition(
    "ippc2018", _domains("ippc2018"), 3, 30, 60, "local", {"PROST": (_PROST,)}
).benchmark("The 8 domains of IPPC 2018, against PROST")

# On RecSim 5 the referee alone overruns the clock.
DOMAINS_OF_2023 = tuple(name for name in _domains("ippc2023") if not name.startswith("RecSim"))
