"""An actor and a critic for each component, on the fluents and the reward terms that are its own.

It is for problems with numbers in them, and for many actions that have little in common.
"""

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.actor import Actor
from ippc_ospi.learning.block_regression import Standardisation
from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.learning.critic import Critic
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.teachers.coordinate_lookahead import CoordinateLookahead, Lesson
from ippc_ospi.learning.trainers import Trainer
from ippc_ospi.policies.factored import Decoder, FactoredPolicy, Options
from ippc_ospi.policies.networks.blocks import Blocks
from ippc_ospi.policies.networks.expressions import Expressions
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.actions.guards import SumLimits
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.credit import Credit
from ippc_ospi.simulator.noise import random_keys


@dataclass(frozen=True)
class Hyperparameters:
    """A pair moves geometrically from its first value to its second as training goes on."""

    rounds: int = 256  # side by side; half as many with many components
    steps: int = 8  # of each round, in a batch
    width: int = 64  # of both hidden layers; likewise
    many: int = 4  # components
    most_joined: int = 16  # numbers
    trace_decay: float = 0.9  # λ
    # One less the critic's discount. At first it must soon forget what a poor policy led to.
    forgetting: tuple[float, float] = (0.15, 0.015)
    flips: tuple[float, float] = (0.1, 0.02)  # the chance that a component tries the other choice
    noise: tuple[float, float] = (0.3, 0.02)  # on an amount that is played, in its units
    differences: tuple[float, float] = (0.3, 0.02)  # over which a slope is taken, likewise
    # The least of each for a whole number, which must often round to another.
    whole_noise: float = 0.4
    whole_differences: tuple[float, float] = (0.6, 0.4)
    restart_share: float = 0.3  # of rounds begin from a restart state, at first
    restart_when_still: float = 0.3  # the chance, after a step that changed nothing
    amount_steps: tuple[float, float] = (0.07, 0.015)  # in units, along a slope of the usual size
    critic_rate: float = 2.0
    actor_rate: float = 0.8
    critic_passes: int = 2
    warm_up: int = 6  # updates that fit only the critic
    forgetting_updates: float = 40  # after which the first of those has halved, if that is sooner


class _Visits(NamedTuple):
    """The last axis of each is the batch."""

    inputs: np.ndarray
    steps_to_go: np.ndarray
    done: np.ndarray  # (options, batch) as `Actor.improve` takes them
    overshoots: np.ndarray


