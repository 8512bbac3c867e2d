"""On-policy collection (DAgger): the policy plays, and a teacher labels the states it meets."""

from dataclasses import dataclass

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.candidates import atom_table, sample_candidates
from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.learning.novelty_search import restart_chances
from ippc_ospi.learning.teachers import Teacher
from ippc_ospi.policies.models import ScoringPolicy
from ippc_ospi.simulator import noise
from ippc_ospi.simulator.batches import columns


@dataclass(frozen=True)
class Hyperparameters:
    """The size of a batch, and how its rounds explore and restart."""

    steps: int = 12  # of each round, in a batch
    candidates: int = 8  # actions that the teacher values in each state
    trace_decay: float = 0.7  # λ
    epsilon: float = 0.05  # the share of steps that take any candidate, however poorly scored
    # The chance of restarting after a step that changed nothing: by choice, and for lack of it.
    restart_when_still: tuple[float, float] = (0.1, 0.5)
    # From a restart state, on average. Else aimless rounds would far outlast those near a goal.
    restart_steps: int = 8


@dataclass(frozen=True)
class LabelledBatch:
    """One row a state. A candidate is one of the few actions that the teacher judged there."""

    features: np.ndarray  # (states, features)
    value_targets: np.ndarray  # (states,)
    exists: np.ndarray  # (states, candidates)
    action_values: np.ndarray  # (states, candidates)
    atoms: np.ndarray  # (states, candidates, most atoms in one) padded with -1
    perturbations: np.ndarray  # (states, candidates, numeric fluents)
    logits: np.ndarray  # (states, candidates) the policy's own scores at the time
    numeric_scores: np.ndarray  # (states, numeric fluents) likewise

    @classmethod
    def joined(cls, parts: list["LabelledBatch"]) -> "LabelledBatch":
        most = max(part.atoms.shape[2] for part in parts)
        arrays = {name: [vars(part)[name] for part in parts] for name in vars(parts[0])}
        arrays["atoms"] = [
            np.dstack([atoms, np.full((*atoms.shape[:2], most - atoms.shape[2]), -1)])
            for atoms in arrays["atoms"]
        ]
        return cls(**{name: np.concatenate(values) for name, values in arrays.items()})


class DAgger:
    """Keeps many rounds going, and labels their states a batch at a time."""

    hyper = Hyperparameters()

    def __init__(self, context: TrainingContext, policy: ScoringPolicy, teacher: Teacher) -> None:
        self.simulator, self.rng, rounds = context.simulator, context.rng, context.parallel_rounds
        self.policy, self.teacher = policy, teacher
        known = teacher.known_horizons(context.restart_states)
        self._restarts, self._horizons = context.restart_states[:, known > 0], known[known > 0]
        self._chances = restart_chances(self.simulator, self._restarts)
        self._states, self._is_elsewhere = self.simulator.starts(rounds), np.zeros(rounds, bool)
        self._steps_to_go = self.rng.integers(1, self.simulator.problem.horizon + 1, rounds)

    def collect(self, restart_share: float, deadline: Deadline) -> LabelledBatch:
        """Carry every round on for some steps, restarting those that end."""
        parts, next_values, goes_on = list[LabelledBatch](), [], []
        while len(parts) < self.hyper.steps and not (parts and deadline.has_passed()):
            parts.append(self._step())
            next_values.append(self.teacher.state_values(self._states, self._steps_to_go))
            goes_on.append(self._steps_to_go > 0)
            self._restart(np.flatnonzero(~goes_on[-1]), restart_share)
        # A λ-return: each target also takes a share of the next step's temporal-difference error.
        weight = self.simulator.problem.discount * self.hyper.trace_decay
        for t in reversed(range(len(parts) - 1)):
            errors = parts[t + 1].value_targets - next_values[t]
            parts[t].value_targets[:] += weight * np.where(
                goes_on[t] & ~np.isnan(errors), errors, 0
            )
        return LabelledBatch.joined(parts)

    def _step(self) -> LabelledBatch:
        states, steps_to_go, rng = self._states, self._steps_to_go, self.rng
        rounds, atom_count = np.arange(len(steps_to_go)), len(self.simulator.coding.atoms)
        features = self.policy.encoder(states, steps_to_go)
        scores = self.policy.scores(states, steps_to_go)
        proposals = sample_candidates(self.policy.space, states, scores, self.hyper.candidates, rng)
        keys = noise.random_keys(rng, len(rounds))

        def tabled(values: np.ndarray) -> np.ndarray:
            table = np.zeros((len(rounds), self.hyper.candidates, *values.shape[1:]), values.dtype)
            table[proposals.owners, proposals.ranks] = values
            return table

        exists = tabled(np.ones(len(proposals.owners), bool))
        action_values = tabled(self.teacher.action_values(states, steps_to_go, keys, proposals))
        atoms = tabled(atom_table(self.simulator.coding, proposals.actions) + 1) - 1
        logits = (scores[atoms, rounds[:, None, None]] * (atoms >= 0)).sum(axis=2)
        if (perturbations := proposals.perturbations) is None:
            perturbations = np.zeros((0, len(proposals.owners)), np.float32)
        favourite = np.where(exists, logits, -np.inf).argmax(axis=1)

        explores = rng.random(len(rounds)) < self.hyper.epsilon
        taken = (rng.random(exists.shape) * exists).argmax(axis=1) * explores
        actions = np.hstack([self.simulator.coding.noop(), proposals.actions])
        chosen = tabled(np.arange(1, actions.shape[1]))[rounds, taken]
        # The teacher's first sample has these keys, so its noise cancels in the λ-return.
        step = self.simulator.step(states, columns(actions, chosen), noise.derive(keys, 0, 1))
        is_sound = exists[:, 0] & ~step.terminal & np.isfinite(step.states).all(axis=0)
        # A round that is stuck has little more to teach, and is soon given up.
        is_still = (step.states == states).all(axis=0)
        has_choice = exists[:, 1:].any(axis=1)
        restart_chance = is_still * np.where(has_choice, *self.hyper.restart_when_still)
        restart_chance[self.simulator.are_absorbing(states, rng)] = self.hyper.restart_when_still[1]
        restart_chance = np.fmax(restart_chance, self._is_elsewhere / self.hyper.restart_steps)
        is_sound &= rng.random(len(rounds)) >= restart_chance
        self._states, self._steps_to_go = step.states, (steps_to_go - 1) * is_sound
        return LabelledBatch(
            features.T, action_values[rounds, favourite], exists, action_values, atoms,
            tabled(perturbations.T), logits, scores[atom_count:].T,
        )  # fmt: skip

    def _restart(self, rounds: np.ndarray, restart_share: float) -> None:
        """The same rounds begin elsewhere each time, so the share is one of steps."""
        self._is_elsewhere[rounds] = elsewhere = rounds < restart_share * len(self._steps_to_go)
        starts = self.rng.choice(len(self._chances), len(rounds), p=self._chances) * elsewhere
        self._states[:, rounds] = self._restarts[:, starts]  # the first is the initial state
        longest = self._horizons[starts]
        # More often many steps than few: a goal shows in the values only given time to reach it.
        shares = np.sqrt(1 - self.rng.random(len(rounds)))
        self._steps_to_go[rounds] = np.where(elsewhere, np.ceil(longest * shares), longest)
