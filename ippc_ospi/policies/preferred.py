"""Proposals for a policy that names the action it wants, where others give scores."""

from collections.abc import Callable

import numpy as np

from ippc_ospi.simulator import ActionSpace, Proposals, Simulator
from ippc_ospi.simulator.batches import columns


def proposals_around(
    simulator: Simulator, space: ActionSpace, states: np.ndarray, wanted: np.ndarray,
    scores: Callable[[], np.ndarray], count: int,
) -> Proposals:  # fmt: skip
    """Rank 0 is the wanted action wherever that is legal. The rest follow from its scores."""
    is_legal = simulator.violations(states, wanted) == 0
    if count == 1 and is_legal.all():
        return Proposals(wanted, np.arange(len(is_legal)), np.zeros(len(is_legal), np.int64))
    found = space.propose(states, scores(), count)
    is_own = (found.ranks == 0) & is_legal[found.owners]  # its scores may have rounded it
    np.copyto(found.actions, columns(wanted, found.owners), where=is_own)
    return found
