"""Search around one policy with every part, and again without one kind of search or one check."""

import contextlib
import tempfile
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.sessions import play, recorded
from benchmarks.problems import TEXTBOOK, problem_of
from ippc_ospi import Config, train
from ippc_ospi.agent.config import Options
from ippc_ospi.experiments.ledger import Record
from ippc_ospi.search import Search, assembly
from ippc_ospi.search.selection import Selection

SEED, TRAINING_SECONDS, ROUNDS, CLOCK = 3711, 5, 12, 12
LEARNED = (
    "GameOfLife_MDP_ippc2011 10", "Wildfire_MDP_ippc2014 10", "ChromaticDice_ippc2018 3",
    "Manufacturer_ippc2018 3",
)  # fmt: skip
ROUGH = "inventory20", "crews30", "lost_sales10", "lqr10"  # these have a stored policy
REAL, VALUED = ("PowerGen_ippc2023 5", "lqr10"), ("joint_order", "gas_storage")
CERTAIN, SOLVED = ("Acrobot_gym 0", "Pendulum_gym 0"), ("inventory1", "gambler")


class Part(NamedTuple):
    """It is left out by replacing one attribute, on the cases that have it."""

    owner: object
    attribute: str
    replacement: Any
    cases: tuple[str, ...]


def _unchecked(inner: Search, *_: object) -> Search:
    return inner


def _no_rivals(simulator: Any, *_: object) -> Any:
    return lambda *_: simulator.coding.noop(0)


def _arms(kept: slice) -> Any:
    return lambda arms, *others: Selection(arms[kept], *others)


PARTS = {
    "tree": Part(assembly, "Selection", _arms(slice(1, None)), (LEARNED[0], "lost_sales10")),
    "plans": Part(assembly, "_LENGTHS", (), (LEARNED[3], *ROUGH)),
    "multiagent rollout": Part(assembly, "MOST_PROPOSALS", np.inf, ()),
    "covering proposals": Part(assembly, "CoveringProposals", _no_rivals, (*ROUGH, LEARNED[2])),
    "gradient refinement": Part(assembly, "GradientRefinement", _no_rivals, REAL),
    "the values' argmax": Part(assembly, "Maximised", type(None), VALUED),
    "fortified rollout": Part(assembly._Parts, "fortified", assembly._Parts.tree_search, CERTAIN),
    "confirmation": Part(assembly, "Confirmed", _unchecked, (*LEARNED, *VALUED)),
    "supervision": Part(assembly, "Supervised", _unchecked, (*LEARNED, *VALUED)),
    "widening": Part(assembly, "Widening", _unchecked, (*LEARNED, "lost_sales10")),
    "rehearsal": Part(Selection, "rehearse", lambda *_: None, (LEARNED[0], *ROUGH)),
    "proof of optimality": Part(assembly, "UnlessOptimal", _unchecked, SOLVED),
}
PARTS["multiagent rollout"] = Part(
    assembly,
    "Selection",
    _arms(slice(4)),
    ("inventory20", "crews30", "lqr10", "PowerGen_ippc2023 5"),
)


def sessions(case: str) -> Record:
    problem, found = problem_of(case), {}
    with tempfile.TemporaryDirectory() as folder:
        file = TEXTBOOK / case / "rough.safetensors" if case in ROUGH else Path(folder, "policy")
        if case not in ROUGH:
            config = Config(learning={"exact": case in SOLVED})
            network = "deep" if case in CERTAIN else None
            train(
                problem, file, seconds=TRAINING_SECONDS, network=network, config=config, seed=SEED
            )
        options = Options("search", file, Config(learning={"share": 0}), 1, SEED)
        for name in ("nothing", *(name for name, part in PARTS.items() if case in part.cases)):
            part = PARTS.get(name)
            with patch.object(*part[:3]) if part else contextlib.nullcontext():
                found[name] = recorded(play(problem, ROUNDS, CLOCK, options))
    return found


def measure(run: Run) -> None:
    cases = dict.fromkeys(case for part in PARTS.values() for case in part.cases)
    run.jobs({case: (sessions, case) for case in cases})


def report(run: Run) -> Report:
    return {}


BENCHMARK = Benchmark("ablation-searches", "What each search and check adds", 16, measure, report)
