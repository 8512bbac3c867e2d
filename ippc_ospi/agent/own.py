"""A user's own policy, leaf evaluation and choice function, as parts of the search."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import torch

from ippc_ospi.agent.base_policy import BasePolicy
from ippc_ospi.choice import ChoiceFunction, NonStationary
from ippc_ospi.errors import InputError
from ippc_ospi.policies.batched import Batched, BatchedLeaf, BatchedPolicy
from ippc_ospi.policies.hand_coded import HandCodedPolicy, State
from ippc_ospi.search.hand_coded import HandCodedLeaf, find_unsafe_path
from ippc_ospi.search.leaves import LeafEvaluation
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator import Simulator

OwnPolicy = Batched | Callable[[State], Mapping[str, Any]] | torch.nn.Module
OwnLeaf = Batched | Callable[[State], float] | torch.nn.Module
OwnChoice = ChoiceFunction | NonStationary

_WIDE_PROPOSALS = (63, 1)


def own_policy(simulator: Simulator, policy: OwnPolicy) -> BasePolicy:
    if batched := as_batched(policy):
        return BasePolicy(BatchedPolicy(simulator, batched), "function")
    if not callable(policy):
        raise InputError(f"a policy must be a file, a function or a Torch module, not {policy!r}")
    return BasePolicy(HandCodedPolicy(simulator, policy), "function")


def with_own_leaf(simulator: Simulator, base: BasePolicy, leaf: OwnLeaf | None) -> BasePolicy:
    """It is tried one step deep at first. The audits look deeper if it misleads."""
    value: LeafEvaluation
    if leaf is None:
        return base
    if batched := as_batched(leaf):
        value = BatchedLeaf(simulator, batched)
    elif callable(leaf):
        value = HandCodedLeaf(simulator, base.policy, leaf)
    else:
        raise InputError(f"a leaf evaluation must be a function or a Torch module, not {leaf!r}")
    return dataclasses.replace(base, value=value, horizon_errors={1: (0.0, 0.0)})


def own_choice(
    simulator: Simulator, base: BasePolicy, choice: OwnChoice, settings: SearchSettings
) -> NonStationary:
    """Raises if sampled paths show that it breaks the conditions of the safety theorem."""
    sequence = NonStationary([choice]) if callable(choice) else choice
    if not isinstance(sequence, NonStationary):
        raise InputError(f"a choice function must be a function or `NonStationary`, not {choice!r}")
    if not settings.allow_unsafe and (fault := find_unsafe_path(simulator, base.policy, sequence)):
        raise InputError(f"the choice function is {fault}; set `allow_unsafe` to use it anyway")
    return sequence


def settings_for(settings: SearchSettings, base: BasePolicy, has_leaf: bool) -> SearchSettings:
    """Another's policy may rank its rivals poorly or not at all, so by default many are tried."""
    changes: dict[str, Any] = {"leaf": "value"} if has_leaf else {}
    if isinstance(base.policy, BatchedPolicy) and "proposals" not in settings.model_fields_set:
        changes["proposals"] = _WIDE_PROPOSALS
    return settings.model_copy(update=changes)


def as_batched(own: object) -> Batched | None:
    if isinstance(own, torch.nn.Module):
        return Batched(own)
    return own if isinstance(own, Batched) else None
