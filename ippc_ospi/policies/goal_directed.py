"""A policy that takes the helpful action of the relaxed plan, unless that loses too much."""

import dataclasses
import math
from typing import Any, Self

import numpy as np

from ippc_ospi.policies.preferred import proposals_around
from ippc_ospi.policies.steering import Steering
from ippc_ospi.policies.storage import Header, StoredPolicy, Tensors
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.batches import best_of_each, columns
from ippc_ospi.simulator.goals.additive_heuristic import FIRST, Guidance, Guide
from ippc_ospi.simulator.noise import derive

_ALTERNATIVES, _WIDTH = 64, 8  # actions and samples, in the lookahead
_DETOUR = 0.02  # of the goal's gain, for each step by which an alternative is farther from it


@dataclasses.dataclass(frozen=True)
class Attitude:
    """How the policy weighs risk and reward against the distance to a goal."""

    caution: float  # the steps that one nat of a coin's surprisal costs
    tolerance: float | None = None  # of the goal's gain, what a step may lose; None for anything
    is_parallel: bool = False  # whether to work on later subgoals too


class GoalDirectedPolicy(StoredPolicy):
    """Follows the additive heuristic, with a learned extra cost for each fact."""

    kind = "goal-directed"

    def __init__(
        self, simulator: Simulator, attitude: Attitude, tolls: np.ndarray | None = None
    ) -> None:
        """`tolls` are the steps that each fact costs for the risk of a dead end."""
        if simulator.goals is None:
            raise ValueError("the problem has no goals")
        self.simulator, self.attitude, self._goals = simulator, attitude, simulator.goals
        self.tolls = np.zeros(self._goals.fact_count) if tolls is None else tolls
        self.guidance = Guide(self._goals, attitude.caution, self.tolls)
        self._steering = Steering(simulator, self._goals)
        self._idle = self._steering.idle_scores
        self.cost = (
            self._goals.cost * (1 if attitude.tolerance is None else 4) + self._steering.cost
        )

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        simulator, space, guidance = (
            self.simulator,
            self.simulator.useful_actions,
            self.guidance(states),
        )
        scores = self._scores(states, guidance)
        if self.attitude.tolerance is None:
            return space.propose(states, scores, count)
        wanted = self._safest(states, scores, guidance, self.attitude.tolerance)
        return proposals_around(
            simulator, space, states, wanted, lambda: space.scores_of(states, wanted), count
        )

    def _scores(self, states: np.ndarray, guidance: Guidance) -> np.ndarray:
        scores, comparisons = self._idle.repeat(states.shape[1], axis=1), guidance.comparisons
        by_mark = np.array([-1, 0.25 if self.attitude.is_parallel else -0.25, 1])
        scores[: len(guidance.atoms)] = by_mark[guidance.atoms]
        if self._steering.is_possible:  # an atom that completes one subgoal leaves the numbers free
            comparisons = comparisons.copy()
            if len(free := np.flatnonzero((guidance.atoms == FIRST).any(axis=0))):
                after = self._steering.successors(columns(states, free), scores[:, free])
                comparisons[:, free] = self.guidance(after).comparisons
            scores = self._steering(states, scores, comparisons)
        return scores

    def _safest(
        self, states: np.ndarray, scores: np.ndarray, guidance: Guidance, tolerance: float
    ) -> np.ndarray:
        """A step loses the prospects that it gives up, less its reward."""
        found = self.simulator.useful_actions.propose(states, scores, _ALTERNATIVES)
        owners, is_helpful, values = (
            found.owners,
            found.ranks == 0,
            np.full(len(found.ranks), -math.inf),
        )

        def evaluate(chosen: np.ndarray) -> None:
            each = np.flatnonzero(chosen).repeat(_WIDTH)
            keys = np.tile(derive(np.zeros(1, np.uint32), 0, _WIDTH), len(each) // _WIDTH)
            step = self.simulator.step(
                columns(states, owners[each]), columns(found.actions, each), keys
            )
            after, gains = self.guidance(step.states), guidance.gains[owners[each]]
            worth = (
                step.rewards + after.prospects * ~step.terminal - guidance.prospects[owners[each]]
            )
            worth += gains * np.where(is_helpful[each], tolerance, -_DETOUR * after.distances)
            values[chosen] = worth.reshape(-1, _WIDTH).mean(axis=1)

        evaluate(is_helpful)
        is_at_stake = is_helpful & (values < 0) & (guidance.prospects[owners] > 0)
        if (doubtful := ~is_helpful & np.isin(owners, owners[is_at_stake])).any():
            evaluate(doubtful)
        wanted, best = self.simulator.coding.noop(states.shape[1]), best_of_each(owners, values)
        wanted[:, owners[best]] = found.actions[:, best]
        return wanted

    def stored(self, value: Any) -> tuple[Header, Tensors]:
        header = {"kind": self.kind, "attitude": dataclasses.asdict(self.attitude)}
        return {"policy": header}, {"tolls": self.tolls}

    @classmethod
    def restored(cls, header: Header, tensors: Tensors, simulator: Simulator) -> tuple[Self, Any]:
        return cls(simulator, Attitude(**header["policy"]["attitude"]), tensors["tolls"]), None
