"""The neighbours of a plan. Each has one change in every component."""

import numpy as np

from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.actions.ranges import Ranges

# A fluent takes any value, its default, or a little more or less; or part of its amount moves to
# another step. Or all of the component's later steps are delayed or advanced, or two are swapped.
_SET, _REST, _NUDGE, _TRANSFER, _DELAY, _ADVANCE, _SWAP = range(7)
_DISCRETE_MOVES = (_SET, _SET, _SET, _SET, _REST, _TRANSFER, _DELAY, _ADVANCE, _SWAP)
_NUMERIC_MOVES = (_SET, _REST, _NUDGE, _NUDGE, _NUDGE, _TRANSFER, _TRANSFER, _DELAY, _ADVANCE)
_LASTING_SHARE = 0.3  # of changes hold for several steps
_FINEST = 1e-3  # of a real's range
_REACH = 10  # a missing bound lies so many times as far from the default as the plan goes


class Mutation:
    """Sets, nudges, moves or delays the actions of a plan."""

    def __init__(self, simulator: Simulator, owners: np.ndarray, rng: np.random.Generator) -> None:
        """`owners` has the component of each action row, or -1."""
        coding, self._rng = simulator.coding, rng
        self._owners, self._limit = owners, simulator.problem.max_concurrent_actions
        self._rows = np.argsort(owners, kind="stable")[np.count_nonzero(owners < 0) :]
        self._sizes = np.bincount(owners[self._rows])[:, None]
        self._ranges = Ranges(simulator.ground, coding.layout_rows.tolist())
        self._defaults = coding.defaults.astype(float)
        kinds = np.array([coding.layout.fluent_at(row).kind for row in coding.layout_rows])
        self._is_real, self._is_number = kinds == "real", np.isin(kinds, ("real", "int"))
        counts = coding.layout.value_counts[coding.layout_rows]
        # What any state so far has allowed, since a later step may allow more than this one.
        self._lower = np.where(counts > 0, 0, np.inf)
        self._upper = np.where(counts > 0, counts - 1, -np.inf)

    def observe(self, state: np.ndarray) -> None:
        lower, upper = self._ranges(state[:, :1])
        self._lower, self._upper = (
            np.fmin(self._lower, lower.T[0]),
            np.fmax(self._upper, upper.T[0]),
        )

    def __call__(self, plan: np.ndarray, count: int) -> np.ndarray:
        """(steps, action rows, count)"""
        rng, steps, shape = self._rng, len(plan), (len(self._sizes), count)
        firsts = self._sizes.cumsum(axis=0) - self._sizes
        rows = self._rows[firsts + rng.integers(self._sizes, size=shape)]
        picks = rng.integers(len(_NUMERIC_MOVES), size=shape)
        moves = np.where(
            self._is_number[rows], np.take(_NUMERIC_MOVES, picks), np.take(_DISCRETE_MOVES, picks)
        )
        moves = moves if steps > 1 else np.where(moves > _NUDGE, _SET, moves)
        starts = (steps * rng.random(shape) ** 2).astype(int)  # early steps matter most
        distances = np.ceil((steps / 2) ** rng.random(shape)).astype(int)
        others = (starts + distances * rng.choice((-1, 1), shape)).clip(0, steps - 1)

        series = self._changed(plan, rows, moves, starts, others)
        sources = _retimed(steps, moves, starts, others)[:, self._owners]
        mutants = plan[sources, np.arange(plan.shape[1])[:, None]]
        is_retimed, everyone = moves >= _DELAY, np.arange(count)
        series = np.where(is_retimed, mutants[:, rows, everyone], series)
        is_raised = ~is_retimed & (series != plan[:, rows]) & (series != self._defaults[rows])
        if self._sizes.max() > 1:
            self._make_room(mutants, is_raised)
        mutants[:, rows, everyone] = series
        return mutants

    def _changed(
        self, plan: np.ndarray, rows: np.ndarray, moves: np.ndarray, starts: np.ndarray,
        others: np.ndarray,
    ) -> np.ndarray:  # fmt: skip
        """(steps, components, count) the new values of the fluents in `rows`."""
        rng, shape, times = self._rng, rows.shape, np.arange(len(plan))[:, None, None]
        reach = _REACH * np.fmax(np.abs(plan - self._defaults).max(axis=0), 1)
        rest = self._defaults.clip(self._lower, self._upper)
        low = np.where(np.isfinite(self._lower), self._lower, rest - reach)[rows]
        high = np.where(np.isfinite(self._upper), self._upper, rest + reach)[rows]
        series, rest, is_real = plan[:, rows], rest[rows], self._is_real[rows]
        now = plan[starts, rows]

        lasts = rng.random(shape) < _LASTING_SHARE
        lengths = np.where(lasts, np.ceil(len(plan) ** rng.random(shape)), 1)
        is_within = (starts <= times) & (times < starts + lengths)
        # A whole number is any but the present one.
        whole = low + (now - low + 1 + np.floor((high - low) * rng.random(shape))) % (
            high - low + 1
        )
        anywhere = np.where(is_real, low + (high - low) * rng.random(shape), whole)
        span = np.fmax(high - low, 1e-30)
        finest = np.where(is_real, _FINEST * span, 1)
        nudges = rng.choice((-1, 1), shape) * finest * (span / 2 / finest) ** rng.random(shape)
        shares = np.where(self._is_number[rows] & lasts, rng.random(shape), 1)
        moved = np.where(is_real, (now - rest) * shares, np.rint((now - rest) * shares))

        series = np.where(is_within & (moves == _SET), anywhere, series)
        series = np.where(is_within & (moves == _REST), rest, series)
        series += is_within * ((moves == _NUDGE) * nudges)
        series += (moves == _TRANSFER) * moved * (1.0 * (times == others) - (times == starts))
        return np.where(is_real, series, np.rint(series)).clip(low, high)

    def _make_room(self, mutants: np.ndarray, is_raised: np.ndarray) -> None:
        """A fluent that leaves its default may clash with others in its component, so in that step
        none, about one, or all of them go back to theirs."""
        rng, defaults = self._rng, self._defaults[:, None]
        is_active = mutants != defaults
        active = is_active.sum(axis=1, keepdims=True)
        styles = rng.integers(3, size=mutants.shape[2])
        chances = np.choose(styles, (0, 1 / active.clip(min=1), 1))
        draws = rng.random(mutants.shape[1:])
        is_cleared = draws < chances
        if self._limit < len(defaults):
            first = np.where(is_active, draws, 2).min(axis=1, keepdims=True)
            is_cleared = is_cleared | ((active >= self._limit) & (draws == first))
        np.copyto(mutants, defaults, where=is_cleared & is_raised[:, self._owners])


def _retimed(steps: int, moves: np.ndarray, starts: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(steps, components, count) the step of the old plan that each step of the new one repeats."""
    times = np.arange(steps)[:, None, None]
    is_later = times >= starts
    shifted = times + is_later * (1 * (moves == _ADVANCE) - (moves == _DELAY))
    shifted = np.where((moves == _DELAY) & (times == starts), others, shifted)
    swapped = np.where(times == starts, others, np.where(times == others, starts, times))
    return np.where(moves == _SWAP, swapped, shifted).clip(0, steps - 1)
