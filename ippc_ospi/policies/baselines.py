"""Policies that need no learning."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ippc_ospi.policies.storage import Header, StoredPolicy, Tensors
from ippc_ospi.simulator import ActionSpace, Proposals, Simulator
from ippc_ospi.simulator.batches import columns, distinct, hashes

_MAX_RANDOM_PROPOSALS = 16


@dataclass(frozen=True)
class RandomPolicy(StoredPolicy):
    """Draws a legal action at random."""

    space: ActionSpace
    rng: np.random.Generator
    kind, is_random = "random", True

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        """Further proposals are further draws."""
        if count == 1:
            return self.space.sample(states, self.rng)
        drawn = self.space.sample(np.tile(states, min(count, _MAX_RANDOM_PROPOSALS)), self.rng)
        ranks, owners = np.divmod(drawn.owners, states.shape[1])
        new = distinct(np.empty(0, np.uint64), hashes(drawn.actions, owners))[1]
        return Proposals(columns(drawn.actions, new), owners[new], ranks[new])

    def stored(self, value: Any) -> tuple[Header, Tensors]:
        return {"policy": {"kind": self.kind}}, {}

    @classmethod
    def restored(cls, header: Header, tensors: Tensors, simulator: Simulator) -> tuple[Self, Any]:
        return cls(simulator.legal_actions, np.random.default_rng(0)), None


@dataclass(frozen=True, eq=False)  # arrays cannot be compared or hashed
class ConstantPolicy(StoredPolicy):
    """The same scores in every state, and so the same action wherever that is legal."""

    space: ActionSpace
    scores: np.ndarray  # (scores,)
    kind = "constant"

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        return self.space.propose(states, self.scores[:, None].repeat(len(steps_to_go), 1), count)

    def stored(self, value: Any) -> tuple[Header, Tensors]:
        scores = dict(zip(self.space.coding.score_names, self.scores.tolist(), strict=True))
        return {"policy": {"kind": self.kind, "scores": scores}}, {}

    @classmethod
    def restored(cls, header: Header, tensors: Tensors, simulator: Simulator) -> tuple[Self, Any]:
        scores = [header["policy"]["scores"].get(name, -1) for name in simulator.coding.score_names]
        return cls(simulator.useful_actions, np.array(scores)), None


@dataclass(frozen=True)
class NoopPolicy(StoredPolicy):
    """Where the no-op is illegal, it sets few atoms and gives numeric fluents a score of 0."""

    simulator: Simulator
    kind = "noop"

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        simulator, coding = self.simulator, self.simulator.coding
        scores = np.zeros((coding.score_count, len(steps_to_go)), np.float32)
        scores[: len(coding.atoms)] = -1
        found = simulator.legal_actions.propose(states, scores, count)
        if len(coding.numeric_rows):  # no score need give exactly their defaults
            own = np.flatnonzero(found.ranks == 0)
            broken = simulator.violations(columns(states, found.owners[own]), coding.noop(len(own)))
            found.actions[:, own[broken == 0]] = coding.noop()
        return found

    def stored(self, value: Any) -> tuple[Header, Tensors]:
        return {"policy": {"kind": self.kind}}, {}

    @classmethod
    def restored(cls, header: Header, tensors: Tensors, simulator: Simulator) -> tuple[Self, Any]:
        return cls(simulator), None
