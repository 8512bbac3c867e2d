"""List the reachable states of a small RDDL problem, and solve it by backward induction."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ippc_ospi.belief import planning_simulator
from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.problem import Problem
from ippc_ospi.search.exact import FiniteMDP
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.analysis.enumeration import Enumerator, TooLarge
from ippc_ospi.simulator.batches import columns, distinct, hashes

MAX_STATES = 250_000
MAX_TRANSITIONS = 40_000_000
_MAX_CELLS = 600_000_000  # transitions times state fluents: a few seconds
MAX_ACTIONS = 4096
_MAX_VALUES = 50_000_000  # states times steps
_BATCH_CELLS = 50_000_000  # outcomes times fluents held at once


@dataclass(frozen=True)
class Tabulation:
    mdp: FiniteMDP  # states are numbered from the initial one; actions are named as in RDDL
    depths: np.ndarray  # (states,) the fewest steps that reach each
    state_hashes: np.ndarray
    pair_hashes: np.ndarray  # of each action, salted with its state's hash


def solve(problem: Problem) -> float:
    """The highest expected reward of a round."""
    return tabulate(planning_simulator(problem)).mdp.optimal_values(problem.horizon)[0]


def tabulate(
    simulator: Simulator, max_work: float = math.inf, deadline: Deadline = NEVER
) -> Tabulation:
    problem = simulator.problem
    try:
        model = simulator.enumerator(deadline)
        most = min(MAX_TRANSITIONS, _MAX_CELLS / max(problem.states.size, 1))
        return _tabulate(problem, model, int(min(most, max_work / max(model.work_an_outcome, 1))))
    except TooLarge as error:
        raise TooLarge(f"{problem.name} is too large to solve exactly: {error}") from None


def _tabulate(problem: Problem, model: Enumerator, most: int) -> Tabulation:
    space = model.simulator.listed_actions(MAX_ACTIONS)
    if space is None:
        raise TooLarge(f"it has real-valued actions, or more than {MAX_ACTIONS:,} joint actions")
    names = [space.coding.describe(action) for action in space.actions.T]
    room = _BATCH_CELLS // (2 * problem.states.size + len(space.actions) + 8)
    frontier = model.simulator.initial_state
    known = hashes(frontier)
    owners, actions, rewards, blocks, pair_hashes, depths = [], [], [], [], [], [0]
    done = transitions = 0
    for depth in range(1, problem.horizon + 1):  # breadth first: nothing lies beyond the horizon
        found, start = [frontier[:, :0]], 0
        while start < frontier.shape[1]:
            model.deadline.enforce()
            size = max(1, min(done, room * done // (8 * transitions + 1), room // len(names)))
            states = frontier[:, start : start + size]
            chosen, origins = np.nonzero(space.mask(states))
            moves = columns(space.actions, chosen)
            pair_hashes.append(hashes(moves, known[done + origins]))
            result = model.outcomes(columns(states, origins), moves, min(most, 2 * room))
            goes_on = np.flatnonzero(~result.transitions.terminal)
            successors = columns(result.transitions.states, goes_on)
            identities = hashes(successors)
            numbers, new = distinct(known, identities)
            known = np.concatenate([known, identities[new]])
            found.append(columns(successors, new))

            entries = (result.chances[goes_on], (result.origins[goes_on], numbers))
            blocks.append(sparse.csr_array(entries, shape=(len(origins), len(known))))
            gains = result.chances * result.transitions.rewards
            rewards.append(np.bincount(result.origins, gains, len(origins)))
            owners.append(done + origins)
            actions += [names[index] for index in chosen.tolist()]
            start, done = start + size, done + states.shape[1]
            transitions += len(result.origins)
            if len(known) > (limit := min(MAX_STATES, _MAX_VALUES // problem.horizon)):
                raise TooLarge(f"it has more than {limit:,} reachable states")
            if transitions / done * len(known) > most:
                raise TooLarge(f"it is on course for more than {most:,} transitions")
        frontier = np.hstack(found)
        depths += [depth] * frontier.shape[1]
    for block in blocks:
        block.resize(block.shape[0], len(known))
    pairs = np.concatenate(owners), actions, np.concatenate(rewards)
    chances = sparse.vstack(blocks, format="csr")
    mdp = FiniteMDP(list(range(len(known))), problem.discount, *pairs, chances)
    return Tabulation(mdp, np.array(depths), known, np.concatenate(pair_hashes))
