"""Export a policy as the smallest tree that is measured to lose little against it."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ippc_ospi.agent.base_policy import Notify
from ippc_ospi.belief import planning_simulator
from ippc_ospi.deadline import NEVER
from ippc_ospi.errors import InputError, OspiError
from ippc_ospi.estimates import Estimate, compare
from ippc_ospi.export.model_tree import leaves
from ippc_ospi.export.source import Writer
from ippc_ospi.export.viper import Viper
from ippc_ospi.export.vocabulary import Vocabulary
from ippc_ospi.policies import Policy
from ippc_ospi.policies.files import load_policy
from ippc_ospi.policies.hand_coded import HandCodedPolicy
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.problem import Problem
from ippc_ospi.search.leaves import RolloutLeaf
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys

_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192)
_FITTING_SHARE = 0.6  # of the time; the rest is for measuring
_BATCH, _MOST_BATCHES = 250, 16  # of rounds


@dataclass(frozen=True)
class Rule:
    """One tree, its source text, and what it loses against the policy."""

    leaves: int
    tree: str  # the function alone
    module: str
    loss: Estimate | None  # a round, against the teacher; None if it found no legal action


@dataclass(frozen=True)
class Export:
    """The rules that were tried, and the one that was chosen."""

    teacher: Estimate
    tried: list[Rule]
    chosen: Rule
    loss: Estimate  # of the chosen one, on fresh rounds

    def share(self, loss: float) -> float:
        return loss / abs(self.teacher.mean) if self.teacher.mean else math.nan


def export(
    problem: Problem, file: Path, most_leaves: int, most_loss: float, seconds: float,
    seed: int | None, notify: Notify,
) -> Export:  # fmt: skip
    """`most_loss` is a share of the teacher's reward. If no tree is within it, the best wins."""
    simulator, rng = planning_simulator(problem), np.random.default_rng(seed)
    if problem.is_partially_observed:
        raise InputError("a rule reads the state, and this problem hides it")
    if not simulator.ground.dynamics:
        raise InputError(f"legality cannot be kept, because {simulator.ground.obstacle}")
    trained, vocabulary = load_policy(file, simulator, notify=notify), Vocabulary(simulator)
    viper = Viper(
        vocabulary, trained.policy, trained.value or RolloutLeaf(simulator, trained.policy), rng
    )
    test = _Test(simulator, trained.policy, rng)
    sizes = [*(size for size in _SIZES if size < most_leaves), most_leaves]
    trees = viper.trees(sizes, test.teacher.mean, NEVER.within(_FITTING_SHARE * seconds))
    writer = Writer(vocabulary, viper.options, viper.actions)
    each, tried = (1 - _FITTING_SHARE) * seconds / (len(trees) + 2), []
    for tree in {len(leaves(tree)): tree for tree in trees}.values():
        module = writer.module(tree)
        tried.append(
            Rule(len(leaves(tree)), writer.function(tree), module, test.loss(module, each))
        )
    allowed = most_loss * abs(test.teacher.mean)
    ranked = [
        (max(rule.loss.mean + rule.loss.ci95, allowed), rule.leaves, number)
        for number, rule in enumerate(tried)
        if rule.loss
    ]
    test = _Test(simulator, trained.policy, rng)  # the chosen one's first figure is partly luck
    if not ranked or not (loss := test.loss((chosen := tried[min(ranked)[2]]).module, 2 * each)):
        raise OspiError("legality cannot be kept: in some states no tree finds a legal action")
    return Export(test.teacher, tried, chosen, loss)


class _Test:
    """Plays the generated text itself, on the same noise as the teacher."""

    def __init__(self, simulator: Simulator, teacher: Policy, rng: np.random.Generator) -> None:
        self._simulator, self._teacher = simulator, teacher
        self._keys = random_keys(rng, _BATCH * _MOST_BATCHES).reshape(-1, _BATCH)
        self._returns = [round_returns(simulator, teacher, self._keys[0])]

    @property
    def teacher(self) -> Estimate:
        return Estimate.of(np.concatenate(self._returns))

    def loss(self, module: str, seconds: float) -> Estimate | None:
        names: dict[str, Any] = {}
        exec(module, names)
        simulator, deadline, found = self._simulator, NEVER.within(seconds), list[np.ndarray]()
        for keys in self._keys:
            if len(self._returns) == len(found):
                self._returns.append(round_returns(simulator, self._teacher, keys))
            try:
                found.append(
                    round_returns(simulator, HandCodedPolicy(simulator, names["policy"]), keys)
                )
            except ValueError:
                return None
            if deadline.has_passed():
                break
        return compare(np.concatenate(self._returns), np.concatenate(found))
