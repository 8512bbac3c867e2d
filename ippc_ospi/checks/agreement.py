"""Cross-check a compiled simulator against the referee, from states reached by random play."""

from dataclasses import dataclass, field

import numpy as np

from ippc_ospi.errors import OspiError
from ippc_ospi.referee import Referee
from ippc_ospi.simulator.generative import Simulator
from ippc_ospi.simulator.noise import random_keys

_SIGNIFICANCE = 1e-4  # for all the comparisons of one check together
_TOLERANCE = 1e-9  # sums of reals may be rounded in another order


@dataclass
class Agreement:
    """How many steps were compared exactly and by sampling, and where they differed."""

    exact: int = 0  # values that were certain, and compared directly
    sampled: int = 0  # values that were random, and compared in distribution
    faults: list[str] = field(default_factory=list)


def cross_check(
    simulator: Simulator, referee: Referee, visits: int = 40, samples: int = 25, seed: int = 0
) -> Agreement:
    """Compare legality, rewards, successors and observations at `visits` (state, action) pairs."""
    rng, problem, result = np.random.default_rng(seed), simulator.problem, Agreement()
    referee.seed(seed)
    layouts = problem.states, problem.observations
    names = [layout.label(row) for layout in layouts for row in range(layout.size)]
    names += ["reward", "termination"]
    groups = {name: slice(row, row + 1) for row, name in enumerate(names)}
    groups |= {fluent.name: fluent.rows for fluent in problem.states.fluents}
    test = _RankTest(list(groups.values()))
    state, steps = simulator.initial_state, 0
    for _ in range(visits):
        space = simulator.legal_actions
        action = (
            move.actions if len((move := space.sample(state, rng)).owners) else space.rescue(state)
        )
        if action is None:
            state, steps = simulator.initial_state, 0
            continue
        result.faults += _legality_faults(simulator, referee, state, action, rng)
        vector = simulator.coding.to_vector(action[:, 0])
        theirs = np.array([np.hstack(referee.step(state[:, 0], vector)) for _ in range(samples)])
        ours = _sample(simulator, state, action, random_keys(rng, 80 * samples))
        certain = np.asarray(_close(ours, ours[0]).all(axis=0))
        test.add(theirs, ours, ~certain)
        result.exact += int(certain.sum())
        result.sampled += int((~certain).sum())
        # One odd sample may be a rare event that the compiled samples missed; three are not.
        for value in np.flatnonzero(certain & ((~_close(theirs, ours[0])).sum(axis=0) >= 3)):
            shown = f"{ours[0, value]:.12g}, not {theirs[:, value].mean():.12g}"
            result.faults.append(f"{names[value]} is always {shown} as in {referee.name}")
        state, steps = simulator.batch_of(theirs[0, : problem.states.size]), steps + 1
        if theirs[0, -1] or steps == problem.horizon:
            state, steps = simulator.initial_state, 0
    if not result.exact + result.sampled:
        raise OspiError("nothing could be compared, since no legal action was found")
    wrong = [list(groups)[index] for index in test.failures()]
    result.faults += [f"{name} has another distribution than in {referee.name}" for name in wrong]
    return result


def _sample(
    simulator: Simulator, state: np.ndarray, action: np.ndarray, keys: np.ndarray
) -> np.ndarray:
    step = simulator.step(state.repeat(len(keys), 1), action.repeat(len(keys), 1), keys)
    return np.vstack([step.states, step.observations, step.rewards, step.terminal]).T


def _close(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.isclose(a, b, rtol=_TOLERANCE, atol=_TOLERANCE, equal_nan=True)


class _RankTest:
    """Whether their samples rank among ours as our own do, in mean and in spread.

    Ranks make every kind of value comparable, so evidence can be pooled over visits, and over
    the groundings of a fluent.
    """

    def __init__(self, groups: list[slice]) -> None:
        self._starts = np.array([group.start for group in groups])
        self._stops = np.array([group.stop for group in groups])
        self._totals, self._variances, self._largest = np.zeros((3, 2, len(groups)))

    def add(self, theirs: np.ndarray, ours: np.ndarray, random: np.ndarray) -> None:
        """Both are (samples, values); `random` says which values vary."""
        both = np.vstack([theirs, ours])
        ranks = np.zeros(both.shape)
        for value in np.flatnonzero(random):
            ordered, slack = np.sort(both[:, value]), _TOLERANCE * (1 + np.abs(both[:, value]))
            ends = (np.searchsorted(ordered, both[:, value] + sign * slack) for sign in (-1, 1))
            ranks[:, value] = sum(ends) / (2 * len(both)) - 0.5
        for moment, scores in enumerate((ranks, np.abs(ranks))):
            running = np.pad(np.cumsum(scores - scores.mean(axis=0), axis=1), ((0, 0), (1, 0)))
            by_group = running[:, self._stops] - running[:, self._starts]
            self._totals[moment] += by_group[: len(theirs)].sum(axis=0)
            self._variances[moment] += len(theirs) * by_group.var(axis=0)
            self._largest[moment] = np.maximum(self._largest[moment], np.abs(by_group).max(axis=0))

    def failures(self) -> np.ndarray:
        """By Bernstein's inequality, which holds for rare events too."""
        surprise = np.log(2 * self._totals.size / _SIGNIFICANCE)
        limits = np.sqrt(2 * surprise * self._variances) + 2 * surprise * self._largest / 3
        return np.flatnonzero((np.abs(self._totals) > limits + _TOLERANCE).any(axis=0))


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
