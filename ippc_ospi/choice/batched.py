"""Choice functions for batches of search nodes. `BatchedLDCF` builds the trees of `ldcf.LDCF`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ippc_ospi.choice.ldcf import LimitedDiscrepancy
from ippc_ospi.simulator import Proposals
from ippc_ospi.simulator.batches import columns


@dataclass(frozen=True)
class Choices:
    """The actions below a batch of nodes. Of a node's actions, the first wins a tie."""

    actions: np.ndarray  # (action rows, choices)
    owners: np.ndarray  # (choices,) the node of each
    histories: np.ndarray  # (choices,) what its successors must remember of their path

    @classmethod
    def at_root(cls, actions: np.ndarray, owners: np.ndarray) -> "Choices":
        """Given actions, for a search that does not leave the policy below its root."""
        return cls(actions, owners, np.zeros_like(owners))


class Chooser(Protocol):
    """A choice function for batches.

    A history is an integer that stands for a path, as far as the choice function cares; it is
    0 at the root. Nodes with the same state, depth and history are one node.
    """

    @property
    def horizon(self) -> int: ...

    def __call__(
        self, states: np.ndarray, steps_to_go: np.ndarray, depth: int, histories: np.ndarray
    ) -> Choices: ...


@dataclass(frozen=True)
class BatchedLDCF:
    """An LDCF with proposals ranked by the policy. A history is a count of discrepancies."""

    propose: Callable[[np.ndarray, np.ndarray, int], Proposals]  # the base policy's
    limits: LimitedDiscrepancy

    @property
    def horizon(self) -> int:
        return self.limits.horizon

    def __call__(
        self, states: np.ndarray, steps_to_go: np.ndarray, depth: int, histories: np.ndarray
    ) -> Choices:
        if depth > self.limits.max_discrepancy_depth:
            found = self.propose(states, steps_to_go, 1)
            return Choices(found.actions, found.owners, found.ranks)
        may_deviate = self.limits.may_deviate(depth, int(histories.min()))
        count = 1 + self.limits.proposals_at(depth) if may_deviate else 1
        found = self.propose(states, steps_to_go, count)
        used = histories[found.owners] + (found.ranks > 0)
        keep = np.flatnonzero(used <= self.limits.max_discrepancies)
        actions = found.actions if len(keep) == len(used) else columns(found.actions, keep)
        # Below the last depth for a discrepancy the count no longer matters, and more nodes merge.
        still_counts = depth < self.limits.max_discrepancy_depth
        return Choices(actions, found.owners[keep], used[keep] * still_counts)
