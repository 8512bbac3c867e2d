"""Search around one policy with every part, and again without one kind of search or one check.

No learned policy may join the given one, so that all of the gain is the search's.
"""

import contextlib
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.sessions import audited_gain, play, recorded
from benchmarks.harness.tables import marked, table
from benchmarks.problems import COUPLED, TEXTBOOK, problem_of
from ippc_ospi import Batched, Config, State, train
from ippc_ospi.agent import strategy
from ippc_ospi.agent.config import Options
from ippc_ospi.estimates import Estimate, compare
from ippc_ospi.experiments.ledger import Record
from ippc_ospi.search import Search, assembly
from ippc_ospi.search.selection import Arm, Selection

SEED = 3713


class Case(NamedTuple):
    """A problem and its base policy, which is stored or else trained briefly."""

    problem: str
    file: Path | None = None
    learning: dict[str, Any] | None = None
    seconds: float = 10
    leaf: Batched | None = None
    rule: Callable[[State], dict[str, bool]] | None = None  # in place of a file
    rounds: int = 20
    clock: float = 24


def _stored(folder: Path, kind: str) -> Case:
    return Case(folder.name, folder / f"{kind}.safetensors")


def _reboot_the_first(state: State) -> dict[str, bool]:
    down = [name for name, is_running in state.items() if not is_running]
    return {name.replace("running", "reboot"): True for name in down[:1]}


CASES = {
    "SysAdmin, in Python": Case("SysAdmin_MDP_ippc2011 5", rule=_reboot_the_first, clock=40),
    "GameOfLife": Case("GameOfLife_MDP_ippc2011 10"),
    "HVAC": Case("HVAC_ippc2023 5", seconds=15, rounds=8, clock=40),
    "Acrobot": Case("Acrobot_gym 0", learning={"network": "deep"}, seconds=3),
    "gambler": Case("gambler"),
    "GameOfLife, misled": Case(
        "GameOfLife_MDP_ippc2011 10", leaf=Batched(lambda cells: -10.0 * cells.sum(axis=1))
    ),
    **{
        n: _stored(TEXTBOOK / n, "rough")
        for n in ("inventory20", "crews30", "lost_sales10", "lqr10")
    },
    **{name: _stored(COUPLED / name, "poor") for name in ("joint_order", "gas_storage")},
}


class Part(NamedTuple):
    """It is left out by replacing one attribute, on cases of the kinds that it is meant for."""

    owner: object
    attribute: str
    replacement: Any
    cases: tuple[str, ...]


def _unchecked(inner: Search, *_: object) -> Search:
    return inner


def _no_rivals(simulator: Any, *_: object) -> Any:
    return lambda *_: simulator.coding.noop(0)


def _without_tree(arms: list[Arm], *others: Any) -> Selection:
    return Selection(arms[1:], *others)


PARTS = {
    "The tree": Part(assembly, "Selection", _without_tree, ("GameOfLife",)),
    "Plans": Part(assembly, "_LENGTHS", (), ("inventory20",)),
    "Fortified rollout": Part(
        assembly._Parts, "fortified", assembly._Parts.tree_search, ("Acrobot",)
    ),
    "Covering proposals": Part(
        assembly, "CoveringProposals", _no_rivals, ("lost_sales10", "joint_order", "gas_storage")
    ),
    "Gradient refinement": Part(assembly, "GradientRefinement", _no_rivals, ("HVAC", "lqr10")),
    "Surrogate": Part(strategy, "learn_surrogate", lambda *_: None, ("SysAdmin, in Python",)),
    "Choice of search in simulation": Part(
        Selection, "rehearse", lambda *_: None, ("lqr10", "crews30")
    ),
    "Confirmation": Part(assembly, "Confirmed", _unchecked, ("GameOfLife", "GameOfLife, misled")),
    "Supervision": Part(assembly, "Supervised", _unchecked, ("GameOfLife, misled",)),
    "No search where optimal": Part(assembly, "UnlessOptimal", _unchecked, ("gambler",)),
}


@patch.object(strategy, "is_wanted", lambda *_: False)
def sessions(name: str) -> Record:
    case, problem, found = CASES[name], problem_of(CASES[name].problem), {}
    with tempfile.TemporaryDirectory() as folder:
        if not (file := case.file) and not case.rule:
            file, config = Path(folder, "policy"), Config(learning=case.learning or {})
            train(problem, file, seconds=case.seconds, config=config, seed=SEED)
        options = Options("search", file, seed=SEED, own_policy=case.rule, own_leaf=case.leaf)
        play(problem, 1, 2, options)  # or the first session would pay for all imports
        for title in ("nothing", *(own for own, part in PARTS.items() if name in part.cases)):
            part = PARTS.get(title)
            with patch.object(*part[:3]) if part else contextlib.nullcontext():
                result = play(problem, case.rounds, case.clock, options)
            found[title] = recorded(result) | {"seconds": result.seconds}
    return found


def measure(run: Run) -> None:
    names = dict.fromkeys(name for part in PARTS.values() for name in part.cases)
    run.jobs({name: (sessions, name) for name in names})


def report(run: Run) -> Report:
    records, rows = run.records(), []
    for title, part in PARTS.items():
        for name in part.cases:
            whole, without = records[name]["nothing"], records[name][title]
            loss = compare(np.array(whole["rewards"]), np.array(without["rewards"]))
            audited = audited_gain(whole) - audited_gain(without)
            losses = (marked(own, own.sign) if own.count else None for own in (loss, audited))
            rows.append(
                [title * (name == part.cases[0]), name, Estimate.of(whole["rewards"]), *losses]
            )
    header = ["Left out", "Case", "Reward with it", "Loss on the referee", "Loss by the audits"]
    quick, slow = (
        records["gambler"][own]["seconds"] for own in ("nothing", "No search where optimal")
    )
    return {
        "ablation-searches": table(header, rows, labels=2),
        "ablation-time": f"{slow:.1f} s in place of {quick:.1f} s",
    }


BENCHMARK = Benchmark("ablation-searches", "What each search and check adds", 13, measure, report)
