"""Twenty briefly trained policies on deterministic domains, alone and with search.

python benchmarks/deterministic.py

Each is a network from 2 s of training, but for one from the tests. It plays 4 rounds in 10 s.
"""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from ippc_ospi import load_problem
from ippc_ospi.agent import runtime
from ippc_ospi.agent.config import Options
from ippc_ospi.competition.local import run_session
from ippc_ospi.competition.presets import Terms
from ippc_ospi.learning.portfolio import learn
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.policies.files import save_policy
from ippc_ospi.simulator import build_simulator

MISLED = Path(__file__).parent.parent / "tests/data/cases/misled_search/acrobot.safetensors"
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


def compare(domain: str, instance: int, seed: int | None) -> tuple[str, float, list[float]]:
    runtime.warm_up()
    problem = load_problem(domain, instance)
    simulator = build_simulator(problem, prune=True)
    assert simulator.is_deterministic, domain
    with tempfile.TemporaryDirectory() as folder:
        path = MISLED if seed is None else Path(folder, "policy")
        if seed is not None:
            trained = learn(simulator, LearningSettings(network="deep"), 2, seed)
            save_policy(trained, simulator, path)
        alone = run_session(problem, Terms(rounds=1, time_allowed=10), Options("policy", path))
        searched = run_session(problem, Terms(rounds=4, time_allowed=10), Options("search", path))
    assert not (alone.fault or searched.fault), (domain, alone.fault, searched.fault)
    return f"{domain} {instance}, seed {seed}", alone.rewards[0], searched.rewards


if __name__ == "__main__":
    print("| Policy | Alone | Rounds with search | Verdict |\n| --- | ---: | --- | --- |")
    with ProcessPoolExecutor(2) as pool:
        for name, alone, rounds in pool.map(compare, *zip(*POLICIES, strict=True)):
            slack = 1e-9 * abs(alone)
            verdict = "improved" if max(rounds) > alone + slack else "level"
            verdict = "BELOW" if min(rounds) < alone - slack else verdict
            shown = ", ".join(f"{reward:.6g}" for reward in rounds)
            print(f"| {name} | {alone:.6g} | {shown} | {verdict} |", flush=True)
