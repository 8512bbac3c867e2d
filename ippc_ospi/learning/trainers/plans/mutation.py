"""Mutation and crossover of plans, from a slight correction to a new ending."""

from collections import defaultdict

import numpy as np

from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.analysis.relevance import relevant_rows

_SLIGHTEST = 1e-3  # change of a score


class Mutation:
    """Makes new plans from one or two old ones."""

    def __init__(self, simulator: Simulator, rng: np.random.Generator) -> None:
        coding, self.rng, self.steps = simulator.coding, rng, simulator.problem.horizon
        self._is_atom = np.arange(coding.score_count) < len(coding.atoms)
        self._limits = np.append(np.ones(len(coding.atoms), np.float32), coding.score_limits)
        rows = coding.layout_rows[coding.score_rows].tolist()
        matters, by_objects = set(relevant_rows(simulator.ground, "action")), defaultdict(list)
        for score, row in enumerate(rows):
            if row in matters or not matters:
                by_objects[coding.layout.groundings[row][1]].append(score)
        # The fluents of one object, such as a vehicle's controls, usually have to change together.
        self._groups = [np.array(scores) for scores in by_objects.values()]
        self._all = np.concatenate(self._groups)

    def varied(self, plan: np.ndarray, focus: int | None = None) -> np.ndarray:
        """A copy with one or two changes, which start at about the step `focus` if it is given."""
        plan, changes = plan.copy(), (self._hold, self._push, self._push, self._scale, self._shift)
        for _ in range(self.rng.integers(1, 3)):
            start = self._start(focus)
            length = int(self._log_uniform(1, 2 * self.steps))
            change = changes[self.rng.integers(len(changes))]
            change(plan, slice(start, start + length), self._some())
        return plan.clip(-self._limits, self._limits, out=plan)

    def continued(self, plan: np.ndarray, arrival: int) -> np.ndarray:
        """A copy that turns to random actions, each held for a while, shortly before `arrival`."""
        plan, scores = plan.copy(), self._some()
        start = max(arrival + 2 - int(self._log_uniform(1, 2 * self.steps)), 0)
        held = np.arange(self.steps - start) // int(self._log_uniform(2, 2 * self.steps))
        plan[start:, scores] = self.rng.uniform(-1.5, 1.5, (self.steps, len(scores)))[held]
        return plan.clip(-self._limits, self._limits, out=plan)

    def crossed(self, plan: np.ndarray, other: np.ndarray) -> np.ndarray:
        """A copy in which one object's fluents follow the other plan, or move towards it."""
        plan, scores = plan.copy(), self._group()
        share = 1 if len(self._groups) > 1 and self.rng.random() < 0.8 else self.rng.random()
        plan[:, scores] += share * (other[:, scores] - plan[:, scores])
        return plan

    def _hold(self, plan: np.ndarray, steps: slice, scores: np.ndarray) -> None:
        plan[steps, scores] = self.rng.uniform(-1.5, 1.5, len(scores))

    def _push(self, plan: np.ndarray, steps: slice, scores: np.ndarray) -> None:
        """By a constant, a ramp, or a wave that undoes its own effect."""
        scores, phases = scores[~self._is_atom[scores]], np.linspace(0, np.pi, len(plan[steps]))
        size = self._log_uniform(_SLIGHTEST, 1) * self.rng.standard_normal(len(scores))
        plan[steps, scores] += np.cos(self.rng.integers(5) / 2 * phases)[:, None] * size

    def _scale(self, plan: np.ndarray, steps: slice, scores: np.ndarray) -> None:
        """Numeric scores move towards 0, or a little away, and atoms may be dropped."""
        factor = (1 - self._log_uniform(0.01, 1), 0, 1.05)[self.rng.choice(3, p=(0.6, 0.2, 0.2))]
        atoms = scores[self._is_atom[scores]]
        plan[steps, scores] *= factor
        if factor < 0.5:
            plan[steps, atoms] = -1

    def _shift(self, plan: np.ndarray, steps: slice, scores: np.ndarray) -> None:
        """Everything from the first of `steps` on happens earlier or later."""
        sign = 1 if self.rng.random() < 0.5 else -1
        delay = sign * int(self._log_uniform(1, self.steps / 4 + 1))
        sources = np.clip(np.arange(steps.start, self.steps) - delay, steps.start, self.steps - 1)
        plan[steps.start :, scores] = plan[sources[:, None], scores]

    def _start(self, focus: int | None) -> int:
        if focus is not None and self.rng.random() < 0.5:
            return max(focus + 1 - int(self._log_uniform(1, self.steps + 1)), 0)
        return max(int(self.rng.uniform(-0.2, 1) * self.steps), 0)

    def _some(self) -> np.ndarray:
        """One score, one object's, or all."""
        draw = self.rng.random()
        if draw < 0.4:
            return self._all[[self.rng.integers(len(self._all))]]
        return self._group() if draw < 0.9 else self._all

    def _group(self) -> np.ndarray:
        return self._groups[self.rng.integers(len(self._groups))]

    def _log_uniform(self, low: float, high: float) -> float:
        return float(low * (high / low) ** self.rng.random())
