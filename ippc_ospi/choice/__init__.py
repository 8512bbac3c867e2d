"""Choice functions, their safety conditions and their bounds.

The framework is that of Issakkimuthu, Fern and Tadepalli, "The Choice Function Framework for
Online Policy Improvement". States and actions are any hashable values here.
"""

from ippc_ospi.choice.bounds import leaf_bound, loss_bound
from ippc_ospi.choice.family import NonStationary, depth_monotonic, top_k
from ippc_ospi.choice.ldcf import LDCF, LimitedDiscrepancy
from ippc_ospi.choice.paths import ChoiceFunction, Path, World, satisfying_paths
from ippc_ospi.choice.safety import (
    Violation,
    check_consistency,
    check_monotonicity,
    check_sequence,
    check_subsumption,
    min_horizon,
)

__all__ = [
    "LDCF",
    "ChoiceFunction",
    "LimitedDiscrepancy",
    "NonStationary",
    "Path",
    "Violation",
    "World",
    "check_consistency",
    "check_monotonicity",
    "check_sequence",
    "check_subsumption",
    "depth_monotonic",
    "leaf_bound",
    "loss_bound",
    "min_horizon",
    "satisfying_paths",
    "top_k",
]
