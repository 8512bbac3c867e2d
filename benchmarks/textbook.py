"""Cold sessions on the textbook problems, against each one's optimum or a specialist's policy.

    python benchmarks/textbook.py results               # three seeds of every case; it resumes
    python benchmarks/textbook.py results --no-exact --seeds 1 --case inventory20

A session has one core and 60 s, and two run at once. Its last policy is then played alone in our
simulator, on fresh noise, until its mean is known to about a tenth of a percent.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import Record, open_ledger

FOLDER = Path(__file__).with_suffix("")
CASES = {
    row["case"]: row for row in csv.DictReader((FOLDER / "marks.csv").read_text().splitlines())
}
CLOCK, FIRST_SEED = 60, 2711
PRECISION, MEASURING_SECONDS = 5e-4, 4  # the standard error's share of the mark, or else this long


def session(case: str, seed: int, exact: bool) -> dict[str, Any]:
    from ippc_ospi import Config, load_problem
    from ippc_ospi.agent import runtime
    from ippc_ospi.agent.config import Options
    from ippc_ospi.competition.local import run_session
    from ippc_ospi.competition.presets import Terms
    from ippc_ospi.policies.rollouts import round_returns
    from ippc_ospi.simulator.noise import random_keys

    runtime.warm_up()
    problem = load_problem(*([FOLDER / case] if (FOLDER / case).is_dir() else case.split()))
    options = Options(config=Config(learning={"exact": exact}), seed=seed, fresh=True)
    terms = Terms(rounds=int(CASES[case]["rounds"]), time_allowed=CLOCK)
    result = run_session(problem, terms, options)
    player, rng, totals = result.player, np.random.default_rng([seed, 7]), list[float]()
    end, wanted = time.monotonic() + MEASURING_SECONDS, PRECISION * abs(float(CASES[case]["mark"]))
    while not totals or (Estimate.of(totals).error > wanted and time.monotonic() < end):
        totals += round_returns(
            player.simulator, player.strategy.base.policy, random_keys(rng, 4096)
        ).tolist()
    alone, log = Estimate.of(totals), result.learning_log
    return {
        "rewards": result.rewards,
        "failure": result.fault and str(result.fault),
        "policy": [alone.mean, alone.error, alone.count],
        "trainer": log[-1].chosen_trainer if log else player.strategy.base.source,
        "seconds": result.seconds,
    }


def isolated(job: tuple[str, int, bool]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as cache:
        variables = {"IPPC_OSPI_CACHE": cache, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, __file__, "-", "--session", json.dumps(job)]
        return json.loads(subprocess.check_output(command, env=os.environ | variables))


def row(case: str, records: list[Record]) -> str:
    mark = float(CASES[case]["mark"])
    gaps = [(mark - record["policy"][0]) / abs(mark) for record in records]
    error = max(Estimate(*record["policy"]).ci95 for record in records) / abs(mark)
    refereed = Estimate.of([reward for record in records for reward in record["rewards"]])
    trainers = " or ".join(dict.fromkeys(record["trainer"] for record in records))
    failures = "".join(f"; {record['failure']}" for record in records if record["failure"])
    cells = (
        case, f"{mark:.5g}", f"{median(gaps):.1%} ± {error:.1%}", f"{max(gaps):.1%}",
        f"{refereed.mean:.5g} ± {refereed.ci95:.2g}", trainers + failures,
    )  # fmt: skip
    return "| " + " | ".join(cells).replace("-0.0%", "0.0%") + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--exact", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--case", action="append", choices=CASES)
    parser.add_argument("--session", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.session:
        print(json.dumps(session(*json.loads(given.session))))
        return
    seeds, cases = range(FIRST_SEED, FIRST_SEED + given.seeds), given.case or CASES
    jobs = {f"{c}/{s}/{given.exact}": (c, s, given.exact) for s in seeds for c in cases}
    with (
        open_ledger(given.out, "textbook.jsonl") as ledger,
        ThreadPoolExecutor(given.workers) as pool,
    ):
        waiting = [key for key in jobs if key not in ledger.records]
        for key, result in zip(waiting, pool.map(isolated, map(jobs.get, waiting)), strict=True):
            print(row(jobs[key][0], [ledger.append(key, "", result)]), file=sys.stderr)
    print("| Case | Mark | Policy's gap, median | Worst | Referee's mean | Policy from |")
    print("| --- | ---: | ---: | ---: | ---: | --- |")
    for case in cases:
        print(row(case, [ledger.records[key] for key, job in jobs.items() if job[0] == case]))


if __name__ == "__main__":
    main()
