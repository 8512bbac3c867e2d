"""Six seeded sessions with fixed amounts of work, to show that a change alters no behaviour.

    python -m benchmarks.checks.repeatability > before.txt
    python -m benchmarks.checks.repeatability | diff before.txt -

Each line has a session's rewards to the last bit, its departures, and a hash of the learned
weights. They repeat on one kind of machine; Torch rounds differently on others.
"""

import hashlib
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import safetensors.numpy

RUN = (sys.executable, "-m", "ippc_ospi", "run")
SESSIONS = {  # the problem, its iterations of learning and its samples a decision
    "small discrete": ("GameOfLife_MDP_ippc2011 1", 40, 300),
    "large concurrent": ("AcademicAdvising_ippc2018 10", 20, 100),
    "distant goal": ("TriangleTireworld_MDP_ippc2014 5", 80, 200),
    "deterministic continuous": ("MarsRover_ippc2023 1", 30, 50),
    "random continuous": ("PowerGen_ippc2023 3", 40, 50),
    "does not compile": ("tests/data/cases/pseudo_inverse", 3, 16),
}


def play(name: str) -> str:
    problem, iterations, samples = SESSIONS[name]
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "config.toml")
        config.write_text(f"learning.iterations = {iterations}\nsearch.samples = {samples}\n")
        flags = ["--fresh", "--seed=1", "--rounds=2", "--time-allowed=3600", "--json"]
        output = subprocess.run(
            [
                sys.executable,
                "-m",
                "ippc_ospi",
                "run",
                *problem.split(),
                *flags,
                "--config",
                config,
            ],
            env=os.environ | {"IPPC_OSPI_CACHE": folder},
            capture_output=True,
            check=True,
        ).stdout
        weights = safetensors.numpy.load_file(next(Path(folder).rglob("*.safetensors")))
    digest = hashlib.sha256(b"".join(weights[key].tobytes() for key in sorted(weights)))
    result = json.loads(output)
    return f"{name}: {result['rewards']} {result['departures']} {digest.hexdigest()[:16]}"


if __name__ == "__main__":
    with ThreadPoolExecutor(2) as pool:
        print(*pool.map(play, SESSIONS), sep="\n")
