"""What a relational policy's decision costs on a sparse SysAdmin of growing size.

Its memory is the peak that Python, NumPy and the kernels allocate during it.
"""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

from benchmarks.performance.simulator import Figures, use_one_core
from benchmarks.problems import SYSADMIN
from ippc_ospi import load_problem, train
from ippc_ospi.belief import planning_simulator
from ippc_ospi.policies.files import load_policy
from ippc_ospi.problem.catalog import catalog_entry

SIZES, LINKS, HORIZON = (50, 500, 5000), 3, 40


def _instance(size: int) -> str:
    rng = np.random.default_rng(size)
    links = {(int(rng.integers(size)), i) for i in range(size) for _ in range(LINKS)}
    listed = " ".join(f"CONNECTED(c{a}, c{b});" for a, b in sorted(links))
    return f"""
    non-fluents network {{
        domain = sysadmin_mdp;
        objects {{ computer : {{ {", ".join(f"c{i}" for i in range(size))} }}; }};
        non-fluents {{ REBOOT-PROB = 0.05; {listed} }};
    }}
    instance sparse {{
        domain = sysadmin_mdp; non-fluents = network;
        init-state {{ {" ".join(f"running(c{i});" for i in range(size))} }};
        max-nondef-actions = 1; horizon = {HORIZON}; discount = 1.0;
    }}"""


def _cost(file: Path, size: int) -> str:
    (path := file.with_name("instance.rddl")).write_text(_instance(size))
    problem = load_problem(catalog_entry(SYSADMIN).files("1")[0], path)
    simulator = planning_simulator(problem, prune=True)
    policy, state = load_policy(file, simulator).policy, simulator.initial_state
    tracemalloc.start()
    policy.propose(state, np.array([HORIZON]), 1)
    megabytes = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    seconds = min(policy.seconds_a_state(state, HORIZON) for _ in range(20))
    return f"{1000 * seconds:.2g} ms and {megabytes:.2g} MB"


def figures(_: object = None) -> Figures:
    use_one_core()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "policy")
        train([load_problem(SYSADMIN, 1)], file, seconds=3, network="relational", seed=1)
        costs = "; ".join(_cost(file, size) for size in SIZES)
    return {"A relational policy's decision for {}, {} and {:,} computers".format(*SIZES): costs}
