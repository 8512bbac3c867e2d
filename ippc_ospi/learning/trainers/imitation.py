"""DAgger with a cost-sensitive loss: a network imitates any other policy of an instance.

A rival of the expert's action counts for as much as the expert's values say that it would lose. So
the student does not learn how the expert happens to break ties, which would mislead it elsewhere.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.candidates import atom_table, candidate_logits, sample_candidates
from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.learning.regression import Optimiser, ValueFitting, annealing
from ippc_ospi.learning.teachers.lookahead import LookaheadTeacher
from ippc_ospi.learning.trainers import Replicable
from ippc_ospi.policies import Policy
from ippc_ospi.policies.models import ScoringPolicy, ValueModel
from ippc_ospi.policies.rollouts import following, play
from ippc_ospi.policies.trained import StoredValue, TrainedPolicy
from ippc_ospi.simulator import Proposals
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.noise import random_keys


@dataclass(frozen=True)
class Hyperparameters:
    """Who plays the rounds that are collected, and how the loss is weighted."""

    states: int = 768  # in an update; a third of them fit the values too
    collected: int = 6000  # states, in one batch of rounds
    restart_share: float = 0.5  # of rounds begin from a restart state
    expert_share: tuple[float, float] = (0.7, 0.2)  # of batches, at first and at last
    still_share: float = 0.2  # of the steps that change nothing are kept
    # Large weights go wrong on instances that were not seen. With twice as much, experts that
    # disagree can leave a network with nothing.
    weight_decay: float = 0.25
    rivals: int = 8
    width: int = 2  # of the lookahead that tells a rival's cost
    amount_gain: float = 20.0  # the loss of a unit error in a numeric score


class Visits(NamedTuple):
    """States that rounds passed through, each with the return that followed it."""

    states: np.ndarray  # (state rows, n)
    steps_to_go: np.ndarray
    returns: np.ndarray

    def at(self, chosen: np.ndarray) -> "Visits":
        return Visits(columns(self.states, chosen), self.steps_to_go[chosen], self.returns[chosen])


class Imitation(Replicable):
    """Trains a policy network and its values to follow an expert."""

    hyper = Hyperparameters()

    def __init__(
        self, context: TrainingContext, policy: ScoringPolicy, value: ValueModel, expert: Policy,
        expert_value: StoredValue | None = None,
    ) -> None:  # fmt: skip
        """With numeric actions, the policy must be relational, which has a gate for each."""
        self.context, self.policy, self.value, self._expert = context, policy, value, expert
        simulator, rng = context.simulator, context.rng
        self._optimiser = Optimiser(policy, rng, self.hyper.weight_decay)
        self._fitting = ValueFitting(value, rng)
        self._lookahead = expert_value and LookaheadTeacher(
            simulator, expert, expert_value, self.hyper.width
        )
        self._waiting: list[Visits] = []

    def update(self, progress: float, deadline: Deadline) -> None:
        self._waiting = self._waiting or self._collect(progress, deadline)
        visits, rate_factor = self._waiting.pop(), annealing(progress)
        features = self.policy.encoder(visits.states, visits.steps_to_go).T
        some = slice(self.hyper.states // 3)
        self._fitting.learn(features[some], visits.returns[some], rate_factor)
        self._imitate(visits, features, 2 * rate_factor)

    def snapshot(self) -> TrainedPolicy:
        return TrainedPolicy(self.policy.snapshot(), self.value.snapshot())

    @property
    def losses(self) -> tuple[float, float]:
        return self._optimiser.loss, self._fitting.optimiser.loss

    def export(self) -> list[np.ndarray]:
        return [self.policy.weights(), *self._fitting.export()]

    def load(self, export: Sequence[np.ndarray]) -> None:
        self.policy.set_weights(export[0])
        self._fitting.load(*export[1:])

    def _collect(self, progress: float, deadline: Deadline) -> list[Visits]:
        """For several updates. An expert that is a plan knows only its own rounds."""
        hyper, rng, is_plan = self.hyper, self.context.rng, not self._expert.can_take_over
        is_expert = is_plan or rng.random() < np.interp(progress, (0, 1), hyper.expert_share)
        player = self._expert if is_expert else self.policy
        visits = self._play(player, 0 if is_plan else hyper.restart_share, deadline)
        order = rng.permutation(len(visits.returns))
        return [*map(visits.at, np.array_split(order, max(len(order) // hyper.states, 1)))]

    def _play(self, player: Policy, restart_share: float, deadline: Deadline) -> Visits:
        context, simulator, rng = self.context, self.context.simulator, self.context.rng
        horizon, restarts = simulator.problem.horizon, context.restart_states
        rounds = min(self.hyper.collected // horizon + 4, context.parallel_rounds)
        elsewhere = rng.random(rounds) < restart_share
        starts = columns(restarts, rng.integers(restarts.shape[1], size=rounds) * elsewhere)
        lengths = np.where(elsewhere, rng.integers(horizon // 2, horizon, rounds) + 1, horizon)
        keys, totals, parts = random_keys(rng, rounds), np.zeros(rounds), []
        steps = list(play(simulator, following(player), starts, lengths, keys, deadline))
        for t, (playing, states, _, outcome, _) in reversed(list(enumerate(steps))):
            totals[playing] = outcome.rewards + simulator.problem.discount * totals[playing]
            is_kept = (outcome.states != states).any(axis=0) | (t == 0)
            is_kept |= rng.random(len(playing)) < self.hyper.still_share
            own = Visits(states, lengths[playing] - t, totals[playing])
            parts.append(own.at(np.flatnonzero(is_kept)))
        return Visits(*map(np.hstack, zip(*parts, strict=True)))

    def _imitate(self, visits: Visits, features: np.ndarray, rate_factor: float) -> None:
        shown = self._expert.propose(visits.states, visits.steps_to_go, 1)
        states, steps_to_go, _ = visits.at(shown.owners)
        usable = np.isfinite(states).all(axis=0)
        if self._expert.is_optimal:  # a table only guesses at the states that it lacks
            usable &= self._expert.is_optimal_in(states, steps_to_go)
        if not usable.any():
            return
        space, coding = self.policy.space, self.policy.space.coding
        inputs, first = torch.from_numpy(features[shown.owners]), len(coding.atoms)
        atoms, log_costs = map(torch.from_numpy, self._candidates(states, steps_to_go, shown))
        amounts = torch.from_numpy(space.scores_of(states, shown.actions)[first:].T)
        defaults = space.scores_of(states, coding.noop(len(steps_to_go)))[first:].T
        rests = (amounts == torch.from_numpy(defaults)).float()

        def loss(rows: torch.Tensor) -> torch.Tensor:
            outputs = self.policy.network(inputs[rows].T).T
            logits = candidate_logits(outputs, atoms[rows])
            total = ((logits + log_costs[rows]).logsumexp(1) - logits[:, 0]).sum()
            if amounts.shape[1]:
                own, gates = outputs[:, first:].chunk(2, dim=1)
                errors = functional.smooth_l1_loss(own, amounts[rows], reduction="none", beta=0.05)
                total += self.hyper.amount_gain * (errors * (1 - rests[rows])).sum()
                total += (functional.softplus(gates) - rests[rows] * gates).sum()
            return total / len(rows)

        self._optimiser.run(np.flatnonzero(usable), loss, rate_factor)
        self.policy.refresh()

    def _candidates(
        self, states: np.ndarray, steps_to_go: np.ndarray, shown: Proposals
    ) -> tuple[np.ndarray, np.ndarray]:
        """The atoms of each, and the logarithm of its weight. The first is the expert's action."""
        space, count, rng = self.policy.space, len(steps_to_go), self.context.rng
        most = self.hyper.rivals if space.coding.atoms else 0
        actions, owners, places = shown.actions, np.arange(count), np.zeros(count, int)
        if most:
            found = sample_candidates(
                space, states, self.policy.scores(states, steps_to_go), most, rng
            )
            actions, owners = np.hstack([actions, found.actions]), np.append(owners, found.owners)
            places = np.append(places, found.ranks + 1)
        own_atoms = atom_table(space.coding, actions)
        costs = (own_atoms != own_atoms[owners]).any(axis=1) * 1.0
        if self._lookahead and costs.any():
            every, keys = Proposals(actions, owners, places), random_keys(rng, count)
            values = self._lookahead.action_values(states, steps_to_go, keys, every)
            gaps = np.nan_to_num(values[owners] - values, posinf=0, neginf=0).clip(min=0) * costs
            costs = (gaps / np.median(gaps[gaps > 0])).clip(max=4) if gaps.any() else gaps
        costs[:count] = 1
        atoms = np.full((count, most + 1, own_atoms.shape[1]), -1)
        weights = np.zeros((count, most + 1), np.float32)
        atoms[owners, places], weights[owners, places] = own_atoms, costs
        return atoms, np.log(weights, out=np.full_like(weights, -np.inf), where=weights > 0)


class GroundImitation(Imitation):
    """For a student that will play no other instance, of an expert that is slow to call."""

    hyper = Hyperparameters(restart_share=0.1, expert_share=(0.3, 0), weight_decay=0)
