"""Cross-check a compiled simulator against pyRDDLGym, from states reached by random play."""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from ippc_ospi.simulator.noise import random_keys
from ippc_ospi.simulator.referee import Referee
from ippc_ospi.simulator.simulator import Simulator

_SIGNIFICANCE = 1e-5  # for all the comparisons of one check together
_TOLERANCE = 1e-9  # sums of reals may be rounded in another order


@dataclass
class Agreement:
    exact: int = 0  # values that were certain, and compared directly
    sampled: int = 0  # values that were random, and compared in distribution
    faults: list[str] = field(default_factory=list)


def cross_check(
    simulator: Simulator, referee: Referee, visits: int = 40, samples: int = 25, seed: int = 0
) -> Agreement:
    """Compare legality, rewards and successors at `visits` (state, action) pairs.

    Each of the referee's samples is ranked among many compiled ones. If the two agree, those
    ranks are uniform, so they can be pooled over visits and over a fluent's groundings.
    """
    rng, problem, result = np.random.default_rng(seed), simulator.problem, Agreement()
    referee.seed(seed)
    names = [*map(problem.states.label, range(problem.states.size)), "reward", "termination"]
    ranks: list[np.ndarray] = []  # (samples, values) for each visit; NaN where certain
    state, steps = simulator.initial_state, 0
    for _ in range(visits):
        action = simulator.legal_actions.sample(state, rng).actions
        if not action.shape[1]:
            state, steps = simulator.initial_state, 0
            continue
        result.faults += _legality_faults(simulator, referee, state, action, rng)
        vector = simulator.coding.to_vector(action[:, 0])
        theirs = np.array([np.hstack(referee.step(state[:, 0], vector)) for _ in range(samples)])
        ours = _sample(simulator, state, action, random_keys(rng, 80 * samples))
        ranks.append(_ranks(theirs, ours, rng))
        certain = np.isnan(ranks[-1][0])
        result.exact += int(certain.sum())
        result.sampled += int((~certain).sum())
        # One odd sample may be a rare event that the compiled samples missed; three are not.
        for value in np.flatnonzero(certain & ((~_close(theirs, ours[0])).sum(axis=0) >= 3)):
            shown = f"{ours[0, value]:.12g}, but pyRDDLGym gives {theirs[:, value].mean():.12g}"
            result.faults.append(f"{names[value]} is always {shown}")
        state, steps = simulator.batch_of(theirs[0, :-2]), steps + 1
        if theirs[0, -1] or steps == problem.horizon:
            state, steps = simulator.initial_state, 0
    if ranks:
        groups = {name: slice(row, row + 1) for row, name in enumerate(names)}
        groups |= {fluent.name: fluent.rows for fluent in problem.states.fluents}
        result.faults += _distribution_faults(np.array(ranks), groups)
    return result


def _sample(
    simulator: Simulator, state: np.ndarray, action: np.ndarray, keys: np.ndarray
) -> np.ndarray:
    step = simulator.step(state.repeat(len(keys), 1), action.repeat(len(keys), 1), keys)
    return np.vstack([step.states, step.rewards, step.terminal]).T


def _close(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.isclose(a, b, rtol=_TOLERANCE, atol=_TOLERANCE, equal_nan=True)


def _ranks(theirs: np.ndarray, ours: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Where each of their samples falls among ours, from -0.5 to 0.5, with ties broken by luck."""
    ranks = np.full(theirs.shape, np.nan)
    for value in np.flatnonzero(~_close(ours, ours[0]).all(axis=0)):
        ordered, slack = np.sort(ours[:, value]), _TOLERANCE * (1 + np.abs(theirs[:, value]))
        below = np.searchsorted(ordered, theirs[:, value] - slack)
        tied = np.searchsorted(ordered, theirs[:, value] + slack) - below
        ranks[:, value] = (below + rng.random(len(below)) * (tied + 1)) / (len(ordered) + 1) - 0.5
    return ranks


def _distribution_faults(ranks: np.ndarray, groups: dict[str, slice]) -> list[str]:
    """Test the mean and the spread of each group's ranks, allowing for dependence in a sample."""
    limit = stats.norm.isf(_SIGNIFICANCE / (4 * len(groups)))
    faults = []
    for name, rows in groups.items():
        for moment in (ranks[:, :, rows], np.abs(ranks[:, :, rows]) - 0.25):
            totals = np.nansum(moment, axis=2).ravel()
            if abs(totals.sum()) > limit * np.sqrt((totals**2).sum()):
                faults.append(f"{name} has another distribution than in pyRDDLGym")
                break
    return faults


def _legality_faults(
    simulator: Simulator,
    referee: Referee,
    state: np.ndarray,
    legal: np.ndarray,
    rng: np.random.Generator,
) -> list[str]:
    """Try a legal action, the no-op, and the legal action with one more atom."""
    coding = simulator.coding
    actions = np.hstack([legal, coding.noop(), legal])
    if coding.atoms:
        atom = rng.integers(len(coding.atoms))
        actions[coding.atom_rows[atom], 2] = coding.atom_values[atom]
    ours = simulator.violations(state.repeat(3, 1), actions) == 0
    theirs = [referee.violation(state[:, 0], coding.to_vector(a)) is None for a in actions.T]
    return [
        f"the simulators disagree on whether `{coding.describe(actions[:, i])}` is legal"
        for i in range(3)
        if ours[i] != theirs[i] or (i == 0 and not theirs[i])
    ]