class FactoredActorCritic(Trainer):
    """Trains the networks of all components together, on the same rounds."""

    hyper = Hyperparameters()

    @staticmethod
    def applies(simulator: Simulator, settings: LearningSettings) -> bool:
        return settings.network == "auto"

    @classmethod
    def variants(cls, context: TrainingContext) -> list[Trainer]:
        """Where the rules test a sum of actions, one keeps within it and one is free. Numbers that
        share a budget are one component if they are few, since each alone would want more."""
        simulator, credit = context.simulator, context.components
        if credit is None:
            return []
        coding = simulator.coding
        are_numbers = not coding.layout.value_counts[coding.layout_rows].any()
        if credit.has_budgets and are_numbers and len(coding.layout_rows) <= cls.hyper.most_joined:
            credit = Credit(simulator.ground, is_joined=True)
        options = Options.of(simulator, credit)
        has_numbers = np.isnan(options.values).any() or not simulator.visible.value_counts.all()
        if not has_numbers and not credit.are_many:
            return []
        guarded = (True, False) if SumLimits(simulator.ground, True).has_guards else (False,)
        return [cls(context, credit, Decoder(simulator, options, own)) for own in guarded]

    def __init__(self, context: TrainingContext, credit: Credit, decoder: Decoder) -> None:
        self.context, self._credit, self._decoder = context, credit, decoder
        simulator, rng, hyper = context.simulator, context.rng, self.hyper
        inputs, reads = Expressions.for_components(simulator, credit.components)
        divisor = 2 if len(reads) >= hyper.many else 1
        hidden, outputs = (hyper.width // divisor,) * 2, 2 * decoder.options.places.max() + 2
        policy = FactoredPolicy(
            inputs, Blocks.new(inputs.size, reads, hidden, outputs, rng), decoder
        )
        start = simulator.initial_state
        constant = simulator.useful_actions.propose(start, context.constant_scores[:, None], 1)
        self.actor = Actor(
            policy, np.hstack([constant.actions, simulator.coding.noop()])[:, :1], rng
        )
        self.critic = Critic(inputs, Blocks.new(inputs.size, reads, hidden, 1, rng), rng)
        self._teacher = CoordinateLookahead(credit, decoder, self.critic, rng)
        self._standardisation = Standardisation([self.actor.regression, self.critic.regression])
        self._states, self._restarts = simulator.starts(rounds := hyper.rounds // divisor), start
        self._steps_to_go = rng.integers(1, simulator.problem.horizon + 1, rounds)
        self._updates = 0

    def update(self, progress: float, deadline: Deadline) -> None:
        hyper, critic, progress = self.hyper, self.critic, min(progress, 1)
        discount = self.context.simulator.problem.discount
        soonest = hyper.forgetting[0] / (1 + self._updates / hyper.forgetting_updates)
        forgetting = min(_annealed(hyper.forgetting, progress), max(soonest, hyper.forgetting[1]))
        critic.discount = min(discount, 1 - forgetting)
        visits, lesson = self._collect(progress, deadline)
        if self._updates % 4 == 0:
            self._standardisation.follow(visits.inputs)
            self._choose_restarts(lesson.rewards.sum(axis=0))
        rate = min(1.0, 1.52 - 1.5 * progress)
        critic.learn(
            visits.inputs, visits.steps_to_go, lesson.values, lesson.rewards,
            rate * hyper.critic_rate, hyper.critic_passes,
        )  # fmt: skip
        self._updates += 1
        if self._updates > hyper.warm_up:
            rate, step = rate * hyper.actor_rate, _annealed(hyper.amount_steps, progress)
            self.actor.improve(visits.inputs, lesson, visits.done, visits.overshoots, rate, step)

    def snapshot(self) -> TrainedPolicy:
        """The critic's discount is not the problem's, so it gives no leaf values."""
        policy = self.actor.policy
        return TrainedPolicy(
            FactoredPolicy(policy.inputs, copy.deepcopy(policy.network), self._decoder), None
        )

    @property
    def losses(self) -> tuple[float, float]:
        return self.actor.regression.loss, self.critic.regression.loss

    def _collect(self, progress: float, deadline: Deadline) -> tuple[_Visits, Lesson]:
        """Carry every round on for some steps. The lesson's values are λ-returns."""
        visits, lessons, expected = list[_Visits](), list[Lesson](), []
        while len(visits) < self.hyper.steps and not (visits and deadline.has_passed()):
            visit, lesson = self._step(progress)
            visits.append(visit)
            lessons.append(lesson)
            ahead = self.critic(self._states, self._steps_to_go)
            expected.append(np.where(self._steps_to_go > 0, ahead, np.nan))
            self._restart(np.flatnonzero(self._steps_to_go == 0), progress)
        weight = self.critic.discount * self.hyper.trace_decay
        for t in reversed(range(len(lessons) - 1)):
            errors = lessons[t + 1].values - expected[t]
            lessons[t].values[:] += weight * np.where(np.isfinite(errors), errors, 0)
        return _Visits(*_joined(visits)), Lesson(*_joined(lessons))

    def _step(self, progress: float) -> tuple[_Visits, Lesson]:
        states, left, rng, hyper = self._states, self._steps_to_go, self.context.rng, self.hyper
        decoder, actor, keys = self._decoder, self.actor, random_keys(rng, len(left))
        gates, asked = actor.policy.outputs(inputs := actor.policy.inputs(states, left))
        amounts = decoder.within_reach(states, actor.trusted(asked))
        own, has_action = self._actions(states, gates, amounts)
        widths = np.fmax(
            _annealed(hyper.differences, progress) * actor.units,
            _annealed(hyper.whole_differences, progress) * actor.is_whole,
        )
        widths = widths * rng.uniform(0.2, 1.8, gates.shape)
        lesson = self._teacher(states, left, keys, own, amounts, widths)
        lesson.values[:, ~has_action] = 0

        counts = np.bincount(decoder.options.blocks)[decoder.options.blocks, None]
        flips = rng.random(gates.shape) < _annealed(hyper.flips, progress) / counts
        noise = np.fmax(
            _annealed(hyper.noise, progress) * actor.units, hyper.whole_noise * actor.is_whole
        )
        taken, goes_on = self._actions(
            states,
            np.where(flips, np.where(gates > 0, -1e9, 1e9), gates),
            amounts + noise * rng.laplace(size=gates.shape),
        )
        step = self.context.simulator.step(states, taken, keys)
        goes_on &= ~step.terminal & np.isfinite(step.states).all(axis=0)
        is_still = (step.states == states).all(axis=0)  # such a round has little more to teach
        goes_on &= rng.random(len(left)) >= hyper.restart_when_still * is_still
        self._states, self._steps_to_go = step.states, (left - 1) * goes_on
        done = own[decoder.rows] - decoder.defaults
        was_cut = (gates > 0) & (np.abs(done) < np.abs(amounts - decoder.defaults) - actor.is_whole)
        overshoots = asked - np.where(was_cut, own[decoder.rows], amounts)
        return _Visits(inputs, left, done, overshoots), lesson

    def _actions(
        self, states: np.ndarray, gates: np.ndarray, amounts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One for each state, and whether it is legal."""
        found, batch = self._decoder.propose(states, gates, amounts, 1), states.shape[1]
        actions = self.context.simulator.coding.noop(batch)
        actions[:, found.owners] = found.actions
        return actions, np.bincount(found.owners, minlength=batch) > 0

    def _choose_restarts(self, rewards: np.ndarray) -> None:
        """Random walks also find states far worse than any that the policy meets. Those would only
        upset its scales."""
        simulator, rng = self.context.simulator, self.context.rng
        states = self.context.some_restart_states()
        left = np.full(states.shape[1], simulator.problem.horizon)
        moves = self.actor.policy.propose(states, left, 1)
        states, keys = columns(states, moves.owners), random_keys(rng, len(moves.owners))
        found = self._credit.step(states, moves.actions, keys).rewards.sum(axis=0)
        self._restarts = np.hstack(
            [simulator.initial_state, states[:, found >= np.quantile(rewards, 0.1)]]
        )

    def _restart(self, rounds: np.ndarray, progress: float) -> None:
        rng, horizon = self.context.rng, self.context.simulator.problem.horizon
        elsewhere = rng.random(len(rounds)) < self.hyper.restart_share * (1 - progress / 0.6)
        starts = rng.integers(self._restarts.shape[1], size=len(rounds)) * elsewhere
        self._states[:, rounds] = self._restarts[:, starts]
        self._steps_to_go[rounds] = horizon - elsewhere * rng.integers(horizon, size=len(rounds))


def _annealed(pair: tuple[float, float], progress: float) -> float:
    return pair[0] * (pair[1] / pair[0]) ** progress


def _joined(parts: list[_Visits] | list[Lesson]) -> list[np.ndarray]:
    return [np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)]
