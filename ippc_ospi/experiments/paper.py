"""The paper's Game-of-Life experiment, and the default search on the same policies."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ippc_ospi.agent import runtime
from ippc_ospi.errors import InputError, OspiError
from ippc_ospi.experiments.executors import run_locally
from ippc_ospi.experiments.isolation import Task
from ippc_ospi.experiments.ledger import Record, digest, open_ledger
from ippc_ospi.experiments.refereed import policy_actor, refereed_rewards, seconds_a_decision
from ippc_ospi.experiments.trials import Trial, label, paper_grid
from ippc_ospi.files import read_toml, shipped
from ippc_ospi.learning.learner import learn
from ippc_ospi.learning.monte_carlo import fit_leaf_values
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.policies.files import load_policy, save_policy
from ippc_ospi.policies.neural import NeuralPolicy
from ippc_ospi.problem import load_problem
from ippc_ospi.search import Search
from ippc_ospi.search.assembly import assemble
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.settings import Settings
from ippc_ospi.simulator import build_simulator

_SELECTION_SEED, _REPORTING_SEED = 1001, 2002  # training has the recipe's own


class Recipe(Settings):
    """The settings of the experiment, as its TOML file has them."""

    version: Literal[1] = 1
    domain: str
    instances: tuple[int, ...]
    seed: int
    policies: dict[str, LearningSettings]
    leaf_networks: tuple[tuple[int, ...], ...]
    leaf_states: int
    selection_rounds: int
    rounds: int
    default_search: SearchSettings

    @classmethod
    def load(cls, path: Path | None = None) -> "Recipe":
        path = path or shipped("policies") / "game-of-life" / "recipe.toml"
        return cls.checked(read_toml(path), str(path))

    def identity(self, retrain: bool) -> str:
        """A setting added since results 1 counts only away from its default, so folders resume."""
        added = {"check"} if self.default_search.check else set()
        learning = {kind: {"exact"} for kind, own in self.policies.items() if own.exact}
        shared = self.model_dump(
            mode="json", exclude={"default_search": added, "policies": learning}
        )
        return digest([shared | {"instances": None}, retrain])


def run_experiment(
    recipe: Recipe, out: Path, retrain: bool, workers: int, say: Callable[[str], None]
) -> list[Record]:
    """Run the (problem, policy) pairs that `out` lacks, and return all of them."""
    folder = out.absolute() / "policies" if retrain else shipped("policies") / "game-of-life"
    shared = recipe.model_dump(mode="json")
    tasks = {
        f"{kind}-{instance}": Task(
            f"{__name__}:run_pair", [shared, instance, kind, str(folder), retrain]
        )
        for instance in recipe.instances
        for kind in recipe.policies
    }
    identity = recipe.identity(retrain)
    with open_ledger(out, "paper.jsonl") as ledger:
        ledger.check(dict.fromkeys(tasks, identity))
        missing = {key: task for key, task in tasks.items() if key not in ledger.records}
        say(f"{len(tasks) - len(missing)} of {len(tasks)} pairs are done already")
        for key, result in run_locally(missing, workers):
            if "failure" in result:
                raise OspiError(f"{key}: {result['failure']}")
            ledger.append(key, identity, result)
            say(f"finished {key}")
        return [ledger.records[key] for key in tasks]


def run_pair(argument: list[Any]) -> dict[str, Any]:
    shared, instance, kind, folder, retrain = argument
    runtime.configure()
    recipe = Recipe.checked(shared, "the recipe")
    simulator = build_simulator(load_problem(recipe.domain, instance))
    rng = np.random.default_rng(recipe.seed)
    path = Path(folder, f"{kind}-{instance}.safetensors")
    if retrain and not path.exists():
        save_policy(learn(simulator, recipe.policies[kind], 60, recipe.seed), simulator, path)
    trained = load_policy(path, simulator)
    if not isinstance(trained.policy, NeuralPolicy):
        raise InputError(f"{path} holds a table, and the paper's experiment needs a network")

    def trial(name: str, leaf: str, search: Search, rounds: int, seed: int) -> Trial:
        rewards = refereed_rewards(simulator, search.decide_all, rounds, seed)
        seconds = seconds_a_decision(search, simulator, trained.policy)
        return Trial(name, leaf, seconds, rewards.tolist())

    networks = fit_leaf_values(
        simulator, trained.policy, recipe.leaf_networks, recipe.leaf_states, rng
    )
    leaves = {"zero": None} | {"x".join(map(str, n.architecture.hidden)): n for n in networks}
    grid = {
        (label(settings), leaf): assemble(simulator, trained.policy, value, settings, rng)
        for leaf, value in leaves.items()
        for settings in paper_grid("value" if value else "zero")
    }
    trials = [trial(*key, grid[key], recipe.selection_rounds, _SELECTION_SEED) for key in grid]
    # The best of 44 noisy means is inflated, so it is scored again on other rounds.
    best = max(trials, key=lambda candidate: candidate.reward.mean)
    best = trial(best.label, best.leaf, grid[best.label, best.leaf], recipe.rounds, _REPORTING_SEED)
    settings, errors = recipe.default_search, trained.horizon_errors
    search = assemble(simulator, trained.policy, trained.value, settings, rng, errors)
    default = trial("default", "value", search, recipe.rounds, _REPORTING_SEED)
    alone = refereed_rewards(
        simulator, policy_actor(trained.policy), recipe.rounds, _REPORTING_SEED
    )
    return {
        "instance": instance,
        "policy": kind,
        "policy_rewards": alone.tolist(),
        "grid": [dataclasses.asdict(candidate) for candidate in trials],
        "best": dataclasses.asdict(best),
        "default": dataclasses.asdict(default),
    }
