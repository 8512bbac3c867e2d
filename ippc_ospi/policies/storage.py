"""What a kind of policy must do to be kept in a file: write and read its own part."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np

from ippc_ospi.policies import Policy
from ippc_ospi.simulator import Simulator

Header = dict[str, Any]
Tensors = dict[str, np.ndarray]


class StoredPolicy(Policy):
    """Add its `kind` to `files.KINDS`. A `value` is its leaf values, or None."""

    kind: str

    @abstractmethod
    def stored(self, value: Any) -> tuple[Header, Tensors]:
        """Its keys of the header, with its `kind` under `policy`; and its tensors."""

    @classmethod
    @abstractmethod
    def restored(cls, header: Header, tensors: Tensors, simulator: Simulator) -> tuple[Self, Any]:
        """The inverse of `stored`: the policy and its value."""


def prefixed(prefix: str, arrays: Tensors) -> Tensors:
    return {f"{prefix}.{name}": np.ascontiguousarray(array) for name, array in arrays.items()}


def unprefixed(prefix: str, tensors: Tensors) -> Tensors:
    start = f"{prefix}."
    return {name.removeprefix(start): t for name, t in tensors.items() if name.startswith(start)}
