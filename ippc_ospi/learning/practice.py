"""The policy plays many rounds side by side, and a teacher labels the states that it meets."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from ippc_ospi.learning.models import NeuralPolicy
from ippc_ospi.learning.teachers import Teacher
from ippc_ospi.simulator import Proposals, Simulator, noise
from ippc_ospi.simulator.batches import columns

_BOREDOM = (0.1, 0.5)  # the chance of giving up after standing still: by choice, and for lack of it
_STRAY_SHARE = 0.05  # of steps take any candidate, however poorly scored


@dataclass(frozen=True)
class Lessons:
    """One row a state. A candidate is one of the few actions that the teacher judged there."""

    features: np.ndarray  # (states, features)
    value_targets: np.ndarray  # (states,)
    exists: np.ndarray  # (states, candidates)
    action_values: np.ndarray  # (states, candidates)
    atoms: np.ndarray  # (states, candidates, most atoms in one) padded with -1
    nudges: np.ndarray  # (states, candidates, numeric fluents)
    logits: np.ndarray  # (states, candidates) the policy's own scores at the time
    numeric_scores: np.ndarray  # (states, numeric fluents) likewise

    @classmethod
    def joined(cls, parts: list["Lessons"]) -> "Lessons":
        most = max(part.atoms.shape[2] for part in parts)
        arrays = {
            field.name: [getattr(part, field.name) for part in parts] for field in fields(cls)
        }
        arrays["atoms"] = [
            np.dstack([atoms, np.full((*atoms.shape[:2], most - atoms.shape[2]), -1)])
            for atoms in arrays["atoms"]
        ]
        return cls(**{name: np.concatenate(values) for name, values in arrays.items()})


class Practice:
    def __init__(
        self,
        simulator: Simulator,
        policy: NeuralPolicy,
        teacher: Teacher,
        landmarks: np.ndarray,
        shape: tuple[int, int],
        rng: np.random.Generator,
    ) -> None:
        """`landmarks` are other states to start from; `shape` is (rounds, candidates)."""
        self.simulator, self.policy, self.teacher, self.rng = simulator, policy, teacher, rng
        rounds, self._candidates = shape
        foresight = teacher.foresight(landmarks)
        self._landmarks, self._foresight = landmarks[:, foresight > 0], foresight[foresight > 0]
        self._states = simulator.starts(rounds)
        self._steps_to_go = rng.integers(1, simulator.problem.horizon + 1, rounds)

    def play(
        self, steps: int, trace_decay: float, landmark_share: float, is_late: Callable[[], bool]
    ) -> Lessons:
        """Carry every round on for some steps, restarting those that end."""
        parts, next_values, goes_on = list[Lessons](), [], []
        while len(parts) < steps and not (parts and is_late()):
            parts.append(self._step())
            next_values.append(self.teacher.state_values(self._states, self._steps_to_go))
            goes_on.append(self._steps_to_go > 0)
            self._restart(np.flatnonzero(~goes_on[-1]), landmark_share)
        # A λ-return: each target also takes a share of the surprise at the next step.
        weight = self.simulator.problem.discount * trace_decay
        for t in reversed(range(len(parts) - 1)):
            parts[t].value_targets[:] += (
                weight * goes_on[t] * (parts[t + 1].value_targets - next_values[t])
            )
        return Lessons.joined(parts)

    def _step(self) -> Lessons:
        states, steps_to_go, rng = self._states, self._steps_to_go, self.rng
        rounds, atom_count = np.arange(len(steps_to_go)), len(self.simulator.coding.atoms)
        features = self.policy.encoder(states, steps_to_go)
        scores = self.policy.scores(states, steps_to_go)
        # Gumbel noise makes the candidates a sample from the softmax of the scores.
        luck = -np.log(rng.standard_exponential((atom_count + 1, len(rounds)), np.float32) + 1e-20)
        noisy = np.vstack([scores[:atom_count] + luck[1:] - luck[0], scores[atom_count:]])
        proposals = self.policy.space.propose(states, noisy, self._candidates)
        keys = noise.random_keys(rng, len(rounds))

        def tabled(values: np.ndarray) -> np.ndarray:
            table = np.zeros((len(rounds), self._candidates, *values.shape[1:]), values.dtype)
            table[proposals.owners, proposals.ranks] = values
            return table

        exists = tabled(np.ones(len(proposals.owners), bool))
        action_values = tabled(self.teacher.action_values(states, steps_to_go, keys, proposals))
        atoms = tabled(self._atoms(proposals) + 1) - 1
        logits = (scores[atoms, rounds[:, None, None]] * (atoms >= 0)).sum(axis=2)
        nudges = (
            np.zeros((0, len(proposals.owners)), np.float32)
            if proposals.nudges is None
            else proposals.nudges
        )
        favourite = np.where(exists, logits, -np.inf).argmax(axis=1)

        strays = rng.random(len(rounds)) < _STRAY_SHARE
        taken = (rng.random(exists.shape) * exists).argmax(axis=1) * strays
        actions = np.hstack([self.simulator.coding.noop(), proposals.actions])
        chosen = tabled(np.arange(1, actions.shape[1]))[rounds, taken]
        # The teacher's first sample has these keys, so its luck cancels in the λ-return.
        step = self.simulator.step(states, columns(actions, chosen), noise.derive(keys, 0, 1))
        is_sound = exists[:, 0] & ~step.terminal & np.isfinite(step.states).all(axis=0)
        # A round that is stuck has little more to teach, and is soon given up.
        is_still = (step.states == states).all(axis=0)
        has_choice = exists[:, 1:].any(axis=1)
        boredom = is_still * np.where(has_choice, _BOREDOM[0], _BOREDOM[1])
        is_sound &= rng.random(len(rounds)) >= boredom
        self._states, self._steps_to_go = step.states, (steps_to_go - 1) * is_sound
        return Lessons(
            features.T, action_values[rounds, favourite], exists, action_values, atoms,
            tabled(nudges.T), logits, scores[atom_count:].T,
        )  # fmt: skip

    def _atoms(self, proposals: Proposals) -> np.ndarray:
        """(proposals, most atoms in one), padded with -1."""
        count = len(proposals.owners)
        flags = self.simulator.coding.atoms_in(proposals.actions)
        atoms, owners = np.divmod(np.flatnonzero(flags), max(count, 1))
        order = np.argsort(owners, kind="stable")
        atoms, owners = atoms[order], owners[order]
        sizes = np.bincount(owners, minlength=count)
        table = np.full((count, sizes.max(initial=0)), -1)
        table[owners, np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners]] = atoms
        return table

    def _restart(self, rounds: np.ndarray, landmark_share: float) -> None:
        elsewhere = self.rng.random(len(rounds)) < landmark_share
        starts = self.rng.integers(len(self._foresight), size=len(rounds)) * elsewhere
        self._states[:, rounds] = self._landmarks[:, starts]  # the first is the initial state
        longest = self._foresight[starts]
        # More often many steps than few: a goal shows in the values only given time to reach it.
        shares = np.sqrt(1 - self.rng.random(len(rounds)))
        self._steps_to_go[rounds] = np.where(elsewhere, np.ceil(longest * shares), longest)
