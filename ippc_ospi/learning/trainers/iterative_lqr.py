"""Iterative LQR (Li and Todorov 2004), from many starts, for each component on its own.

A plan's later steps are lost as soon as an earlier one changes, unless feedback brings the state
back to them. The policy keeps that feedback. In a random problem it plans for the certainty
equivalent, which is optimal where the dynamics are linear and the cost is quadratic.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers import Trainer
from ippc_ospi.learning.trainers.plans.beam_search import beam_search
from ippc_ospi.learning.trainers.plans.linearisation import Linearisation
from ippc_ospi.learning.trainers.plans.riccati import Quadratic, backward_pass
from ippc_ospi.policies.feedback import Actuator, FeedbackPlan, FeedbackPolicy
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.analysis.certainty import certainty_equivalent
from ippc_ospi.simulator.credit import Credit


@dataclass(frozen=True)
class Hyperparameters:
    """The number of plans, their line search, and when they are replaced."""

    most_plans: int = 4  # of each component, side by side
    most_numbers: int = 4_000_000  # in the finite differences of all plans; one may have twice that
    step_sizes: tuple[float, ...] = (1, 0.5, 0.2, 0.05)
    damping: tuple[float, float] = (0.3, 5)  # its factor after a long step, and after none
    patience: int = 12  # iterations between two searches for new plans
    beam_steps: int = 300_000  # of all components, in a search for a new plan


class IterativeLQR(Trainer):
    """Its arrays begin (steps, plans, components)."""

    hyper = Hyperparameters()

    @staticmethod
    def applies(simulator: Simulator, settings: LearningSettings) -> bool:
        are_real = not simulator.coding.atoms and not simulator.coding.is_integer.any()
        return settings.network == "auto" and are_real and simulator.gradients is not None

    @classmethod
    def variants(cls, context: TrainingContext) -> list[Trainer]:
        simulator, problem = context.simulator, context.simulator.problem
        credit = Credit(certainty_equivalent(simulator.ground))
        if not credit.components or problem.max_concurrent_actions < simulator.coding.score_count:
            return []
        model = Linearisation(simulator, credit)
        numbers = (
            problem.horizon * model.columns * (problem.states.size + simulator.coding.score_count)
        )
        plans = min(round(cls.hyper.most_numbers / numbers), cls.hyper.most_plans)
        return [cls(context, credit, model, plans)] if plans and model.state_rows.size else []

    def __init__(
        self, context: TrainingContext, credit: Credit, model: Linearisation, plans: int
    ) -> None:
        self.context, self._credit, self._model = context, credit, model
        simulator, horizon = context.simulator, context.simulator.problem.horizon
        self._actuator = actuator = Actuator(simulator, model.action_rows)
        lower, upper = (self._by_component(b)[0] for b in actuator.ranges(simulator.initial_state))
        self._rests = simulator.coding.layout.defaults[model.action_rows].clip(lower, upper)
        spans = np.fmax(upper - self._rests, self._rests - lower)
        self._spans = np.where(np.isfinite(spans) & (spans > 0), spans, 1)
        shape = horizon, plans, len(credit.components)
        self._states = np.zeros((*shape, model.state_rows.shape[1]))
        self._actions = np.broadcast_to(self._rests, (*shape, model.action_rows.shape[1])).copy()
        self._gains = np.zeros((*self._actions.shape, self._states.shape[-1]))
        arrays = (array[:, 0].copy() for array in (self._states, self._actions, self._gains))
        self._best = FeedbackPlan(model.state_rows, model.action_rows, *arrays)
        self._records = np.full(shape[2], -np.inf)
        # (plans, components)
        self._damping, self._earlier = np.ones(shape[1:]), np.full(shape[1:], -np.inf)
        self._iterations = 0

    def update(self, progress: float, deadline: Deadline) -> None:
        hyper, problem = self.hyper, self.context.simulator.problem
        if not self._iterations:
            self._renew(np.full(len(self._records), len(self._damping) - 1), 1.0, deadline)
        states, actions, rewards, totals = self._play(self._actions, self._gains, deadline)
        self._states, self._actions = self._own(states, actions)
        flat = [np.hstack([*batch]) for batch in (states, actions)]
        shape = self._states.shape[:3]
        model = Quadratic(*(a.reshape(*shape, *a.shape[2:]) for a in self._model(*flat)))
        for array in model:
            array[np.isnan(rewards)] = 0  # the round has ended
        lower, upper = (
            self._by_component(b).reshape(self._actions.shape)
            for b in self._actuator.ranges(flat[0])
        )
        size = np.abs(np.nan_to_num(rewards)).mean(axis=0) + 1e-9
        damping = (self._damping * size)[..., None] / self._spans**2
        room = lower - self._actions, upper - self._actions
        changes, self._gains = backward_pass(model, room, damping, problem.discount)
        self._keep_records(totals)

        sizes = np.array([*hyper.step_sizes, 0])
        tried = np.concatenate([self._actions + size * changes for size in sizes], axis=1)
        states, actions, _, found = self._play(tried, self._gains, deadline)
        found = found.reshape(len(sizes), *shape[1:])
        best = (found >= found.max(axis=0) - 1e-9 * np.abs(totals)).argmax(axis=0)  # the longest
        chosen = (slice(None), best * shape[1] + np.arange(shape[1])[:, None], np.arange(shape[2]))
        self._states, self._actions = (array[chosen] for array in self._own(states, actions))
        factors = np.where(
            sizes[best] >= 0.5, hyper.damping[0], np.where(sizes[best], 1.5, hyper.damping[1])
        )
        self._damping = (self._damping * factors).clip(1e-9, 1e9)
        self._iterations += 1
        if self._iterations % hyper.patience == 0:
            self._replace_laggards(totals, deadline)

    def snapshot(self) -> TrainedPolicy:
        plan = FeedbackPlan(*(array.copy() for array in vars(self._best).values()))
        return TrainedPolicy(FeedbackPolicy(self.context.simulator, plan, self._actuator), None)

    def _play(
        self, planned: np.ndarray, gains: np.ndarray, deadline: Deadline
    ) -> Sequence[np.ndarray]:
        """Whole batches of states and of actions, by step; the rewards, which are NaN after the
        end; and their totals. `planned` may have several copies of the plans."""
        simulator, rows, count = self.context.simulator, self._model.state_rows, planned.shape[1]
        state, goes_on, keys = (
            simulator.starts(count),
            np.ones(count, bool),
            np.zeros(count, np.uint32),
        )
        states, actions, rewards = [], [], []
        for nominal, action, gain in zip(self._states, planned, gains, strict=True):
            deadline.enforce()
            distances = state.T[:, rows].reshape(-1, *nominal.shape) - nominal
            corrections = gain @ (distances * (rows >= 0))[..., None]
            states.append(state)
            actions.append(self._actuator(state, action + corrections.reshape(action.shape)))
            state, reward, ends = self._credit.step(state, actions[-1], keys)
            rewards.append(np.where(goes_on, np.fmax(reward, -1e100), np.nan).T)
            goes_on = goes_on & ~ends
        weights = simulator.problem.discount ** np.arange(len(rewards))[:, None, None]
        return *map(np.array, (states, actions, rewards)), np.nansum(weights * rewards, axis=0)

    def _own(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each component's part of some batches."""
        own = self._by_component(np.hstack([*actions[:, self._actuator.rows]]))
        return states.mT[..., self._model.state_rows], own.reshape(len(states), -1, *own.shape[1:])

    def _by_component(self, values: np.ndarray) -> np.ndarray:
        """(batch, components, action fluents) from a row for each."""
        result = np.zeros((values.shape[1], *self._actuator.is_real.shape))
        result[:, self._actuator.is_real] = values.T
        return result

    def _keep_records(self, totals: np.ndarray) -> None:
        """Of two that tie, the one whose gains are less damped."""
        merits = totals - 1e-9 * np.abs(totals) * np.log(self._damping)
        components = np.flatnonzero(merits.max(axis=0) >= self._records)
        plans, best = merits.argmax(axis=0)[components], self._best
        self._records[components] = merits[plans, components]
        pairs = (
            (best.states, self._states),
            (best.actions, self._actions),
            (best.gains, self._gains),
        )
        for kept, own in pairs:
            kept[:, components] = own[:, plans, components]

    def _replace_laggards(self, totals: np.ndarray, deadline: Deadline) -> None:
        """In each component, the plan that would take longest to reach the record."""
        pace = (totals - self._earlier + 1e-9) / (self._records - totals).clip(min=1e-9)
        self._earlier = totals
        self._renew(pace.argmin(axis=0), 10 ** self.context.rng.uniform(-1.5, 0.5), deadline)

    def _renew(self, plans: np.ndarray, reach: float, deadline: Deadline) -> None:
        """One plan of each component, from a beam search over that share of the actions' range."""
        context, which = self.context, (plans, np.arange(len(plans)))
        width = max(self.hyper.beam_steps // (len(self._actions) * len(plans)), 2)
        rests, spans = self._rests, min(reach, 1) * self._spans
        self._actions[:, *which] = beam_search(
            context.simulator,
            self._credit,
            self._actuator,
            rests,
            spans,
            width,
            context.rng,
            deadline,
        )
        self._gains[:, *which], self._damping[which], self._earlier[which] = 0, 1, -np.inf
