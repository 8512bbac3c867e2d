"""Observations and actions as Gymnasium has them: flat arrays with one row an environment.

Inside, a batch has one column an environment, and each function here turns one into the other.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces

from ippc_ospi.errors import InputError
from ippc_ospi.problem import Problem
from ippc_ospi.simulator.actions.listed import ListedActions
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.generative import Simulator
from ippc_ospi.simulator.masked_spaces import MaskedMultiBinary, MaskedMultiDiscrete

TIME_COLUMN = "share_to_go"


class FlatObservations:
    """A column for each ground fluent that the agent sees, and for each value of an enum."""

    def __init__(self, problem: Problem, with_time: bool) -> None:
        layout, self._horizon, self._with_time = problem.percepts, problem.horizon, with_time
        names, cells = list[str](), list[tuple[int, int]]()
        for row, key in enumerate(layout.keys):
            fluent = layout.fluent_at(row)
            values = range(fluent.value_count) if fluent.kind == "enum" else [-1]
            names += [key if v < 0 else f"{key}___{fluent.to_python(v)}" for v in values]
            cells += [(row, value) for value in values]
        self.names = (*names, *[TIME_COLUMN] * with_time)
        self._rows, self._values = np.array(cells, np.int64).reshape(-1, 2).T
        self._one_hot = np.flatnonzero(self._values >= 0)
        is_number = np.append(layout.value_counts[self._rows] == 0, np.zeros(int(with_time), bool))
        low, high = np.where(is_number, [[-np.inf], [np.inf]], [[0], [1]]).astype(np.float32)
        self.space = spaces.Box(low, high)

    @np.errstate(over="ignore")
    def __call__(self, percepts: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        """(batch, columns) float32, from (percept rows, batch).

        It is stored by column, since moving the numbers would take nearly as long as a step.
        """
        if len(self._one_hot):
            percepts = percepts[self._rows]
            percepts[self._one_hot] = percepts[self._one_hot] == self._values[self._one_hot, None]
        result = np.empty((len(self.names), percepts.shape[1]), np.float32)
        result[: len(percepts)] = percepts
        if self._with_time:
            result[-1] = steps_to_go / self._horizon
        return result.T


class FlatActions(ABC):
    """Converts between a Gymnasium action space and the rows of a batch."""

    space: spaces.Space[Any]
    names: tuple[str, ...]  # of each `Discrete` action, or else of each column

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.coding = simulator, simulator.coding

    @staticmethod
    def of(simulator: Simulator) -> "FlatActions":
        if isinstance(simulator.legal_actions, ListedActions):
            return JointActions(simulator, simulator.legal_actions)
        return (_Numbers if len(simulator.coding.numeric_rows) else _Choices)(simulator)

    def decode(self, actions: Any, count: int) -> np.ndarray:
        """(action rows, count), legal or not."""
        shape = (count, *(self.space.shape or ()))
        try:
            array = np.asarray(actions)
            array = array if array.dtype.kind in "iuf" else array.astype(float)
        except (TypeError, ValueError):
            raise InputError(f"actions must be an array of numbers, in {self.space}") from None
        if array.shape != shape:
            raise InputError(f"the actions must have the shape {shape}, not {array.shape}")
        return self._decoded(array)

    def are_legal(self, states: np.ndarray, actions: Any, decoded: np.ndarray) -> bool:
        """Whether all of them are."""
        return not self.simulator.violations(states, decoded).any()

    @abstractmethod
    def encode(self, actions: np.ndarray) -> np.ndarray:
        """The inverse of `decode`."""

    @abstractmethod
    def masks(self, states: np.ndarray) -> np.ndarray | None:
        """(batch, choices) what each state allows. None if there are numbers to choose."""

    @abstractmethod
    def _decoded(self, actions: np.ndarray) -> np.ndarray: ...


class JointActions(FlatActions):
    """`Discrete`. The smallest joint actions come first, and so does the no-op."""

    def __init__(self, simulator: Simulator, listed: ListedActions) -> None:
        super().__init__(simulator)
        self.listed, self.names = listed, tuple(map(self.coding.describe, listed.actions.T))
        if not self.names:
            raise InputError(f"no action of {simulator.problem.name} is ever legal")
        self.space = spaces.Discrete(len(self.names))
        self._indices = {action.tobytes(): index for index, action in enumerate(listed.actions.T)}

    def are_legal(self, states: np.ndarray, actions: Any, decoded: np.ndarray) -> bool:
        """The mask is far cheaper than the constraints, and often allows everything."""
        mask = self.listed.mask(states)
        return bool(mask.all() or mask[np.asarray(actions, int), np.arange(mask.shape[1])].all())

    def encode(self, actions: np.ndarray) -> np.ndarray:
        return np.array([self._indices[action.tobytes()] for action in actions.T], np.int64)

    def masks(self, states: np.ndarray) -> np.ndarray:
        return self.listed.mask(states).view(bool).T

    def _decoded(self, actions: np.ndarray) -> np.ndarray:
        return columns(self.listed.actions, _indices(actions, len(self.names)))


class _ByFluent(FlatActions):
    """A column for each ground action fluent that can change anything."""

    def __init__(self, simulator: Simulator) -> None:
        super().__init__(simulator)
        coding = self.coding
        self.names = tuple(coding.layout.keys[row] for row in coding.layout_rows)
        self._counts = 1 + np.bincount(coding.atom_rows, minlength=len(self.names))
        # (rows, choices) the values of each discrete row, with its default first and as padding
        self._values = coding.noop(self._counts.max(initial=1))
        order = np.argsort(coding.atom_rows, kind="stable")
        self._is_choice = np.arange(self._values.shape[1]) < self._counts[:, None]
        self._places = np.nonzero(self._is_choice[:, 1:])  # of the atoms, in that order
        self._values[:, 1:][self._places], self._atom_order = coding.atom_values[order], order


class _Choices(_ByFluent):
    """`MultiBinary` or `MultiDiscrete`. Choice 0 is a fluent's default."""

    def __init__(self, simulator: Simulator) -> None:
        super().__init__(simulator)
        is_binary = (self._counts == 2).all()
        self.space = (
            MaskedMultiBinary(len(self.names)) if is_binary else MaskedMultiDiscrete(self._counts)
        )

    def encode(self, actions: np.ndarray) -> np.ndarray:
        choices = (actions.T[:, :, None] == self._values).argmax(axis=2)
        return choices.astype(self.space.dtype)

    def masks(self, states: np.ndarray) -> np.ndarray:
        """Each fluent's choices in turn. Two that are allowed may still exclude each other."""
        masks = np.ones((states.shape[1], *self._values.shape), bool)
        allowed = self.simulator.legal_actions.allowed_atoms(states)
        rows, choices = self._places
        masks[:, rows, 1 + choices] = allowed[:, self._atom_order]
        return masks[:, self._is_choice]

    def _decoded(self, actions: np.ndarray) -> np.ndarray:
        return np.take_along_axis(self._values, _indices(actions, self._counts).T, axis=1)


