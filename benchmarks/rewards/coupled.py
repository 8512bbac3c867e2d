"""`train` on problems that are too large for a table and do not fall into independent parts,
with PPO and JaxPlan beside it."""

import io
import math
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness.benchmark import Benchmark, Job, Report, Run
from benchmarks.harness.sessions import play, recorded, reward
from benchmarks.harness.tables import marked, table, tally
from benchmarks.harness.training import SECONDS, figures, gap, percent, returns_alone, train
from benchmarks.problems import COUPLED, COUPLED_MARKS, labelled
from benchmarks.rewards import learners
from ippc_ospi import load_problem
from ippc_ospi.agent.config import Options
from ippc_ospi.estimates import Estimate, compare
from ippc_ospi.experiments.ledger import Record
from ippc_ospi.experiments.refereed import policy_actor, refereed_rewards
from ippc_ospi.policies.files import save_policy
from ippc_ospi.simulator import build_simulator

SEEDS, REFEREE_SEED = (3731, 3732, 3733), 3210
TIMES = (5, 10, 15, 20, 30, 45)  # on the way, for the first seed
PEERS, PEER_TIMES = {"PPO": learners.ppo, "JaxPlan": learners.jaxplan}, (10, 30, SECONDS)
PRECISION, MEASURING_SECONDS, GLANCE_SECONDS = 1e-3, 6, 0.8  # the first is a share of the mark
REFEREED_ROUNDS, GLANCE_ROUNDS, SESSION_TERMS = 64, 16, (5, 6)
MARKS = {case: float(row["mark"]) for case, row in COUPLED_MARKS.items()}
COMPARED = list(MARKS)[:11]
REPEATED = "joint_order", "life_cycle", "crossing_lines"  # on every seed, since they vary most


def _seeds(case: str) -> tuple[int, ...]:
    return SEEDS if case in REPEATED else SEEDS[:1]


def ours(job: tuple[str, int]) -> Record:
    (case, seed), problem = job, load_problem(COUPLED / job[0])
    training, (*earlier, policy) = train(problem, seed, TIMES if seed == SEEDS[0] else ())
    simulator, error = training.simulators[0], PRECISION * abs(MARKS[case])
    alone = returns_alone(simulator, policy, error, MEASURING_SECONDS)
    record: Record = {"policy": figures(alone), "kind": getattr(policy, "kind", None)}
    if seed != SEEDS[0]:
        return record
    glances = {id(policy): alone}
    for own in earlier:
        if id(own) not in glances:
            glances[id(own)] = returns_alone(simulator, own, error, GLANCE_SECONDS)
    record["curve"] = [figures(glances[id(own)]) for own in earlier]
    refereed = refereed_rewards(simulator, policy_actor(policy), REFEREED_ROUNDS, REFEREE_SEED)
    with tempfile.TemporaryDirectory() as folder:
        assert training.trained
        save_policy(training.trained, simulator, file := Path(folder, "policy"))
        session = play(problem, *SESSION_TERMS, Options(seed=seed, policy=file))
    return record | recorded(session) | {"refereed": refereed.tolist()}


def peer(job: tuple[str, str]) -> Record:
    simulator, curve = build_simulator(load_problem(COUPLED / job[0])), []
    try:
        for seconds, act in zip(
            PEER_TIMES, PEERS[job[1]](simulator, PEER_TIMES, SEEDS[0]), strict=True
        ):
            rounds = REFEREED_ROUNDS if seconds == SECONDS else GLANCE_ROUNDS
            curve.append(refereed_rewards(simulator, act, rounds, REFEREE_SEED).tolist())
    except ImportError:
        raise
    except Exception as error:
        return {"obstacle": repr(error)[:300]}
    return {"curve": curve}


def measure(run: Run) -> None:
    jobs: dict[str, Job] = {
        f"{case} {seed}": (ours, (case, seed))
        for seed in SEEDS
        for case in MARKS
        if seed in _seeds(case)
    }
    run.jobs(jobs | {f"{case} {name}": (peer, (case, name)) for case in COMPARED for name in PEERS})


