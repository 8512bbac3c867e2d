"""The paper's bounds on loss and on the size of a tree."""

import math

from ippc_ospi.choice.ldcf import LimitedDiscrepancy


def loss_bound(leaf_error: float, discount: float, min_horizon: int) -> float:
    """Theorems 1 and 2: how far a safe search can fall below its base policy, in any state.

    `leaf_error` is ε, the largest gap between the leaf evaluation and the policy's value.
    For a non-stationary sequence, `min_horizon` is that of its first step.
    """
    if leaf_error == 0:
        return 0.0
    return 2 * leaf_error * discount**min_horizon / (1 - discount) if discount < 1 else math.inf


def leaf_bound(limits: LimitedDiscrepancy, proposals: int, width: int) -> int:
    """The most leaves of a tree with up to W `proposals` a node and C successors an action."""
    places = (limits.max_discrepancy_depth + 1) * proposals
    return sum(places**k for k in range(limits.max_discrepancies + 1)) * width**limits.horizon