class _Numbers(_ByFluent):
    """A `Box`, within the bounds that hold in every state. Discrete columns are rounded."""

    def __init__(self, simulator: Simulator) -> None:
        super().__init__(simulator)
        coding, graph, bounds = self.coding, simulator.ground.graph, simulator.ground.constraints
        low, high = self._values.min(axis=1).astype(float), self._values.max(axis=1).astype(float)
        rows = coding.layout_rows[coding.numeric_rows].tolist()
        low[coding.numeric_rows] = [graph[bounds.lower[row]].range.low for row in rows]
        high[coding.numeric_rows] = [graph[bounds.upper[row]].range.high for row in rows]
        self._discrete, self._integers = (
            np.unique(coding.atom_rows),
            coding.numeric_rows[coding.is_integer],
        )
        self._bounds = low[:, None], high[:, None]
        self._rounded = low.astype(np.float32), high.astype(np.float32)
        self.space = spaces.Box(*self._rounded)

    def encode(self, actions: np.ndarray) -> np.ndarray:
        """In double precision, since rounding could break a constraint."""
        return np.ascontiguousarray(actions.T)

    def masks(self, states: np.ndarray) -> None:
        return None

    def _decoded(self, actions: np.ndarray) -> np.ndarray:
        if not np.isfinite(actions).all():
            raise InputError("an action is not a finite number")
        result = np.array(actions.T, np.float64, order="C")
        is_inside = ((self._rounded[0] <= actions) & (actions <= self._rounded[1])).T
        np.copyto(result, result.clip(*self._bounds), where=is_inside)  # float32 can overshoot
        result[self._integers] = np.rint(result[self._integers])
        values = self._values[self._discrete]
        nearest = np.abs(result[self._discrete][:, :, None] - values[:, None]).argmin(axis=2)
        result[self._discrete] = np.take_along_axis(values, nearest, axis=1)
        return result


def nearest_legal(
    simulator: Simulator, states: np.ndarray, actions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The actions with each illegal one replaced, flags for those, and flags for dead ends.

    A substitute keeps as many atoms as it can, and has its numbers projected on the polytope.
    """
    is_illegal, is_stuck = (
        simulator.violations(states, actions) > 0,
        np.zeros(states.shape[1], bool),
    )
    if is_illegal.any():
        space, wrong = simulator.legal_actions, np.flatnonzero(is_illegal)
        origins = columns(states, wrong)
        wanted = columns(actions, wrong)
        wanted = space.polytope.projected(origins, wanted) if space.polytope else wanted
        found = space.propose(origins, space.scores_of(origins, wanted), 1)
        is_legal = (simulator.violations(origins, wanted) == 0)[found.owners]
        np.copyto(found.actions, columns(wanted, found.owners), where=is_legal)
        actions, is_stuck = actions.copy(), is_illegal.copy()
        actions[:, wrong[found.owners]], is_stuck[wrong[found.owners]] = found.actions, False
    return actions, is_illegal, is_stuck


def _indices(actions: np.ndarray, counts: int | np.ndarray) -> np.ndarray:
    is_valid = (actions >= 0) & (actions < counts)
    if actions.dtype.kind == "f":
        is_valid &= actions == np.floor(actions)
    if not is_valid.all():
        raise InputError(f"the action {actions[~is_valid][0]} is outside the action space")
    return actions.astype(np.int64)