def _curve(case: str, record: Record) -> list[Estimate]:
    return [gap(MARKS[case], Estimate(*own)) for own in (*record["curve"], record["policy"])]


def _seconds_to_one_percent(case: str, record: Record) -> float:
    pairs = zip((*TIMES, SECONDS), _curve(case, record), strict=True)
    return next((seconds for seconds, own in pairs if own.mean <= 0.01), math.inf)


def _lead(first: Record, other: Record) -> Estimate:
    return compare(np.array(first["refereed"]), np.array(other["curve"][-1]))


def _row(case: str, records: dict[str, Record]) -> list[object]:
    own = [records[f"{case} {seed}"] for seed in _seeds(case)]
    gaps = sorted((gap(MARKS[case], Estimate(*r["policy"])) for r in own), key=lambda g: g.mean)
    seconds = _seconds_to_one_percent(case, own[0])
    peers = [records.get(f"{case} {name}", {}) for name in PEERS]
    return [
        labelled(case),
        ", ".join(sorted({record["kind"] for record in own})),
        f"{MARKS[case]:.5g}",
        percent(gaps[len(gaps) // 2]),
        percent(gaps[-1]) if gaps[1:] else None,
        f"{seconds} s" if seconds < math.inf else "never",
        Estimate.of(own[0]["refereed"]) if reward(own[0]) else "its session failed",
        *(
            marked(Estimate.of(other["curve"][-1]), _lead(own[0], other).sign)
            if "curve" in other
            else "fails" * bool(other)
            for other in peers
        ),
    ]


def _plot(records: dict[str, Record]) -> bytes:
    figure, image = Figure((10, 6), layout="constrained"), io.BytesIO()
    grid = figure.subplots(3, 4, sharex=True, sharey=True).ravel()
    for case, axes in zip(COMPARED, grid, strict=False):
        curves = {"ippc-ospi": ((*TIMES, SECONDS), _curve(case, records[f"{case} {SEEDS[0]}"]))}
        for name in PEERS:
            found = records[f"{case} {name}"].get("curve", ())
            gaps = [gap(MARKS[case], Estimate.of(own)) for own in found]
            curves[name] = PEER_TIMES[: len(gaps)], gaps
        for name, (times, gaps) in curves.items():
            means, errors = [100 * own.mean for own in gaps], [100 * own.ci95 for own in gaps]
            axes.errorbar(times, means, errors, marker="o", markersize=3, capsize=2, label=name)
        axes.axhline(1, color="grey", linewidth=0.5)
        axes.set(title=case, ylim=(-10, 10_000))
        axes.set_yscale("symlog", linthresh=1)
    grid[-1].axis("off")
    grid[-1].legend(*grid[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.supxlabel("Seconds of training")
    figure.supylabel("Gap to the reference (%, with its 95% interval)")
    figure.savefig(image, format="png", dpi=90)
    return image.getvalue()


def report(run: Run) -> Report:
    records = run.records()
    header = ["Case", "Kind of policy", "Reference", "Gap", "Worst seed's", "Within 1% by"]
    text = table([*header, "On the referee", *PEERS], (_row(c, records) for c in MARKS), labels=2)
    firsts = {case: records[f"{case} {SEEDS[0]}"] for case in COMPARED}
    seconds = median(_seconds_to_one_percent(*pair) for pair in firsts.items())
    verdicts = [f"Over the first {len(COMPARED)}, the median time to 1% is {seconds:g} s."]
    for name in PEERS:
        pairs = ((first, records[f"{case} {name}"]) for case, first in firsts.items())
        signs = [_lead(first, other).sign for first, other in pairs if "curve" in other]
        verdicts.append(f"{name}: we are {tally(signs)}.")
    return {"coupled": f"{text}\n**{' '.join(verdicts)}**\n", "coupled.png": _plot(records)}


BENCHMARK = Benchmark("coupled", "18 coupled problems, beside PPO and JaxPlan", 52, measure, report)
