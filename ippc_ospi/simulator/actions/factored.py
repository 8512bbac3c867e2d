"""Large and continuous spaces: build each joint action from its parts, never listing them.

The best action follows the scores as far as the constraints allow. Its rivals each reverse
one close call between atoms, or perturb the numeric fluents.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ippc_ospi.simulator import noise
from ippc_ospi.simulator.actions.coding import ActionCoding
from ippc_ospi.simulator.actions.constraints import Constraints
from ippc_ospi.simulator.actions.greedy import Sparse, choose_atoms
from ippc_ospi.simulator.actions.numeric import numeric_scores, numeric_values, perturbations
from ippc_ospi.simulator.actions.polytope import Polytope
from ippc_ospi.simulator.actions.space import ActionSpace, Proposals
from ippc_ospi.simulator.batches import columns, distinct, hashes
from ippc_ospi.simulator.compiler.graph import TRUE
from ippc_ospi.simulator.compiler.program import Program

Violations = Callable[[np.ndarray, np.ndarray], np.ndarray]  # states, actions: how many are broken

_MAX_RIVALS = 64
_RESCUE_STEPS = 200


@dataclass(frozen=True)
class _Limits:
    """What a batch of states allows, with the state first as the greedy kernel wants it."""

    states: np.ndarray
    allowed: np.ndarray  # (batch, atoms)
    bounds: np.ndarray  # (batch, constraints)
    lower: np.ndarray  # (numeric fluents, batch)
    upper: np.ndarray


class FactoredActions(ActionSpace):
    """An action space that is too large to list."""

    def __init__(
        self, coding: ActionCoding, constraints: Constraints, violations: Violations, limit: int,
        polytope: Polytope | None = None,
    ) -> None:  # fmt: skip
        """`limit` is max-nondef-actions."""
        self.coding, self._violations, self._limit = coding, violations, limit
        self.polytope = polytope
        self._atoms, self._numerics = len(coding.atoms), len(coding.numeric_rows)
        index = {atom: number for number, atom in enumerate(coding.atoms)}
        entries = [
            (number, index[atom], weight)
            for number, (weights, _) in enumerate(constraints.sums)
            for atom, weight in weights.items()
            if atom in index
        ]
        table = np.array(entries, np.float64).reshape(-1, 3)
        sums, atoms = table[:, 0].astype(np.int64), table[:, 1].astype(np.int64)
        self._by_atom = Sparse.of(atoms, sums, table[:, 2], self._atoms)
        self._by_constraint = Sparse.of(sums, atoms, table[:, 2], len(constraints.sums))

        allowed = np.array([constraints.allowed.get(atom, TRUE) for atom in coding.atoms], np.int64)
        tests, self._test_of_atom = np.unique(allowed, return_inverse=True)
        rows = coding.layout_rows[coding.numeric_rows].tolist()
        reals = [constraints.lower[row] for row in rows] + [constraints.upper[row] for row in rows]
        reals += [bound for _, bound in constraints.sums]
        self._limits_program = Program(constraints.graph, coding.dtype, tests.tolist(), reals)

    def propose(self, states: np.ndarray, scores: np.ndarray, count: int) -> Proposals:
        limits, scores = self._limits(states), np.ascontiguousarray(scores, np.float32)
        if not np.isfinite(scores).all():
            scores = np.nan_to_num(scores)
        best, found = self._best(limits, scores)
        owners = np.flatnonzero(found)
        still = np.zeros((self._numerics, len(owners)), np.float32)
        if count == 1 or not len(owners):
            return Proposals(columns(best, owners), owners, np.zeros_like(owners), still)
        rivals = self._rivals(limits, scores, best, min(count - 1, _MAX_RIVALS))
        assert rivals.perturbations is not None
        keep = np.flatnonzero(self._are_legal(limits, rivals.actions, rivals.owners))
        known = hashes(columns(best, owners), owners)
        keep = keep[distinct(known, hashes(rivals.actions, rivals.owners)[keep])[1]]
        keep = keep[found[rivals.owners[keep]]]
        return Proposals(
            np.hstack([columns(best, owners), columns(rivals.actions, keep)]),
            np.concatenate([owners, rivals.owners[keep]]),
            np.concatenate([np.zeros_like(owners), rivals.ranks[keep]]),
            np.hstack([still, rivals.perturbations[:, keep]]),
        )

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> Proposals:
        scores = rng.uniform(-1, 1, (self.coding.score_count, states.shape[1]))
        found = self.propose(states, scores, 1)
        if self.polytope:
            own = columns(states, found.owners)
            drawn = self.polytope.resampled(own, found.actions, rng)
            np.copyto(found.actions, drawn, where=self._violations(own, drawn) == 0)
        return found

    def scores_of(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        limits, values = self._limits(states), actions[self.coding.numeric_rows]
        numeric = numeric_scores(self.coding, values, limits.lower, limits.upper)
        return np.vstack([super().scores_of(states, actions), numeric])

    def allowed_atoms(self, states: np.ndarray) -> np.ndarray:
        return self._limits(states).allowed.view(bool)

    def rescue(self, state: np.ndarray) -> np.ndarray | None:
        """Local search on the number of broken constraints."""
        rng, coding = np.random.default_rng(0), self.coding
        tries = int(np.clip(2**20 // max(coding.score_count, 1), 2, 256))
        states, action, broken = np.repeat(state, tries, axis=1), coding.noop(), np.inf
        limits, every = self._limits(states), np.arange(tries)
        for _ in range(_RESCUE_STEPS):
            scores = rng.uniform(-1, 1, (coding.score_count, tries)).astype(np.float32)
            fresh = self._build(limits, scores, every)
            # From a single changed fluent up to a whole new action.
            share = np.geomspace(1 / max(len(fresh), 1), 1, tries)
            actions = np.where(rng.random(fresh.shape) < share, fresh, action)
            counts = self._violations(states, actions) + rng.random(tries) / 2
            if int(counts.min()) <= broken:
                action, broken = actions[:, [counts.argmin()]], int(counts.min())
            if not broken:
                return action
        return None

    def _limits(self, states: np.ndarray) -> _Limits:
        tests, reals = self._limits_program(states)
        count = self._numerics
        lower, upper, bounds = reals[:count], reals[count : 2 * count], reals[2 * count :]
        allowed = np.ascontiguousarray(tests[self._test_of_atom].T)
        return _Limits(states, allowed, np.ascontiguousarray(bounds.T), lower, upper)

    def _build(
        self,
        limits: _Limits,
        scores: np.ndarray,
        owners: np.ndarray,
        forced: np.ndarray | None = None,
        perturbation: np.ndarray | None = None,
    ) -> np.ndarray:
        """An action for each of `owners`; not yet checked."""
        coding, actions = self.coding, self.coding.noop(len(owners))
        spare = np.full(len(owners), self._limit)
        if self._atoms:
            chosen = choose_atoms(
                np.ascontiguousarray(scores[: self._atoms].T), limits.allowed, limits.bounds,
                self._by_atom, self._by_constraint, owners,
                np.zeros_like(owners) if forced is None else forced,
            )  # fmt: skip
            atoms, where = np.divmod(np.flatnonzero(chosen.view(bool)), max(len(owners), 1))
            actions[coding.atom_rows[atoms], where] = coding.atom_values[atoms]
            spare -= np.bincount(where, minlength=len(owners))
        if self._numerics:
            own, lower, upper = (
                columns(rows, owners)
                for rows in (scores[self._atoms :], limits.lower, limits.upper)
            )
            if perturbation is not None:
                own = own.clip(-coding.score_limits, coding.score_limits) + perturbation
            actions[coding.numeric_rows] = numeric_values(coding, own, lower, upper, spare)
        return actions

    def _are_legal(self, limits: _Limits, actions: np.ndarray, owners: np.ndarray) -> np.ndarray:
        return self._violations(columns(limits.states, owners), actions) == 0

    def _best(self, limits: _Limits, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An action for each state, and whether it is legal."""
        best = self._build(limits, scores, np.arange(scores.shape[1]))
        found = self._violations(limits.states, best) == 0
        if not found.all():
            failed = np.flatnonzero(~found)
            narrowed = self._limits(columns(limits.states, failed))
            for actions, owners in self._substitutes(narrowed, scores[:, failed], best[:, failed]):
                legal = np.flatnonzero(self._are_legal(narrowed, actions, owners))
                legal = legal[~found[failed[owners[legal]]]]
                mended, first = np.unique(failed[owners[legal]], return_index=True)
                best[:, mended], found[mended] = actions[:, legal[first]], True
                if found.all():
                    break
        return best, found

    def _substitutes(
        self, limits: _Limits, scores: np.ndarray, illegal: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Actions ever further from the scores, for constraints that are not linear."""
        every, rows = np.arange(scores.shape[1]), self.coding.numeric_rows
        rest = np.clip(self.coding.defaults[rows, None], limits.lower, limits.upper)
        for share in (0.9, 0.75, 0.5, 0.25, 0.1, 0) if self._numerics else ():
            calmer, change = illegal.copy(), share * (illegal[rows] - rest)
            calmer[rows] = rest + np.where(
                self.coding.is_integer[:, None], np.trunc(change), change
            )
            yield calmer, every
        if self.polytope:  # after those, which are what stored policies were trained with
            yield self.polytope.projected(limits.states, illegal), every
        rivals = self._rivals(limits, scores, illegal, _MAX_RIVALS)
        yield rivals.actions, rivals.owners
        yield self.coding.noop(len(every)), every
        rng = np.random.default_rng(0)
        for offset in np.linspace(-1, 1, 16):
            draws = rng.uniform(offset - 1, offset + 1, (len(scores), 1)).astype(np.float32)
            yield self._build(limits, np.repeat(draws, len(every), axis=1), every), every

    def _rivals(
        self, limits: _Limits, scores: np.ndarray, best: np.ndarray, count: int
    ) -> Proposals:
        """`count` unchecked neighbours of each best action."""
        batch = best.shape[1]
        # A mixed space alternates: two perturbations, which mirror each other, then a reversal.
        reverses = np.arange(count) % 3 == 2 if self._numerics else np.ones(count, bool)
        reverses &= np.cumsum(reverses) <= self._atoms
        forced = np.zeros((count, batch), np.int64)
        forced[reverses] = self._close_calls(limits, scores, best, int(reverses.sum()))
        perturbation: np.ndarray = np.zeros((self._numerics, count, batch), np.float32)
        if self._numerics:
            keys = noise.derive(hashes(limits.states).astype(np.uint32), 0, 1)
            perturbation[:, ~reverses] = perturbations(keys, self._numerics, int((~reverses).sum()))
        perturbation = perturbation.reshape(self._numerics, count * batch)
        ranks, owners = np.divmod(np.arange(count * batch), batch)
        actions = self._build(limits, scores, owners, forced.ravel(), perturbation)
        if self.polytope:
            actions = self.polytope.projected(columns(limits.states, owners), actions)
        return Proposals(actions, owners, ranks + 1, perturbation)

    def _close_calls(
        self, limits: _Limits, scores: np.ndarray, best: np.ndarray, count: int
    ) -> np.ndarray:
        """(count, batch) the reversals that give up least score, as `choose_atoms` takes them."""
        if not count:
            return np.zeros((0, best.shape[1]), np.int64)
        scores, on = scores[: self._atoms].T, self.coding.atoms_in(best).T
        # An atom that was crowded out competes with the weakest one that got in.
        weakest = np.where(on, scores, np.inf).min(axis=1, keepdims=True)
        regret = np.where(on | (scores < 0), np.abs(scores), np.abs(weakest - scores))
        regret = np.where(limits.allowed, np.minimum(regret, 1e30), np.inf)
        atoms = np.argpartition(regret, min(_MAX_RIVALS, self._atoms - 1), axis=1)[:, :_MAX_RIVALS]
        order = np.argsort(np.take_along_axis(regret, atoms, 1), axis=1, kind="stable")[:, :count]
        atoms = np.take_along_axis(atoms, order, 1)
        signs = np.where(np.take_along_axis(on, atoms, 1), -1, 1)
        return (signs * (atoms + 1) * np.take_along_axis(limits.allowed, atoms, 1)).T
