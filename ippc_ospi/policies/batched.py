"""A user's own policy or leaf values for whole batches, on an environment's arrays."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ippc_ospi.errors import InputError
from ippc_ospi.policies import Policy
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.batches import columns, distinct, hashes
from ippc_ospi.simulator.spaces import FlatActions, FlatObservations, JointActions, nearest_legal

_PROBES = 64  # states, to see whether a policy is random


@dataclass(frozen=True)
class Batched:
    """A Torch module or a NumPy function that takes a batch of the observations of `make_vec`.

    As a policy it returns a batch of actions or, if they are `Discrete`, a score for each.
    As a leaf evaluation it returns a value for each. `with_time` is as for `make_vec`.
    """

    function: Callable[[Any], Any]
    with_time: bool = False


class _Caller:
    def __init__(self, simulator: Simulator, own: Batched, role: str) -> None:
        self._function, self._role = own.function, role
        self._observations = FlatObservations(simulator.problem, own.with_time)
        end = simulator.hidden_rows + simulator.visible.size  # a belief ends in its observation
        self._rows = slice(end - simulator.problem.percepts.size, end)

    def __call__(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        # By row, as in training: a module may call `view`.
        observations = np.ascontiguousarray(self._observations(states[self._rows], steps_to_go))
        try:
            return _as_array(self._function, observations)
        except Exception as error:
            raise InputError(
                f"the {self._role} failed on observations of shape {observations.shape}: {error!r}"
            ) from error


def _as_array(function: Callable[[Any], Any], observations: np.ndarray) -> np.ndarray:
    with torch.no_grad():
        if isinstance(function, torch.nn.Module):
            like = next(function.parameters(), torch.empty(0))
            result = function(torch.from_numpy(observations).to(like.device, like.dtype))
        else:
            result = function(observations)
    if torch.is_tensor(result) and result.dtype in (torch.bfloat16, torch.float16):
        result = result.float()
    array = result.detach().cpu().numpy() if torch.is_tensor(result) else np.asarray(result)
    return array if array.dtype.kind in "iuf" else array.astype(float)


class BatchedPolicy(Policy):
    """An illegal action is replaced as in the environments; an illegal one's score is ignored."""

    def __init__(self, simulator: Simulator, own: Batched) -> None:
        self.simulator, self._call = simulator, _Caller(simulator, own, "policy")
        self._actions = FlatActions.of(simulator.world)
        probes = simulator.starts(_PROBES), np.full(_PROBES, simulator.problem.horizon)
        first, second = (self.propose(*probes, 1).actions for _ in range(2))
        self.is_random = not np.array_equal(first, second)

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        flat, batch = self._actions, states.shape[1]
        if not batch:
            return Proposals(self.simulator.coding.noop(0), np.empty(0, int), np.empty(0, int))
        output = self._call(states, steps_to_go)
        if isinstance(flat, JointActions) and output.shape == (batch, len(flat.names)):
            return self._ranked(flat, states, output, count)
        try:
            wanted = flat.decode(output, batch)
        except InputError as error:
            raise InputError(f"the policy's output does not fit {flat.space}: {error}") from None
        actions, _, is_stuck = nearest_legal(self.simulator, states, wanted)
        owners = np.flatnonzero(~is_stuck)
        own = Proposals(columns(actions, owners), owners, np.zeros_like(owners))
        return self._with_rivals(own, states, actions, count) if count > 1 else own

    def _ranked(
        self, flat: JointActions, states: np.ndarray, scores: np.ndarray, count: int
    ) -> Proposals:
        is_legal, lowest = self._masks(flat, states), np.finfo(np.float32).min
        scores = np.where(is_legal, np.fmax(scores, lowest), -np.inf)
        if count == 1:
            best = scores.argmax(axis=1)[None]
        else:
            best = np.argsort(-scores, axis=1, kind="stable")[:, :count].T
        ranks, owners = np.divmod(
            np.flatnonzero(is_legal[np.arange(len(scores)), best]), len(scores)
        )
        return Proposals(columns(flat.listed.actions, best[ranks, owners]), owners, ranks)

    def _masks(self, flat: JointActions, states: np.ndarray) -> np.ndarray:
        if not self.simulator.hidden_rows:
            return flat.masks(states)
        picks, owners = np.divmod(np.arange(len(flat.names) * states.shape[1]), states.shape[1])
        broken = self.simulator.violations(
            columns(states, owners), columns(flat.listed.actions, picks)
        )
        return (broken == 0).reshape(len(flat.names), -1).T

    def _with_rivals(
        self, own: Proposals, states: np.ndarray, actions: np.ndarray, count: int
    ) -> Proposals:
        """The actions nearest to the policy's own."""
        space = self.simulator.legal_actions
        near = space.propose(states, space.scores_of(states, actions), count)
        others = np.flatnonzero((near.ranks > 0) & np.isin(near.owners, own.owners))
        identities = hashes(near.actions, near.owners)[others]
        new = others[distinct(hashes(own.actions, own.owners), identities)[1]]
        return Proposals(
            np.hstack([own.actions, columns(near.actions, new)]),
            np.append(own.owners, near.owners[new]),
            np.append(own.ranks, near.ranks[new]),
        )


class BatchedLeaf:
    """A user's function of observations, as a leaf evaluation."""

    bounds = (-math.inf, math.inf)

    def __init__(self, simulator: Simulator, own: Batched) -> None:
        self._call = _Caller(simulator, own, "leaf evaluation")
        self(simulator.starts(2), np.full(2, simulator.problem.horizon))  # a fault shows now

    def __call__(self, states: np.ndarray, steps_to_go: np.ndarray, *_: object) -> np.ndarray:
        values, batch = self._call(states, steps_to_go), states.shape[1]
        if values.shape not in ((batch,), (batch, 1)):
            raise InputError(
                f"the leaf evaluation returned the shape {values.shape}, not ({batch},)"
            )
        if not np.isfinite(values).all():
            raise InputError("the leaf evaluation returned something that is not a finite number")
        return values.reshape(batch).astype(np.float64)
