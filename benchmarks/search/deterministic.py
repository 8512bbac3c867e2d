"""Twenty briefly trained policies on deterministic domains, alone and with search.

python -m benchmarks.search.deterministic

Each is a network from 2 s of training, but for one from the tests. It plays 4 rounds in 10 s.
"""

import tempfile
from pathlib import Path

from benchmarks.harness.benchmark import ROOT, Benchmark, Report, Run
from benchmarks.harness.sessions import play
from benchmarks.harness.tables import table
from ippc_ospi import load_problem
from ippc_ospi.agent import runtime
from ippc_ospi.agent.config import Options
from ippc_ospi.experiments.ledger import Record
from ippc_ospi.learning.learner import learn
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.policies.files import save_policy
from ippc_ospi.simulator import build_simulator

MISLED = ROOT / "tests/data/cases/misled_search/acrobot.safetensors"
POLICIES = [  # the domain, the instance and the seed of training
    ("Acrobot_gym", 0, None),
    *(("Acrobot_gym", 0, seed) for seed in range(1, 6)),
    *((f"{name}_gym", 0, seed) for name in ("CartPole_Discrete", "Pendulum") for seed in (1, 2)),
    *((f"{name}_gym", 0, 1) for name in ("CartPole_Continuous", "MountainCar_Continuous")),
    *((f"{name}_gym", 0, 1) for name in ("MountainCar_Discrete",)),
    *((f"{name}_arcade", 0, 1) for name in ("Sokoban", "TowerOfHanoi")),
    ("Eight_arcade", 1, 1),
    ("Reacher_physics", 0, 1),
    *((f"{name}_ippc2023", 1, 1) for name in ("HVAC", "MarsRover", "UAV")),
]


def compare(job: tuple[str, int, int | None]) -> Record:
    domain, instance, seed = job
    runtime.warm_up()
    problem = load_problem(domain, instance)
    simulator = build_simulator(problem, prune=True)
    assert simulator.is_deterministic, domain
    with tempfile.TemporaryDirectory() as folder:
        path = MISLED if seed is None else Path(folder, "policy")
        if seed is not None:
            trained = learn(simulator, LearningSettings(network="deep"), 2, seed)
            save_policy(trained, simulator, path)
        alone = play(problem, 1, 10, Options("policy", path))
        searched = play(problem, 4, 10, Options("search", path))
    fault = alone.fault or searched.fault
    return {"alone": alone.rewards[0], "rewards": searched.rewards, "failure": fault and str(fault)}


def _verdict(record: Record) -> str:
    if record["failure"]:
        return "failed"
    alone, slack = record["alone"], 1e-9 * abs(record["alone"])
    if min(record["rewards"]) < alone - slack:
        return "below"
    return "improved" if max(record["rewards"]) > alone + slack else "level"


def report(run: Run) -> Report:
    records = run.records()
    verdicts = [_verdict(records[str(job)]) for job in POLICIES]
    improved, below, failed = (verdicts.count(v) or "none" for v in ("improved", "below", "failed"))
    text = f"it improves {improved} of the {len(verdicts)}; "
    text += f"{below} has a round below its policy, and {failed} fails"
    return {"deterministic": text}


BENCHMARK = Benchmark(
    "deterministic", "That the search does no harm where nothing is random", 8,
    lambda run: run.jobs({str(job): (compare, job) for job in POLICIES}), report,
)  # fmt: skip

if __name__ == "__main__":
    rows = (
        ["{} {}, seed {}".format(*job), own["alone"], own["rewards"], _verdict(own)]
        for job, own in zip(POLICIES, map(compare, POLICIES), strict=True)
    )
    print(table(["Policy", "Alone", "Rounds with search", "Verdict"], rows))
