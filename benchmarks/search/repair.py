"""How much of a poor policy's regret the search removes, with no learning and no tables.

The share is the referee's mean less the policy's, over the mark less the policy's.
"""

import io
from collections.abc import Sequence
from statistics import fmean, median

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness.benchmark import Benchmark, Job, Report, Run
from benchmarks.harness.sessions import audited_gain, play, recorded, reward
from benchmarks.harness.tables import table
from benchmarks.problems import MARKS, TEXTBOOK, textbook_problem
from ippc_ospi import Config
from ippc_ospi.agent.config import Options
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import Record
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.simulator.noise import random_keys

ROUGH = ("inventory20", "jobs40", "lost_sales10", "crews30", "fleet30", "lqr10")
ONE_LINERS = {
    "inventory1, order 5": lambda state: {"order___p1": min(5, 60 - state["stock___p1"])},
    "jobs40, first unfinished": lambda state: next(
        ({key.replace("done", "work"): True} for key, done in state.items() if not done), {}
    ),
}
ROUNDS, CLOCK, SEED = 20, 60, 3061
PACES, PACED_ROUNDS = (0.01, 0.2), 5  # seconds a step


def _case(name: str) -> str:
    return name.partition(",")[0]


def session(job: tuple[str, float | None]) -> Record:
    name, pace = job
    problem, own = textbook_problem(_case(name)), ONE_LINERS.get(name)
    file = None if own else TEXTBOOK / name / "rough.safetensors"
    config = Config(learning={"share": 0})
    terms = (PACED_ROUNDS, pace * PACED_ROUNDS * problem.horizon) if pace else (ROUNDS, CLOCK)
    result = play(problem, *terms, Options(config=config, policy=file, own_policy=own, seed=SEED))
    policy, keys = (
        result.player.strategy.given.policy,
        random_keys(np.random.default_rng(SEED), 8000),
    )
    return recorded(result) | {"alone": round_returns(result.player.simulator, policy, keys).mean()}


def measure(run: Run) -> None:
    jobs: dict[str, Job] = {name: (session, (name, None)) for name in (*ROUGH, *ONE_LINERS)}
    jobs |= {f"{name} at {pace}": (session, (name, pace)) for pace in PACES for name in ROUGH}
    run.jobs(jobs)


def _regret(name: str, record: Record) -> float:
    return float(MARKS[_case(name)]["mark"]) - record["alone"]


def _removed(name: str, record: Record) -> Estimate:
    return Estimate.of((np.array(record["rewards"]) - record["alone"]) / _regret(name, record))


def _audited(name: str, record: Record) -> Estimate:
    """The same share from the session's audits, which leave out the luck of its rounds."""
    gain, regret = audited_gain(record), _regret(name, record)
    return Estimate(gain.mean / regret, gain.error / regret, gain.count)


def _percent(share: Estimate) -> str:
    return f"{share.mean:.0%} ± {share.ci95:.0%}"


def _mean(shares: Sequence[Estimate]) -> str:
    error = np.linalg.norm([share.error for share in shares]) / len(shares)
    return f"{fmean(share.mean for share in shares):z.0%} ± {2 * error:.0%}"


def _plot(shares: dict[str, list[Estimate]]) -> bytes:
    figure, image = Figure((6, 3.2), layout="constrained"), io.BytesIO()
    axes = figure.subplots()
    for name, own in shares.items():
        means, errors = [100 * s.mean for s in own], [100 * s.error for s in own]
        axes.errorbar(PACES, means, errors, marker="o", capsize=2, label=name)
    axes.set(xscale="log", xlabel="Seconds a step", ylabel="Regret removed\n(% ± standard error)")
    axes.set_xticks(PACES, map(str, PACES))
    axes.minorticks_off()
    figure.legend(loc="outside right", frameon=False)
    figure.savefig(image, format="png", dpi=100)
    return image.getvalue()


def report(run: Run) -> Report:
    records = run.records()
    shares = {name: _removed(name, records[name]) for name in (*ROUGH, *ONE_LINERS)}
    audits = {name: _audited(name, records[name]) for name in shares}
    rows = [
        [name, f"{records[name]['alone']:.5g}", reward(records[name]) or "failed",
         _percent(shares[name]), _percent(audits[name])]
        for name in shares
    ]  # fmt: skip
    paced = {name: [_removed(name, records[f"{name} at {p}"]) for p in PACES] for name in ROUGH}
    means = [
        f"{_mean(own)} at {pace} s a step"
        for pace, own in zip(PACES, zip(*paced.values(), strict=True), strict=True)
    ]
    refereed, audited = (median(own[name].mean for name in ROUGH) for own in (shares, audits))
    text = table(["Case", "Policy alone", "With search", "Regret removed", "By the audits"], rows)
    text += f"\n**The median of the first six is {refereed:.0%}, and {audited:.0%} by the audits.**"
    text += f" Over {PACED_ROUNDS} rounds, their mean is {', and '.join(means)}.\n"
    return {"repair": text, "more-time.png": _plot(paced)}


BENCHMARK = Benchmark(
    "repair", "The regret of poor policies that the search removes", 17, measure, report
)
