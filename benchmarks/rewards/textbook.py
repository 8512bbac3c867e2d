"""Cold sessions on the textbook problems, against each one's optimum or a specialist's policy."""

import time
from itertools import zip_longest

import numpy as np

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.sessions import play, recorded, reward
from benchmarks.harness.tables import table
from benchmarks.harness.training import figures, gap, percent
from benchmarks.problems import MARKS, problem_of
from ippc_ospi.agent.config import Options
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import Record
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.simulator.noise import random_keys

CLOCK, SEED = 60, 3011
PRECISION, MEASURING_SECONDS = 5e-4, 4  # the standard error's share of the mark, or else this long


def session(case: str) -> Record:
    """Its last policy then plays alone in our simulator, on fresh noise."""
    rounds, wanted = int(MARKS[case]["rounds"]), PRECISION * abs(float(MARKS[case]["mark"]))
    result = play(problem_of(case), rounds, CLOCK, Options(seed=SEED, fresh=True))
    simulator, policy = result.player.simulator, result.player.strategy.base.policy
    rng, totals = np.random.default_rng([SEED, 7]), list[float]()
    end = time.perf_counter() + MEASURING_SECONDS
    while not totals or (Estimate.of(totals).error > wanted and time.perf_counter() < end):
        totals += round_returns(simulator, policy, random_keys(rng, 1024)).tolist()
    return recorded(result) | {"policy": figures(np.array(totals))}


def _cells(case: str, record: Record) -> list[object]:
    mark, alone = float(MARKS[case]["mark"]), Estimate(*record["policy"])
    name = case + "†" * (MARKS[case]["kind"] == "specialist")
    return [name, f"{mark:.5g}", reward(record) or "failed", percent(gap(mark, alone))]


def report(run: Run) -> Report:
    records = run.records()
    cells = [_cells(case, records[case]) for case in MARKS]
    half = (len(cells) + 1) // 2
    rows = (a + b for a, b in zip_longest(cells[:half], cells[half:], fillvalue=[None] * 4))
    return {"textbook": table(["Case", "Mark", "Referee's mean", "Policy's gap"] * 2, rows)}


BENCHMARK = Benchmark(
    "textbook", "29 problems with a known optimum or a specialist's policy", 25,
    lambda run: run.jobs({case: (session, case) for case in MARKS}), report,
)  # fmt: skip
