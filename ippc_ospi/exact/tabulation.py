"""List the reachable states of a component breadth first, with all their actions and outcomes."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.exact import TooLarge, Unsolvable
from ippc_ospi.exact.actions import ActionEnumerator, Enumerator, Grids
from ippc_ospi.exact.draws import spread
from ippc_ospi.exact.enumeration import Stage, stages_of
from ippc_ospi.exact.table import Table
from ippc_ospi.exact.tails import Draw, tail_error
from ippc_ospi.simulator.analysis.components import Budget, Component
from ippc_ospi.simulator.batches import Numbering, columns, hashes
from ippc_ospi.simulator.ground_model import GroundModel

# These keep the memory under 2 GB.
_MOST_VALUES = 40_000_000  # states times steps
_MOST_STATES = 1_000_000
_MOST_TRANSITIONS = 50_000_000
_MOST_WAITING = 8_000_000  # numbers, between two stages
_BATCH = 500_000  # numbers: such a batch stays in the cache

# Time is worked out from sizes, not measured, so that the same problems are always solved.
_SECONDS_A_NUMBER, _SECONDS_AN_OUTCOME, _SECONDS_A_BATCH = 7e-9, 3e-8, 2e-4
_SECONDS_A_TABLE = 5e-3  # to compile its stages
_SECONDS_A_BACKUP = 1e-9  # of one transition, for one step

_PROBING_SHARE = 0.05  # of the time, after which it goes on only if it is on course to finish
_DEPTHS_AHEAD, _MOST_GROWTH = 4, 1.5  # a depth, that the states are expected to keep up


@dataclass
class Allowance:
    """What all the tables of a problem may take together, backward induction included."""

    seconds: float
    deadline: Deadline = NEVER
    spent: float = 0.0
    transitions: int = 0
    states: int = 0

    def spend(self, seconds: float, transitions: int = 0) -> None:
        self.deadline.enforce()
        self.spent, self.transitions = self.spent + seconds, self.transitions + transitions
        if self.transitions > _MOST_TRANSITIONS:
            raise TooLarge(f"it has more than {_MOST_TRANSITIONS:,} transitions")
        self.expect(0)

    def expect(self, seconds: float) -> None:
        """Raise unless there is time for so much more."""
        if self.spent + seconds > self.seconds:
            raise TooLarge(
                f"its states and their outcomes would take more than {self.seconds:.2g} s"
            )

    def renewed(self, share: float = 1.0) -> "Allowance":
        """For other tables in place of these, with a share of the time that is left."""
        return Allowance(share * (self.seconds - self.spent), self.deadline)

    def add_states(self, count: int, horizon: int) -> None:
        self.states += count
        if self.states > (limit := min(_MOST_STATES, _MOST_VALUES // horizon)):
            raise TooLarge(f"it has more than {limit:,} reachable states")


def tabulate(
    model: GroundModel,
    component: Component,
    budgets: Sequence[Budget],
    grids: Grids,
    allowance: Allowance,
) -> Table:
    """In a POMDP, each state is followed by the observation that came with it."""
    legal = ActionEnumerator(model, component, budgets, grids)
    return tabulate_with(model, component, legal, allowance)


def tabulate_with(
    model: GroundModel, component: Component, legal: Enumerator, allowance: Allowance
) -> Table:
    horizon, size = model.problem.horizon, len(component.state_rows)
    allowance.spend(_SECONDS_A_TABLE)
    chain = [_Transitions(stage, horizon, allowance) for stage in stages_of(model, component)]
    start = model.problem.initial_state[component.state_rows]
    frontier = np.append(start, np.zeros(model.problem.observations.size))[:, None] + 0.0
    chain[-1].targets.add(hashes(frontier))
    states, depths, numbering = [frontier], [0], Numbering()
    counts, actions, pair_actions, usage = [], [], [], []
    progress = _Progress(allowance)
    while frontier.shape[1] and (depth := depths[-1] + 1) <= horizon:
        found = []
        for batch in progress.batches(frontier[:size], legal.counts(frontier[:size])):
            owners, values, used = legal(batch)
            numbers, new = numbering.add(hashes(values[size:]))
            counts.append(np.bincount(owners, minlength=batch.shape[1]))
            actions.append(columns(values[size:], new))
            pair_actions.append(numbers.astype(np.int32))
            usage.append(used)
            for transitions in chain:
                values = transitions.extend(values)
            found.append(values)
            allowance.add_states(values.shape[1], horizon)
            progress.project(chain[-1].targets.count, horizon - depth)
        states.append(frontier := np.hstack(found))
        depths += [depth] * frontier.shape[1]

    if not counts[0][0]:
        raise Unsolvable(f"no {legal.subject} is legal at the start")
    stages, rewards = [transitions.matrix() for transitions in chain], np.zeros(len(depths))
    for transitions, matrix in zip(chain[::-1], stages[::-1], strict=True):
        rewards = np.concatenate(transitions.rewards) + matrix @ rewards
    if not np.isfinite(rewards).all():
        raise Unsolvable("some of its rewards are not finite")
    counts.append(np.zeros(frontier.shape[1], np.int64))  # nothing lies beyond the horizon
    table = Table(
        states=np.hstack(states),
        horizons=horizon - np.array(depths) * bool(frontier.shape[1]),
        actions=np.hstack(actions),
        starts=np.append(0, np.concatenate(counts).cumsum()),
        pair_actions=np.concatenate(pair_actions),
        rewards=rewards,
        usage=np.hstack(usage),
        stages=stages,
        can_end=chain[-1].can_end,
    )
    if not any(transitions.is_cut for transitions in chain):
        return table
    draws = [Draw(t.stage, t.highest, t.is_cut) for t in chain]
    return dataclasses.replace(table, tail_error=tail_error(table, draws, component, horizon))


class _Progress:
    """Expands a few states at first, so that what is too large shows before it has taken long."""

    def __init__(self, allowance: Allowance) -> None:
        self._allowance, self._done = allowance, 0
        self._marks = [self._mark(known=1)]

    def batches(self, states: np.ndarray, actions: np.ndarray) -> Iterator[np.ndarray]:
        start, numbers = 0, (actions * (len(states) + 1)).cumsum()
        while start < len(actions):
            fitting = np.searchsorted(numbers, numbers[start] + _BATCH) - start
            size = min(max(min(fitting, self._done), 1), len(actions) - start)
            self._done += size
            yield np.ascontiguousarray(states[:, start : start + size])
            start += size

    def project(self, known: int, depths_left: int) -> None:
        """Raise if the states still to come would not fit. Their cost and their growth are taken
        from the later half of the work, since the first states pay for what the others share."""
        allowance, now = self._allowance, self._mark(known)
        then = next(mark for mark in reversed(self._marks) if 2 * mark[0] <= self._done)
        self._marks.append(now)
        done, found, seconds = now - then
        if depths_left and allowance.spent > _PROBING_SHARE * allowance.seconds:
            growth = min(found / done, _MOST_GROWTH) ** np.arange(min(depths_left, _DEPTHS_AHEAD))
            ahead = (known - self._done) * growth.sum() / done
            allowance.expect(ahead * seconds)

    def _mark(self, known: int) -> np.ndarray:
        return np.array([self._done, known, self._allowance.spent])


class _Transitions:
    """One stage's sparse matrix, from what comes into it to what comes out, grown row by row."""

    def __init__(self, stage: Stage, horizon: int, allowance: Allowance) -> None:
        self.stage, self._horizon, self._allowance = stage, horizon, allowance
        self.targets, self.can_end = Numbering(), False
        self.highest, self.is_cut = 0.0, False  # of the draw's outcomes
        self.rewards: list[np.ndarray] = [np.empty(0)]
        self._counts, self._columns = [np.zeros(1, np.int32)], [np.empty(0, np.int32)]
        self._chances = [np.empty(0)]

    def extend(self, sources: np.ndarray) -> np.ndarray:
        """Add a row for each column. Returns the targets that are new."""
        found, waiting = [np.empty((len(self.stage.outputs), 0))], 0
        if not sources.shape[1]:
            return found[0]
        if sources.shape[1] > (most := max(_MOST_WAITING // self.stage.parameter_count, 1)):
            parts = np.array_split(sources, sources.shape[1] // most + 1, axis=1)
            return np.hstack([self.extend(part) for part in parts])
        outcomes = self.stage.outcomes(sources)
        self.highest = max(self.highest, float(outcomes.values.max()))
        self.is_cut |= outcomes.is_cut
        numbers = outcomes.counts.cumsum() * (len(sources) + 1)
        edges = np.flatnonzero(np.diff(numbers // _BATCH, prepend=-1, append=-1))
        for part in map(slice, edges[:-1], edges[1:]):
            owners, offsets = spread(outcomes.counts[part])
            picks = outcomes.starts[part][owners] + offsets
            batch = np.vstack([columns(sources[:, part].copy(), owners), outcomes.values[picks]])
            found.append(self._add_rows(batch, owners, outcomes.chances[picks]))
            if (waiting := waiting + found[-1].size) > _MOST_WAITING:
                raise TooLarge("a step has too many outcomes")
        return np.hstack(found)

    def matrix(self) -> sparse.csr_array:
        starts = np.concatenate(self._counts).cumsum(dtype=np.int32)
        entries = np.concatenate(self._chances), np.concatenate(self._columns), starts
        self._chances, self._columns = [], []
        return sparse.csr_array(entries, shape=(len(starts) - 1, self.targets.count))

    def _add_rows(self, batch: np.ndarray, owners: np.ndarray, chances: np.ndarray) -> np.ndarray:
        targets, rewards, ends = self.stage(batch)
        count, work = (
            owners[-1] + 1,
            _SECONDS_A_NUMBER * (batch.size + targets.size) + _SECONDS_A_BATCH,
        )
        self.rewards.append(np.bincount(owners, chances * rewards, count))
        if ends.any():
            self.can_end, kept = True, np.flatnonzero(~ends)
            targets, owners, chances = columns(targets, kept), owners[kept], chances[kept]
        numbers, new = self.targets.add(hashes(targets))
        # Neighbouring outcomes often agree, as when any demand above the stock empties it.
        firsts = np.flatnonzero(np.diff(numbers, prepend=-1) | np.diff(owners, prepend=-1))
        self._counts.append(np.bincount(owners[firsts], minlength=count).astype(np.int32))
        self._columns.append(numbers[firsts].astype(np.int32))
        self._chances.append(np.add.reduceat(chances, firsts))
        work += _SECONDS_AN_OUTCOME * len(ends) + _SECONDS_A_BACKUP * self._horizon * len(firsts)
        self._allowance.spend(work, len(firsts))
        return columns(targets, new)
