"""One-step lookahead by sparse sampling, on the leaf values that are being learned."""

import numpy as np

from ippc_ospi.choice.batched import Choices
from ippc_ospi.policies import Policy
from ippc_ospi.policies.trained import StoredValue
from ippc_ospi.search.fsss import FSSS
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.batches import columns, hashes
from ippc_ospi.simulator.noise import random_keys

_WIDE = 8  # the sampling width where successors are few


class LookaheadTeacher:
    """Values an action by its reward and the values of a few sampled successors."""

    def __init__(
        self,
        simulator: Simulator,
        policy: Policy,
        value: StoredValue,
        width: int,
    ) -> None:
        self.value = value
        self.search = FSSS.policy_rollout(simulator, policy, value, horizon=1, width=width)

    def action_values(
        self, states: np.ndarray, steps_to_go: np.ndarray, keys: np.ndarray, proposals: Proposals
    ) -> np.ndarray:
        roots = Choices.at_root(proposals.actions, proposals.owners)
        return self.search(states, steps_to_go, keys, roots, settle_all=True).lower

    def state_values(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        return self.value(states, steps_to_go)

    def known_horizons(self, states: np.ndarray) -> np.ndarray:
        return np.full(states.shape[1], self.search.simulator.problem.horizon)


def affordable_width(simulator: Simulator, states: np.ndarray, rng: np.random.Generator) -> int:
    """Many samples where they mostly merge and so cost little; otherwise one.

    One sample of a rare disaster usually misses it, and would teach the policy to gamble.
    """
    moves = simulator.useful_actions.sample(states, rng)
    pairs = np.tile(np.arange(len(moves.owners)), _WIDE)
    origins, actions = columns(states, moves.owners[pairs]), columns(moves.actions, pairs)
    step = simulator.step(origins, actions, random_keys(rng, len(pairs)))
    successors = len(np.unique(hashes(step.states, pairs))) / max(len(moves.owners), 1)
    return _WIDE if 1 < successors <= 2 else 1
