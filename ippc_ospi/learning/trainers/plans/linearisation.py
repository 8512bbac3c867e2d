"""A quadratic model of each component along its plans, by finite differences in one batch."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ippc_ospi.learning.trainers.plans.riccati import Quadratic
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.credit import Credit

_STEP = 1e-3  # of each fluent's size


class Linearisation:
    """The derivatives of the dynamics and of the reward, at each step of a plan."""

    def __init__(self, simulator: Simulator, credit: Credit) -> None:
        self._credit, layout = credit, simulator.problem.states
        # A fluent that several components read is beyond the reach of all.
        readers = Counter(row for own in credit.components for row in own.state_rows)
        varied = {r for r, n in readers.items() if n == 1 and layout.fluent_at(r).kind == "real"}
        # (components, fluents) as a `FeedbackPlan` has them
        self.state_rows = _padded([sorted(varied & {*own.state_rows}) for own in credit.components])
        self.action_rows = _padded([own.action_rows for own in credit.components])
        in_batch = np.searchsorted(simulator.coding.layout_rows, self.action_rows) + layout.size
        self._rows = np.hstack([self.state_rows, np.where(self.action_rows >= 0, in_batch, -1)])
        self.size = self._rows.shape[1]
        self.columns = 1 + 2 * self.size + self.size * (self.size - 1) // 2  # for each step

    def __call__(self, states: np.ndarray, actions: np.ndarray) -> Quadratic:
        """From (rows, n) batches, arrays that begin (n, components)."""
        rows, size, is_real = self._rows, self.size, self._rows >= 0
        pairs = np.array([*combinations(range(size), 2)], int).reshape(-1, 2).T
        single = np.eye(size)
        stencil = np.vstack([np.zeros(size), single, -single, single[pairs[0]] + single[pairs[1]]])
        points = np.vstack([states, actions])
        steps = _STEP * np.fmax(np.median(np.abs(points), axis=1), 0.1)[rows]  # (components, size)
        batch = points[:, None].repeat(len(stencil), axis=1)
        batch[rows[is_real]] += (steps[..., None] * stencil.T)[is_real][..., None]
        states, actions = np.split(batch.reshape(len(batch), -1), [len(states)])
        found = self._credit.step(states, actions, np.zeros(states.shape[1], np.uint32))

        def by_point(values: np.ndarray) -> list[np.ndarray]:
            """The centre, each fluent up, each down, and each pair up; all (n, ..., points)."""
            values = np.moveaxis(values.reshape(*values.shape[:-1], len(stencil), -1), -1, 0)
            return np.split(values, [1, 1 + size, 1 + 2 * size], axis=-1)

        _, up, down, _ = by_point(found.states[self.state_rows])
        jacobians = (up - down) / (2 * steps[:, None]) * (self.state_rows >= 0)[..., None]
        centre, up, down, both = by_point(-found.rewards)
        hessians = (up + down - 2 * centre)[..., None] * single
        mixed = both - up[..., pairs[0]] - up[..., pairs[1]] + centre
        hessians[..., pairs[0], pairs[1]] = hessians[..., pairs[1], pairs[0]] = mixed
        hessians = _convex(_finite(hessians / (steps[..., None] * steps[:, None])))
        return Quadratic(
            _finite(jacobians), _finite((up - down) / (2 * steps))[..., None], hessians
        )


def _convex(hessians: np.ndarray) -> np.ndarray:
    """Without their negative curvature. Fluents that have none at all are left out, for speed."""
    curved = np.flatnonzero(hessians.any(axis=(0, 1, 2)))
    values, vectors = np.linalg.eigh(hessians[..., curved[:, None], curved])
    hessians[..., curved[:, None], curved] = vectors * values.clip(min=0)[..., None, :] @ vectors.mT
    return hessians


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < 1e50, values, 0)


def _padded(rows: Sequence[list[int]]) -> np.ndarray:
    most = max(map(len, rows))
    return np.array([own + [-1] * (most - len(own)) for own in rows], np.int64)
