"""Every outcome of a step with its exact probability, for problems whose draws are all coins."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.errors import InputError
from ippc_ospi.problem import Problem
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.compiler.distributions import Distributions
from ippc_ospi.simulator.compiler.graph import CHANCE, TRUE, ZERO
from ippc_ospi.simulator.compiler.operations import BOOLEAN, DRAWS
from ippc_ospi.simulator.compiler.program import Program
from ippc_ospi.simulator.generative import Simulator, Transitions
from ippc_ospi.simulator.ground_model import GroundModel


class TooLarge(InputError):
    """The problem is beyond exact methods."""


class _UnreachedCoinsLandFalse(Distributions):
    """Otherwise every coin in a branch not taken would double the outcomes."""

    def bernoulli(self, chance: int, reached: int = TRUE) -> int:
        return super().bernoulli(self.graph.select(reached, chance, ZERO))


@dataclass(frozen=True)
class Outcomes:
    origins: np.ndarray  # (outcomes,) the column of the state and action that each came from
    chances: np.ndarray
    transitions: Transitions


class Enumerator:
    """The ground program with each coin as an extra row of the state, so that it can be set."""

    def __init__(
        self,
        problem: Problem,
        build: Callable[[GroundModel, Deadline], Simulator],
        deadline: Deadline,
    ) -> None:
        model, self.deadline = GroundModel(problem, _UnreachedCoinsLandFalse, deadline), deadline
        if model.dynamics is None:
            raise TooLarge(model.obstacle)
        g, model.graph.deadline = model.graph, deadline
        random = g.cone(model.dynamics.nodes, CHANCE)
        coins = [node for node in random if g[node].operation in DRAWS]
        if any(g[coin].operation != "bernoulli" for coin in coins):
            raise InputError(
                f"{problem.name} cannot be solved exactly: it draws from a distribution "
                "other than Bernoulli and Discrete"
            )
        self._is_dependent = [bool(g[g[coin].operands[0]].depends & CHANCE) for coin in coins]
        rows = {c: g.input("state", problem.states.size + i, BOOLEAN) for i, c in enumerate(coins)}
        settled = g.substituted(rows, [node for node in random if node not in rows])
        chances = [settled.get(node, node) for node in (g[coin].operands[0] for coin in coins)]
        model.replace(settled)
        self.simulator = build(model, deadline)
        self._chances = Program(g, model.coding.dtype, [], chances, model.coding.batch_row)

    @property
    def work_an_outcome(self) -> int:
        """In copied fluents, roughly. Each coin copies the batch, of which the coins are part."""
        return self.simulator.problem.states.size + len(self._is_dependent) ** 2 // 16

    def outcomes(self, states: np.ndarray, actions: np.ndarray, limit: int) -> Outcomes:
        first_coin, count = len(states), states.shape[1]
        batch = np.vstack([states, np.zeros((len(self._is_dependent), count), states.dtype)])
        origins, weights = np.arange(count), np.ones(count)
        table, entries = self._chances(batch, actions)[1], origins
        is_open = ((table > 0) & (table < 1))[~np.array(self._is_dependent, bool)]
        size = (2.0 ** is_open.sum(axis=0).clip(max=64)).sum()
        for coin, is_dependent in enumerate(self._is_dependent):
            self.deadline.enforce()
            if max(size, len(origins)) > limit:
                raise TooLarge(f"a step has more than {limit:,} outcomes")
            if is_dependent:
                table = self._chances(batch, columns(actions, origins))[1]
                entries = np.arange(len(origins))
            chance = table[coin, entries]
            heads, tails = np.flatnonzero(chance > 0), np.flatnonzero(chance < 1)
            kept = np.concatenate([heads, tails])
            weights = weights[kept] * np.concatenate([chance[heads], 1 - chance[tails]]).clip(max=1)
            batch, origins, entries = columns(batch, kept), origins[kept], entries[kept]
            batch[first_coin + coin, : len(heads)] = 1
        keys = np.zeros(len(origins), np.uint32)
        return Outcomes(
            origins, weights, self.simulator.step(batch, columns(actions, origins), keys)
        )
