"""Pick well-scored atoms that satisfy linear constraints: add greedily, then repair."""

from typing import NamedTuple

import numpy as np

from ippc_ospi.kernels import kernel

_TOLERANCE = 1e-9
_REPAIR_SWEEPS = 12


class Sparse(NamedTuple):
    """A matrix by rows: row r has `weights[i]` at `indices[i]` for i in `starts[r]:starts[r+1]`."""

    starts: np.ndarray
    indices: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, indices: np.ndarray, weights: np.ndarray, size: int) -> "Sparse":
        order = np.argsort(rows, kind="stable")
        return cls(
            np.searchsorted(rows[order], np.arange(size + 1)), indices[order], weights[order]
        )


@kernel()
def choose_atoms(
    scores: np.ndarray,  # (states, atoms)
    allowed: np.ndarray,  # (states, atoms)
    bounds: np.ndarray,  # (states, constraints)
    by_atom: Sparse,
    by_constraint: Sparse,
    owners: np.ndarray,  # (actions,) the state of each action to build
    forced: np.ndarray,  # (actions,) k + 1 forces atom k in, -(k + 1) keeps it out, 0 is free
) -> np.ndarray:
    """(atoms, actions) flags. A hard case may be left with a constraint unmet."""
    atoms = scores.shape[1]
    chosen = np.zeros((atoms, len(owners)), np.uint8)
    on, locked = np.empty(atoms, np.bool_), np.empty(atoms, np.bool_)
    room, wanted = np.empty(bounds.shape[1]), np.empty(atoms, np.int64)
    for column, state in enumerate(owners):
        score = scores[state]
        count = 0
        for atom in range(atoms):
            on[atom], locked[atom] = False, allowed[state, atom] == 0
            if not locked[atom] and score[atom] > 0:
                wanted[count] = atom
                count += 1
        for constraint in range(len(room)):
            room[constraint] = bounds[state, constraint] + _TOLERANCE
        if forced[column]:
            locked[abs(forced[column]) - 1] = True
            if forced[column] > 0:
                _flip(forced[column] - 1, on, room, by_atom)
        order = wanted[:count]
        _sort(order, score)
        for _ in range(2):  # an atom may need another that comes later
            for atom in order:
                if not on[atom] and not locked[atom] and _is_harmless(atom, on, room, by_atom):
                    _flip(atom, on, room, by_atom)
        _repair(score, on, locked, room, by_atom, by_constraint)
        for atom in range(atoms):
            if on[atom]:
                chosen[atom, column] = 1
    return chosen


@kernel(_nrt=False)
def _sort(atoms: np.ndarray, score: np.ndarray) -> None:
    """Shellsort, by falling score. `np.argsort` takes seconds to compile."""
    gap = len(atoms)
    while gap > 1:
        gap = gap // 3 + 1
        for i in range(gap, len(atoms)):
            atom, place = atoms[i], i
            while place >= gap and score[atoms[place - gap]] < score[atom]:
                atoms[place] = atoms[place - gap]
                place -= gap
            atoms[place] = atom


@kernel(_nrt=False, forceinline=True)
def _flip(atom: int, on: np.ndarray, room: np.ndarray, by_atom: Sparse) -> None:
    sign = -1.0 if on[atom] else 1.0
    on[atom] = not on[atom]
    for i in range(by_atom.starts[atom], by_atom.starts[atom + 1]):
        room[by_atom.indices[i]] -= sign * by_atom.weights[i]


@kernel(_nrt=False, forceinline=True)
def _is_harmless(atom: int, on: np.ndarray, room: np.ndarray, by_atom: Sparse) -> bool:
    sign = -1.0 if on[atom] else 1.0
    harmless = True
    for i in range(by_atom.starts[atom], by_atom.starts[atom + 1]):
        load = sign * by_atom.weights[i]
        harmless &= load < 0 or load <= room[by_atom.indices[i]]
    return harmless


@kernel(_nrt=False, forceinline=True)
def _repair(
    score: np.ndarray, on: np.ndarray, locked: np.ndarray, room: np.ndarray,
    by_atom: Sparse, by_constraint: Sparse,
) -> None:  # fmt: skip
    """Flip atoms that ease an unmet constraint. Each flips once, so this cannot cycle."""
    starts = by_constraint.starts
    for _ in range(_REPAIR_SWEEPS):
        changed = False
        for constraint in range(len(room)):
            while room[constraint] < 0:
                best, best_merit = -1, -np.inf
                for i in range(starts[constraint], starts[constraint + 1]):
                    atom = by_constraint.indices[i]
                    if not locked[atom] and on[atom] == (by_constraint.weights[i] > 0):
                        merit = -score[atom] if on[atom] else score[atom]
                        merit += 1e6 * _is_harmless(atom, on, room, by_atom)
                        if merit > best_merit:
                            best, best_merit = atom, merit
                if best < 0:
                    break
                _flip(int(best), on, room, by_atom)
                locked[best] = changed = True
        if not changed:
            break
