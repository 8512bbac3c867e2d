"""A user's own policy and leaf evaluation, in either form, as a base policy."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import torch

from ippc_ospi.agent.base_policy import BasePolicy
from ippc_ospi.errors import InputError
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.policies.batched import Batched, BatchedLeaf, BatchedPolicy
from ippc_ospi.policies.hand_coded import HandCodedPolicy, State
from ippc_ospi.search.hand_coded import HandCodedLeaf
from ippc_ospi.search.leaves import LeafEvaluation
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator import Simulator

OwnPolicy = Batched | Callable[[State], Mapping[str, Any]] | torch.nn.Module
OwnLeaf = Batched | Callable[[State], float] | torch.nn.Module

_WIDE_PROPOSALS = (63, 1)


def own_policy(simulator: Simulator, policy: OwnPolicy) -> BasePolicy:
    if batched := as_batched(simulator, policy):
        return BasePolicy(BatchedPolicy(simulator, batched), "function")
    if not callable(policy):
        raise InputError(f"a policy must be a file, a function or a Torch module, not {policy!r}")
    return BasePolicy(HandCodedPolicy(simulator, policy), "function")


def with_own_leaf(simulator: Simulator, base: BasePolicy, leaf: OwnLeaf | None) -> BasePolicy:
    """It is tried one step deep at first. The audits look deeper if it misleads."""
    value: LeafEvaluation
    if leaf is None:
        return base
    if batched := as_batched(simulator, leaf):
        value = BatchedLeaf(simulator, batched)
    elif callable(leaf):
        value = HandCodedLeaf(simulator, base.policy, leaf)
    else:
        raise InputError(f"a leaf evaluation must be a function or a Torch module, not {leaf!r}")
    return dataclasses.replace(base, value=value, horizon_errors={1: (0.0, 0.0)})


def settings_for(settings: SearchSettings, base: BasePolicy, has_leaf: bool) -> SearchSettings:
    """Another's policy may rank its rivals poorly or not at all, so by default many are tried."""
    changes: dict[str, Any] = {"leaf": "value"} if has_leaf else {}
    if isinstance(base.policy, BatchedPolicy) and "proposals" not in settings.model_fields_set:
        changes["proposals"] = _WIDE_PROPOSALS
    return settings.model_copy(update=changes)


def as_batched(simulator: Simulator, own: object) -> Batched | None:
    """A bare Torch module is taken to be batched, unless it can read a `State`."""
    if not isinstance(own, torch.nn.Module):
        return own if isinstance(own, Batched) else None
    start = simulator.initial_state[:, 0]
    try:
        own(State(simulator, NoopPolicy(simulator), start, simulator.problem.horizon))
    except Exception:
        return Batched(own)
    return None
