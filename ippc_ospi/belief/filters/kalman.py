"""The Kalman filter, where the graph shows that all that is uncertain is linear and Gaussian.

The coefficients may be any functions of the action and of what is known. They are read off by
running the step at a basis. The filter's own rows are the covariance.
"""

import numpy as np
from scipy.special import ndtri

from ippc_ospi.belief.filters import Filter
from ippc_ospi.belief.network import TwoSliceNetwork
from ippc_ospi.belief.summary import MEAN, Summary
from ippc_ospi.simulator import noise
from ippc_ospi.simulator.analysis.terms import is_guarded_product
from ippc_ospi.simulator.compiler.graph import TRUE, Graph, NotCompilable
from ippc_ospi.simulator.compiler.operations import DRAWS
from ippc_ospi.simulator.compiler.program import program_of

_MOST_FLUENTS = 64
_ROUNDING = 1e-13  # of a variance, which keeps a singular covariance positive


class KalmanFilter(Filter):
    """A Gaussian belief, as a mean and a covariance."""

    name, is_exact = "a Kalman filter", True

    def __init__(self, network: TwoSliceNetwork, summary: Summary) -> None:
        """Raises `NotCompilable` where it would not be exact."""
        g, model, dynamics = network.graph, network.ground, network.ground.dynamics
        assert dynamics
        self._graph, self._summary, rows = g, summary, network.uncertain
        self.uncertain, self._size = np.array(rows, np.int64), model.problem.states.size
        self._hidden = [network.inputs[row] for row in rows]
        outputs = [*(dynamics.successor[row] for row in rows), *dynamics.observation]
        normals = [node for node in g.cone(outputs) if node in model.distributions.normals]
        rules = [dynamics.terminal, *(model.preconditions or ())]
        known = [node for row, node in enumerate(network.successor) if row not in rows]
        are_real = all(model.problem.states.fluent_at(row).kind == "real" for row in rows)
        degrees = _degrees(g, [*outputs, *rules, *known], {*self._hidden, *normals})
        if not (0 < len(rows) <= _MOST_FLUENTS and are_real) or (
            max(degrees[node] for node in outputs) > 1 or any(degrees[n] for n in rules + known)
        ):
            raise NotCompilable("it is not linear and Gaussian")
        actions = [
            g.input("action", row, g[TRUE].range) for row in model.coding.layout_rows.tolist()
        ]
        self._step = program_of(g, [*network.inputs, *actions, *normals], outputs)
        self._known = network.program(known)
        self._normals, self._first = len(normals), self._size + summary.layout.size
        is_mean = summary.values == MEAN
        self._means = self._size + np.flatnonzero(is_mean & np.isin(summary.rows, rows))
        self.needs_observation = np.zeros(len(dynamics.observation), bool)
        basis = 1 + len(rows) + len(normals)
        self.cost = 2e-6 + basis * (1e-10 * len(self._step.code) + 2e-8 * len(outputs))

    def of_particles(self, particles: np.ndarray) -> np.ndarray:
        own, observation = particles[self.uncertain], np.zeros((len(self.needs_observation), 1))
        covariance = np.atleast_2d(np.cov(own, bias=True))
        return self._columns(
            particles[:, :1].copy(), own.mean(axis=1)[None], covariance[None], observation
        )

    def update(
        self, states: np.ndarray, actions: np.ndarray, observations: np.ndarray
    ) -> np.ndarray:
        count, size = states.shape[1], len(self.uncertain)
        world = self.mean_states(states)
        centre, slopes = self._linear_model(world, actions)
        by_state, by_noise = slopes[:, :, :size], slopes[:, :, size:]
        joint = by_state @ self._covariances(states) @ by_state.swapaxes(1, 2)
        joint += by_noise @ by_noise.swapaxes(1, 2)
        gains = np.linalg.solve(_positive(joint[:, size:, size:]), joint[:, size:, :size])
        means = centre[:, :size] + np.einsum("bo,bos->bs", observations.T - centre[:, size:], gains)
        covariances = joint[:, :size, :size] - joint[:, :size, size:] @ gains
        known = self._known(world, np.vstack([actions, observations]))[1].reshape(-1, count)
        world[np.setdiff1d(np.arange(self._size), self.uncertain)] = known
        return self._columns(world, means, covariances, observations)

    def mean_states(self, states: np.ndarray) -> np.ndarray:
        """(state rows, batch) of the fully observed problem."""
        world = states[: self._size].copy()
        world[self.uncertain] = states[self._means]
        return world

    def draw(self, states: np.ndarray, keys: np.ndarray) -> np.ndarray:
        size = len(self.uncertain)
        normals = ndtri((noise.derive(keys, 0, size) + 0.5) / 2**32).reshape(size, -1)
        variances, axes = np.linalg.eigh(np.nan_to_num(self._covariances(states)))
        spread = np.einsum("bij,bj->ib", axes, np.sqrt(variances.clip(min=0)) * normals.T)
        return np.asarray(states[self._means] + spread)

    def possibly(self, condition: int) -> int:
        return condition if set(self._hidden).isdisjoint(self._graph.cone([condition])) else TRUE

    def _linear_model(
        self, world: np.ndarray, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(batch, outputs) at the means, and (batch, outputs, uncertain rows and normals)."""
        centre = np.vstack([world, actions, np.zeros((self._normals, world.shape[1]))])
        rows = np.append(self.uncertain, np.arange(len(centre) - self._normals, len(centre)))
        points = centre[:, None].repeat(1 + len(rows), axis=1)
        points[rows, 1 + np.arange(len(rows))] += 1
        found = self._step(points.reshape(len(centre), -1))[1].reshape(-1, *points.shape[1:])
        return found[:, 0].T, np.moveaxis(found[:, 1:] - found[:, :1], 2, 0)

    def _covariances(self, states: np.ndarray) -> np.ndarray:
        return states[self._first :].T.reshape(-1, len(self.uncertain), len(self.uncertain))

    def _columns(
        self, world: np.ndarray, means: np.ndarray, covariances: np.ndarray,
        observations: np.ndarray,
    ) -> np.ndarray:  # fmt: skip
        """Two points, a deviation to each side of the means, have the belief's marginals."""
        covariances = (covariances + covariances.swapaxes(1, 2)) / 2
        deviations = np.sqrt(covariances.diagonal(axis1=1, axis2=2).clip(min=0))
        world[self.uncertain], points = means.T, world[:, None].repeat(2, axis=1)
        points[self.uncertain] = np.stack([(means - deviations).T, (means + deviations).T], axis=1)
        own = covariances.reshape(len(means), len(self.uncertain) ** 2).T
        return np.vstack([world, self._summary.of_particles(points), observations, own])


def _positive(covariances: np.ndarray) -> np.ndarray:
    """A reading with no doubt in it then tells nothing."""
    diagonals = covariances.diagonal(axis1=1, axis2=2)
    extra = np.where(diagonals > 0, _ROUNDING * diagonals, 1)
    return np.asarray(covariances + extra[:, None] * np.eye(diagonals.shape[1]))


def _degrees(g: Graph, roots: list[int], variables: set[int]) -> dict[int, int]:
    """Of each node as a polynomial in the variables, where 2 stands for anything but 0 and 1."""
    degrees: dict[int, int] = {}
    for node in g.cone(roots):
        operation, own = g[node].operation, [degrees[operand] for operand in g[node].operands]
        is_affine = operation in ("add", "sub") or (operation, *own[-1:]) == ("div", 0)
        if node in variables:
            degrees[node] = 1
        elif operation == "select" and is_guarded_product(g, node):
            degrees[node] = own[1]
        elif operation == "mul":
            degrees[node] = min(sum(own), 2)
        elif is_affine or (operation == "select" and not own[0]):
            degrees[node] = max(own)
        else:
            degrees[node] = 2 * (any(own) or operation in DRAWS)
    return degrees
