"""Approximate policy iteration on post-decision states, with values fitted to differences.

A decision needs the difference in value between nearby states, which is a small part of either.
So the network is fitted to the differences of twins' returns, and only lightly to the returns.
The policy is the argmax. An actor imitates it, to give the argmax its start.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch.nn import functional

from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.learning.departures import Exploration
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.spline_fitting import SplineFitting, time_knots
from ippc_ospi.learning.trainers import Replicable, Trainer, Trial
from ippc_ospi.learning.trainers.initialisation import seeded
from ippc_ospi.learning.twins import Experience, Lessons, Twins
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.policies.values.greedy import Care, Decisions, Fit, GreedyPolicy, GreedyValue
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.compiler.grounding import range_of_fluent

_CARE = Care(1 / 16, passes=2, period=4)  # coarser than in play
_GROWING_UPDATES = 200  # after these, no round is cut


@dataclass(frozen=True)
class Hyperparameters:
    """A pair moves from its first value to its second as training goes on."""

    most_inputs: int = 400
    pairs: int = 128
    steps: int = 10  # of each, in an update
    # A longer round is played fewer times, and each time must carry the values further back. So
    # the steps grow in proportion to it, and the traces with its square.
    usual_horizon: int = 90
    # A blank policy must neither drift far nor be held to its late consequences. So rounds are
    # cut and discounted at first, on a scale of so many steps, which grows with each update.
    first_steps: int = 4
    growth: float = 1.1
    trace: tuple[float, float] = (2.0, 1.4)  # 1 / (1 - λ); once values settle, noise is the error
    parting: float = 0.2
    straying: tuple[float, float] = (0.4, 0.1)
    randomness: tuple[float, float] = (0.2, 0.02)
    spread: tuple[float, float] = (1.0, 0.5)
    first_reach: float = 16.0  # of an action from its default
    segments: int = 8  # of each input's spline
    actor_segments: int = 3
    batch: int = 256  # pairs
    epochs: float = 3
    rate: float = 0.008
    averaging: tuple[float, float] = (0.15, 0.04)  # of the weights, in a step
    near: float = 0.5  # twins further apart count ever less; in standard deviations of the inputs
    level_weight: float = 0.01  # of the returns in the loss, beside their differences
    outlier: float = 10.0  # in units; beyond it an error counts linearly
    actor_share: float = 0.3  # of the states


class DifferentialTraining(Replicable):
    """Fits values to the differences between paired rounds of their greedy policy."""

    hyper = Hyperparameters()

    @staticmethod
    def applies(simulator: Simulator, settings: LearningSettings) -> bool:
        """Where some fluent is a number."""
        is_suited = simulator.ground.dynamics and not simulator.hidden_rows
        return settings.network == "auto" and bool(is_suited) and simulator.dtype != np.uint8

    @classmethod
    def variants(cls, context: TrainingContext) -> Sequence[Trainer]:
        """Where nothing is random, plans do better, unless their scores cannot keep to a sum."""
        simulator = context.simulator
        if simulator.is_deterministic and not simulator.polytope.has_numeric_sums:
            return []
        if not (decisions := cls.decisions_of(simulator)):
            return []
        trainer, earlier = cls(context, decisions), context.earlier and context.earlier.policy
        if isinstance(earlier, GreedyPolicy) and earlier.decisions.outputs == decisions.outputs:
            trainer._resume(earlier.fit)
        return [trainer]

    @classmethod
    def decisions_of(cls, simulator: Simulator) -> Decisions | None:
        """None if the networks would have too many inputs."""
        most = cls.hyper.most_inputs
        if max(simulator.problem.states.size, len(simulator.coding.layout_rows)) > most:
            return None
        decisions = Decisions(simulator)
        return decisions if len(decisions.nodes) <= most else None

    def __init__(self, context: TrainingContext, decisions: Decisions) -> None:
        self.context, self._decisions, hyper = context, decisions, self.hyper
        simulator, layout = context.simulator, context.simulator.problem.states
        size, horizon = len(simulator.coding.layout_rows), simulator.problem.horizon
        times = time_knots(horizon, decisions.cut.is_stationary)
        after = [simulator.ground.graph[node].range for node in decisions.nodes]
        before = [range_of_fluent(layout.fluent_at(row)) for row in range(layout.size)]
        with seeded(context.rng):
            self._values = SplineFitting(after, times, 1, hyper.segments, context.rng)
            self._actor = SplineFitting(before, times, 2 * size, hyper.actor_segments, context.rng)
        region = simulator.polytope.regions(simulator.initial_state)
        widths = (region.upper - region.lower)[0]
        self._least_reaches = np.where(widths > 0, widths, np.inf).clip(max=hyper.first_reach)
        self._steps = self._least_reaches / 4
        self._least_reaches[decisions.objective.is_enum] = np.inf
        self._reaches = self._least_reaches.copy()
        rises = np.where(region.upper[0] > decisions.objective.defaults, 1, -1)
        self._actor.set_outputs(np.append(np.ones(size), 2 * rises))  # all leave their defaults
        self._stride = max(horizon / hyper.usual_horizon, 1)
        # Its policy is no better than myopic until the values reach the horizon.
        self.trial = Trial(updates=max(120 / self._stride, 50), most_share=0.45)
        self._twins = Twins(simulator, round(hyper.pairs / self._stride ** (2 / 3)), context.rng)
        self._unit, self._levels, self._updates = 1.0, np.zeros(horizon + 1), 0

    def _resume(self, fit: Fit) -> None:
        has_sizes = self._values.fits(fit.values) and self._actor.fits(fit.actor)
        if has_sizes and len(fit.levels) == len(self._levels):
            self._values.resume(fit.values)
            self._actor.resume(fit.actor)
            self._unit, self._levels = fit.unit, fit.levels.copy()
            self._steps, self._reaches = fit.steps, fit.reaches
            self._updates = _GROWING_UPDATES

    def update(self, progress: float, deadline: Deadline) -> None:
        hyper, problem, progress = self.hyper, self.context.simulator.problem, min(progress, 1)

        def now(pair: tuple[float, float]) -> float:
            return float(np.interp(progress, (0, 1), pair))

        growths = min(self._stride * self._updates, _GROWING_UPDATES)
        span, steps = hyper.first_steps * hyper.growth**growths, round(self._stride * hyper.steps)
        policy = GreedyPolicy(self._decisions, self._fit(), _CARE)
        exploration = Exploration(
            hyper.parting / self._stride**1.5,
            *map(now, (hyper.straying, hyper.randomness, hyper.spread)),
        )
        experience, lessons = self._twins.play(policy, steps, 2 * span, exploration, deadline)
        rate, self._updates = hyper.rate * (1.02 - progress), self._updates + 1
        values = np.zeros(experience.is_alive.shape)
        values[experience.is_alive] = policy.values(experience.inputs[experience.is_alive])
        decay = 1 - 1 / (self._stride**2 * now(hyper.trace))
        targets = experience.returns(values, problem.discount * (1 - 1 / span), decay)
        self._fit_values(experience, values[:, 0], *targets, rate, now(hyper.averaging))
        self._fit_actor(lessons, rate)

    @property
    def greedy(self) -> GreedyPolicy:
        return GreedyPolicy(self._decisions, self._fit())

    def snapshot(self) -> TrainedPolicy:
        return TrainedPolicy(policy := self.greedy, GreedyValue(policy))

    @property
    def losses(self) -> tuple[float, float]:
        return self._actor.loss, self._values.loss

    def export(self) -> list[np.ndarray]:
        own = [
            np.array([self._unit, self._updates]),
            self._levels.copy(),
            self._steps,
            self._reaches,
        ]
        return [*own, *self._values.export(), *self._actor.export()]

    def load(self, export: Sequence[np.ndarray]) -> None:
        (self._unit, updates), levels, self._steps, self._reaches, *networks = export
        self._updates, self._levels = round(updates), levels.copy()
        self._values.load(*networks[:3])
        self._actor.load(*networks[3:])

    def merge(self, exports: Sequence[Sequence[np.ndarray]], updates: Sequence[int]) -> None:
        """Weights can be averaged only on the same knots, and in the same units."""
        self.load(exports[0])
        aligned, first = [exports[0]], self._fit()
        for export in exports[1:]:
            self.load(export)
            self._set_unit(first.unit)
            self._set_steps(first.steps)
            self._values.move_knots(first.values.knots)
            self._actor.move_knots(first.actor.knots)
            aligned.append(self.export())
        super().merge(aligned, updates)
        self._reaches = np.ceil(self._reaches - 1e-9)

    def _set_unit(self, unit: float) -> None:
        self._values.scale_outputs(np.array([self._unit / unit]))
        self._unit = unit

    def _set_steps(self, steps: np.ndarray) -> None:
        self._actor.scale_outputs(np.append(np.ones(len(steps)), self._steps / steps))
        self._steps = steps

    def _fit(self) -> Fit:
        values, actor = self._values.tables(), self._actor.tables()
        return Fit(values, self._unit, self._levels.copy(), actor, self._steps, self._reaches)

    def _fit_values(
        self, twins: Experience, values: np.ndarray, returns: np.ndarray, gaps: np.ndarray,
        rate: float, averaging: float,
    ) -> None:  # fmt: skip
        """`values` and `returns` are the first twin's."""
        hyper, fitting = self.hyper, self._values
        times = twins.inputs[:, 0, :, -1].astype(int)
        is_open = twins.is_alive[:, 0] & self._decisions.has_future(times)
        differ = twins.is_alive[:, 1] & (twins.inputs[:, 0] != twins.inputs[:, 1]).any(axis=2)
        if not is_open.any():
            return
        fitting.follow(twins.inputs[twins.is_alive], self._updates)
        if (usable := is_open & differ).any():
            paid = np.subtract(*twins.known_rewards.swapaxes(0, 1))
            self._follow_differences(np.abs(gaps[usable]), np.abs(paid[usable]))
        self._follow_levels(times[is_open], (returns - values)[is_open])
        one, other = twins.inputs[:, 0][is_open], twins.inputs[:, 1][is_open]
        spreads = twins.inputs[twins.is_alive].std(axis=0) + 1e-12
        distances = np.linalg.norm((one - other) / spreads, axis=1)
        weights = differ[is_open] / (1 + distances / hyper.near) ** 2
        weights /= weights[differ[is_open]].mean() if usable.any() else 1
        wanted = np.array([gaps, returns - self._levels[times]])[:, is_open] / self._unit
        targets = torch.from_numpy(np.column_stack([*wanted, weights])).float()

        def loss(rows: np.ndarray) -> torch.Tensor:
            first, second = fitting(np.vstack([one[rows], other[rows]])).view(2, -1)
            gap, rest, weight = targets[rows].T
            apart = functional.huber_loss(first - second, gap, "none", hyper.outlier)
            level = functional.huber_loss(first, rest, delta=hyper.outlier)
            return (weight * apart).mean() + hyper.level_weight * level

        rows = self.context.rng.integers(len(one), size=int(hyper.epochs * len(one)))
        fitting.run(rows, hyper.batch, loss, rate, averaging)

    def _follow_differences(self, in_return: np.ndarray, in_reward: np.ndarray) -> None:
        """The values' unit is the size of what a decision weighs."""
        spread = np.sqrt(np.mean(in_return.clip(max=np.quantile(in_return, 0.995)) ** 2))
        if (size := float(max(spread, np.quantile(in_reward, 0.9)))) > 0 and self._updates == 1:
            self._unit = size
        elif size > 0:
            self._set_unit(self._unit * (size / self._unit) ** 0.3)

    def _follow_levels(self, times: np.ndarray, errors: np.ndarray) -> None:
        """The level at each time is a table, so that the network need not carry it."""
        counts = np.bincount(times)
        seen = np.flatnonzero(counts)
        shifts = np.bincount(times, errors)[seen] / counts[seen]
        self._levels += np.interp(np.arange(len(self._levels)), seen, shifts)

    def _fit_actor(self, lessons: Lessons, rate: float) -> None:
        hyper, fitting, objective = self.hyper, self._actor, self._decisions.objective
        changes = lessons.actions - objective.defaults
        is_useful = changes.any(axis=1)
        if not is_useful.any():
            return
        inputs, changes = lessons.inputs[is_useful], changes[is_useful]
        fitting.follow(inputs, self._updates)
        self._follow_actions(changes)
        amounts = torch.from_numpy((changes / self._steps).astype(np.float32))
        gates = (amounts != 0).float()

        def loss(rows: np.ndarray) -> torch.Tensor:
            logits, found = fitting(inputs[rows]).chunk(2, dim=1)
            errors = gates[rows] * functional.smooth_l1_loss(found, amounts[rows], reduction="none")
            return errors.mean() + functional.binary_cross_entropy_with_logits(logits, gates[rows])

        count = max(int(hyper.actor_share * len(inputs)), min(len(inputs), 2 * hyper.batch))
        fitting.run(self.context.rng.permutation(len(inputs))[:count], hyper.batch, loss, rate, 1)

    def _follow_actions(self, changes: np.ndarray) -> None:
        """Users write bounds that never bind, so steps and reaches follow the policy instead."""
        sizes, counts = np.abs(changes), np.count_nonzero(changes, axis=0)
        typical = np.where(counts > 0, sizes.sum(axis=0) / np.maximum(counts, 1) / 3, self._steps)
        typical = np.fmax(typical, self._reaches.clip(max=1e9) / 1000)
        steps = self._steps * (typical / self._steps) ** 0.2
        self._set_steps(np.where(self._decisions.objective.is_enum, self._steps, steps))
        reaches = np.fmax(1.5 * np.quantile(sizes, 0.99, axis=0), 0.98 * self._reaches)
        self._reaches = np.ceil(np.fmax(reaches, self._least_reaches))
