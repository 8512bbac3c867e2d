"""How set-up grows with a sparse SysAdmin, and a short session on the largest.

    python benchmarks/growth.py

Set-up is reading and compiling, in a process of its own. Its memory is the peak beyond what that
process had before.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from ippc_ospi import load_problem
from ippc_ospi.agent import runtime
from ippc_ospi.agent.config import Options
from ippc_ospi.belief import planning_simulator
from ippc_ospi.competition.local import run_session
from ippc_ospi.competition.presets import Terms
from ippc_ospi.estimates import Estimate
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.problem.catalog import catalog_entry
from ippc_ospi.simulator.noise import random_keys

SIZES, LINKS, SEED = (500, 2000, 5000), 3, 2721


def instance(size: int) -> str:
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
        max-nondef-actions = 1; horizon = 40; discount = 1.0;
    }}"""


def megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(task: str, path: str) -> dict[str, object]:
    runtime.warm_up()
    files, before, start = (
        (catalog_entry("SysAdmin_MDP_ippc2011").files("1")[0], path),
        megabytes(),
        time.monotonic(),
    )
    problem = load_problem(*files)
    if task == "set-up":
        _ = planning_simulator(problem).useful_actions
        return {"seconds": round(time.monotonic() - start, 2), "MB": round(megabytes() - before)}
    terms = Terms(rounds=2, time_allowed=30)
    result, noop = (run_session(problem, terms, Options(a, seed=SEED)) for a in ("search", "noop"))
    peak, simulator, base = megabytes(), result.player.simulator, result.player.strategy.base
    keys = random_keys(np.random.default_rng(SEED), 8)
    own, idle = (round_returns(simulator, p, keys) for p in (base.policy, NoopPolicy(simulator)))
    return {
        "rewards": result.rewards,
        "fault": result.fault and str(result.fault),
        "seconds": round(result.seconds, 1),
        "peak MB": round(peak),
        "the no-op's rewards on the same noise": noop.rewards,
        "policy": base.source,
        "its gain over the no-op in simulation": str(Estimate.of(own - idle)),
    }


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(*sys.argv[1:])))
        sys.exit()
    with tempfile.TemporaryDirectory() as folder:
        for task, size in (*(("set-up", size) for size in SIZES), ("session", SIZES[-1])):
            (path := Path(folder, "instance.rddl")).write_text(instance(size))
            print(size, task, end=" ", flush=True)
            command = [sys.executable, __file__, task, path]
            subprocess.run(command, env=os.environ | {"IPPC_OSPI_CACHE": folder}, check=True)
