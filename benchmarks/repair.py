"""How much of a poor policy's regret the search removes, with no learning and no tables.

    python benchmarks/repair.py results                  # 20 rounds in 60 s; it resumes
    python benchmarks/repair.py results --step-seconds 0.01 --step-seconds 0.2 --plot more-time.png

A session has one core, and two run at once. The share is the referee's mean less the policy's, over
the mark less the policy's; the audited share takes the session's own estimate of its gain instead.
"""

import argparse
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from textbook import CASES, FOLDER

from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import Record, open_ledger

ROUGH = ("inventory20", "jobs40", "lost_sales10", "crews30", "fleet30", "lqr10")
ONE_LINERS = {
    "inventory1, order 5": lambda state: {"order___p1": min(5, 60 - state["stock___p1"])},
    "jobs40, first unfinished": lambda state: next(
        ({key.replace("done", "work"): True} for key, done in state.items() if not done), {}
    ),
}
CLOCK, SEED = 60, 2801
Job = tuple[str, int, float | None, int]  # the case, its rounds, any seconds a step, and the seed


def session(name: str, rounds: int, step_seconds: float | None, seed: int) -> dict[str, Any]:
    from ippc_ospi import Config, load_problem
    from ippc_ospi.agent import runtime
    from ippc_ospi.agent.config import Options
    from ippc_ospi.competition.local import run_session
    from ippc_ospi.competition.presets import Terms
    from ippc_ospi.policies.rollouts import round_returns
    from ippc_ospi.simulator.noise import random_keys

    runtime.warm_up()
    folder, own = FOLDER / name.partition(",")[0], ONE_LINERS.get(name)
    problem, file = load_problem(folder), None if own else folder / "rough.safetensors"
    config = Config(learning={"exact": False})
    options = Options(config=config, policy=file, own_policy=own, seed=seed)
    clock = step_seconds * rounds * problem.horizon if step_seconds else CLOCK
    result = run_session(problem, Terms(rounds=rounds, time_allowed=clock), options)
    strategy, keys = result.player.strategy, random_keys(np.random.default_rng(seed), 8000)
    gain = strategy.gain()
    return {
        "rewards": result.rewards,
        "failure": result.fault and str(result.fault),
        "alone": round_returns(result.player.simulator, strategy.base.policy, keys).mean(),
        "gain": gain and [gain.mean, gain.error, gain.count],
    }


def isolated(job: Job) -> dict[str, Any]:
    variables = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "-", "--session", json.dumps(job)]
    return json.loads(subprocess.check_output(command, env=os.environ | variables))


def shares(name: str, record: Record) -> tuple[Estimate, Estimate]:
    """By the referee, and by the audits."""
    regret = float(CASES[name.partition(",")[0]]["mark"]) - record["alone"]
    mean, error, count = record["gain"] or (np.nan, np.nan, 0)
    refereed = Estimate.of((np.array(record["rewards"]) - record["alone"]) / regret)
    return refereed, Estimate(mean / regret, error / regret, count)


def row(job: Job, record: Record) -> str:
    percents = (f"{share.mean:.0%} ± {share.ci95:.0%}" for share in shares(job[0], record))
    scores = f"{record['alone']:.5g}", str(Estimate.of(record["rewards"])), *percents
    cells = job[0], str(job[2] or f"{CLOCK} s in all"), *scores
    return f"| {' | '.join(cells)} |{record['failure'] or ''}"


def plot(results: dict[Job, Record], path: Path) -> None:
    from matplotlib.figure import Figure

    axes = (figure := Figure((6, 3.6), layout="constrained")).subplots()
    for name in dict.fromkeys(job[0] for job in results):
        own = {job[2]: shares(name, results[job])[1] for job in results if job[0] == name}
        means, widths = zip(*((100 * s.mean, 100 * s.ci95) for s in own.values()), strict=True)
        axes.errorbar([*own], means, widths, marker="o", capsize=2, label=name)
    axes.set(xscale="log", xlabel="Seconds a step", ylabel="Regret removed (%), audited")
    figure.legend(loc="outside right", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--case", action="append", choices=[*ROUGH, *ONE_LINERS])
    parser.add_argument("--step-seconds", action="append", type=float)
    parser.add_argument("--rounds", type=int, default=20)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--session", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.session:
        print(json.dumps(session(*json.loads(given.session))))
        return
    names = given.case or [*ROUGH, *([] if given.step_seconds else ONE_LINERS)]
    paces = given.step_seconds or [None]
    jobs: list[Job] = [(name, given.rounds, pace, given.seed) for pace in paces for name in names]
    with (
        open_ledger(given.out, "repair.jsonl") as ledger,
        ThreadPoolExecutor(given.workers) as pool,
    ):
        waiting = [job for job in jobs if str(job) not in ledger.records]
        for job, result in zip(waiting, pool.map(isolated, waiting), strict=True):
            print(row(job, ledger.append(str(job), "", result)), file=sys.stderr)
        results = {job: ledger.records[str(job)] for job in jobs}
    print("| Case | Seconds a step | Policy alone | With search | Regret removed | Audited |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    print(*(row(job, record) for job, record in results.items()), sep="\n")
    for pace in paces:
        own = [
            shares(job[0], results[job])[0] for job in jobs if job[2] == pace and job[0] in ROUGH
        ]
        if own:
            means, error = [s.mean for s in own], np.linalg.norm([s.error for s in own]) / len(own)
            mean = f"{np.mean(means):.0%} ± {2 * error:.0%}"
            print(f"{pace or CLOCK} s: median {median(means):.0%}, mean {mean}")
    if given.plot:
        plot(results, given.plot)


if __name__ == "__main__":
    main()
