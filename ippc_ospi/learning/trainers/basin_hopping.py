"""Basin hopping for a policy's numeric fluents: shift one's score in every state, if that pays.

Gradients end in the nearest optimum, and vanish where a quantity is saturated. A better policy may
hold a fluent at its bound, with only worse ones on the way there.
"""

from dataclasses import dataclass

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.estimates import Estimate
from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.policies.neural import NeuralPolicy
from ippc_ospi.policies.rollouts import returns
from ippc_ospi.simulator import Proposals
from ippc_ospi.simulator.noise import random_keys


@dataclass(frozen=True)
class Hyperparameters:
    """Which shifts are tried, and how they are tested."""

    shifts: tuple[float, ...] = (-2, -0.4, 0.4, 2)  # in scores, where a bounded fluent spans 2
    most_tried: int = 128  # in one hop
    screening_rounds: int = 2  # for each of those
    finalists: int = 4
    testing_rounds: int = 24  # for each finalist, on fresh noise
    errors: float = 3.0  # standard errors that a shift must gain
    # Steps simulated here for each step of a trajectory, which costs about ten times as much.
    allowance: float = 1.0


class BasinHopping:
    """Screens shifts of a policy's scores, and applies one that gains significantly."""

    hyper = Hyperparameters()

    def __init__(self, context: TrainingContext, policy: NeuralPolicy) -> None:
        self.simulator, self.rng, self.policy = context.simulator, context.rng, policy
        self._saved, fluents = 0.0, len(self.simulator.coding.numeric_rows)  # steps
        self._tried = min(self.hyper.most_tried, fluents * len(self.hyper.shifts))
        self._harmless = np.zeros((fluents, 1), np.float32)

    def advance(self, trajectory_steps: int, deadline: Deadline) -> None:
        """Try a hop, if training has by now earned the time for one."""
        hyper = self.hyper
        rounds = self._tried * hyper.screening_rounds + 2 * hyper.finalists * hyper.testing_rounds
        self._saved += hyper.allowance * trajectory_steps
        if self._saved >= rounds * self.simulator.problem.horizon:
            self._saved = 0.0
            self._test(self._screen(deadline), deadline)

    def some_shifts(self, count: int, share: float) -> np.ndarray:
        """(numeric fluents, count) with one shift in about that share of the columns."""
        shifts, rng = np.zeros((len(self._harmless), count), np.float32), self.rng
        sizes = rng.choice(self.hyper.shifts, count) * (rng.random(count) < share)
        shifts[rng.integers(len(shifts), size=count), np.arange(count)] = sizes
        return shifts

    def _screen(self, deadline: Deadline) -> np.ndarray:
        """(numeric fluents, n) the most promising shifts, alone and together.

        Every other time, they come on top of those that last did no harm, which crosses plateaus.
        """
        hyper, background = self.hyper, self._harmless
        picks = self.rng.permutation(len(background) * len(hyper.shifts))[: self._tried]
        sizes, fluents = np.divmod(picks, len(background))
        singles = np.zeros((len(background), 1 + self._tried), np.float32)  # the first is no shift
        singles[fluents, 1 + np.arange(self._tried)] = np.array(hyper.shifts)[sizes]
        means = self._returns(background + singles, hyper.screening_rounds, deadline).mean(axis=1)
        order = 1 + np.argsort(-means[1:], kind="stable")
        self._harmless = np.zeros_like(background)
        if not background.any():
            for single in singles.T[order[means[order] >= means[0]]][::-1]:  # the best comes last
                self._harmless[single != 0, 0] = single[single != 0]
        best = singles[:, order[: hyper.finalists]]
        return background + np.hstack([best, best.cumsum(axis=1)[:, 1:]])

    def _test(self, finalists: np.ndarray, deadline: Deadline) -> None:
        with_none = np.pad(finalists, ((0, 0), (1, 0)))
        own, *others = self._returns(with_none, self.hyper.testing_rounds, deadline)
        gains = [Estimate.of(totals - own) for totals in others]
        least = np.nan_to_num([gain.mean - self.hyper.errors * gain.error for gain in gains])
        if least.max() > 1e-9:
            self.policy.shift_scores(finalists[:, least.argmax()])

    def _returns(self, shifts: np.ndarray, rounds: int, deadline: Deadline) -> np.ndarray:
        """(shifts, rounds) on common random numbers. `shifts` is (numeric fluents, shifts)."""
        simulator, policy, by_column = self.simulator, self.policy, shifts.repeat(rounds, axis=1)

        def act(step: int, playing: np.ndarray, states: np.ndarray, left: np.ndarray) -> Proposals:
            scores = policy.scores(states, left)
            scores[-len(shifts) :] += by_column[:, playing]
            return policy.space.propose(states, scores, 1)

        keys = np.tile(random_keys(self.rng, rounds), shifts.shape[1])
        starts, left = simulator.starts(len(keys)), np.full(len(keys), simulator.problem.horizon)
        totals = returns(simulator, act, starts, left, keys, deadline)
        return np.where(np.abs(totals) < 1e100, totals, -1e100).reshape(-1, rounds)
