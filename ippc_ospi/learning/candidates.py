"""The few actions that a loss compares in each state. An action's logit is its atoms' total."""

import numpy as np
import torch

from ippc_ospi.simulator import ActionSpace, Proposals
from ippc_ospi.simulator.actions.coding import ActionCoding


def sample_candidates(
    space: ActionSpace, states: np.ndarray, scores: np.ndarray, count: int, rng: np.random.Generator
) -> Proposals:
    """Gumbel noise makes them a sample from the softmax of the scores."""
    atoms = len(space.coding.atoms)
    gumbel = -np.log(rng.standard_exponential((atoms + 1, states.shape[1]), np.float32) + 1e-20)
    noisy = np.vstack([scores[:atoms] + gumbel[1:] - gumbel[0], scores[atoms:]])
    return space.propose(states, noisy, count)


def atom_table(coding: ActionCoding, actions: np.ndarray) -> np.ndarray:
    """(actions, most atoms in one), padded with -1."""
    count = actions.shape[1]
    atoms, owners = np.divmod(np.flatnonzero(coding.atoms_in(actions)), max(count, 1))
    order = np.argsort(owners, kind="stable")
    atoms, owners = atoms[order], owners[order]
    sizes = np.bincount(owners, minlength=count)
    table = np.full((count, sizes.max(initial=0)), -1)
    table[owners, np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners]] = atoms
    return table


def candidate_logits(scores: torch.Tensor, atoms: torch.Tensor) -> torch.Tensor:
    """From (states, scores) and (states, candidates, most atoms in one)."""
    atom_scores = scores.gather(1, atoms.clamp(min=0).flatten(1)).view_as(atoms)
    return (atom_scores * (atoms >= 0)).sum(2)
