"""Optimise a whole round's plan, by random variation and along slopes."""

import numpy as np

from ippc_ospi.learning.routes.archive import FIRST, RICHEST, Archive
from ippc_ospi.learning.routes.climbers import Climbers
from ippc_ospi.learning.routes.variation import Variation
from ippc_ospi.learning.sequences import Sequences, score_slopes, unroll_rounds
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.slopes import Slopes

_CLIMBERS = 32
_SMOOTH_CLIMBS = 5  # to a generation, if no comparison hides any of the reward from its slopes


class PlanOptimiser:
    def __init__(
        self,
        simulator: Simulator,
        slopes: Slopes | None,
        start: np.ndarray,
        batch: int,
        rng: np.random.Generator,
    ) -> None:
        self.simulator, self.slopes, self.rng, self._batch = simulator, slopes, rng, batch
        self._archive, self._variation = Archive(simulator), Variation(simulator, rng)
        self.best, self.total = start, -np.inf
        self._judge([start])
        plans = [self._variation.varied(start) for _ in range(_CLIMBERS if slopes else 0)]
        limits = simulator.coding.score_limits
        self._climbers = Climbers(np.stack(plans, axis=2), limits, rng) if plans else None

    def improve(self, exploring: float) -> None:
        """Some climbs, then a generation of which the share `exploring` comes from the archive."""
        mates = []
        if self._climbers and self.slopes:
            for _ in range(1 if self._archive.has_margins else _SMOOTH_CLIMBS):
                self._climb(self._climbers, self.slopes)
            mates = self._climbers.each()
        self._judge(self._children(mates, exploring))

    def play(self, plans: list[np.ndarray]) -> Sequences:
        scores, keys = np.array(plans), np.zeros(len(plans), np.uint32)
        return unroll_rounds(self.simulator, lambda step, *_: scores[:, step].T, keys)

    def _climb(self, climbers: Climbers, slopes: Slopes) -> None:
        played, totals = self._judge(climbers.each())
        climbers.climb(score_slopes(slopes, played, self.simulator.problem.discount))
        for rank, laggard in enumerate(climbers.laggards(totals)):
            climbers.replace(laggard, self._variation.varied(self.best) if rank % 2 else self.best)

    def _children(self, climbing: list[np.ndarray], exploring: float) -> list[np.ndarray]:
        vary, rng, room = self._variation, self.rng, self._batch
        share = max(int(exploring * room / 2), 1)
        rich = self._archive.draw(RICHEST, share, rng)
        children = [vary.continued(*found) for found in self._archive.draw(FIRST, share, rng)]
        children += [vary.varied(*found) for found in rich]
        mates = [self.best, *climbing, *(plan for plan, _ in rich)]
        children += [
            vary.crossed(self.best, mates[i]) for i in rng.integers(len(mates), size=room // 6)
        ]
        return children + [vary.varied(self.best) for _ in range(room - len(children))]

    def _judge(self, plans: list[np.ndarray]) -> tuple[Sequences, np.ndarray]:
        played = self.play(plans)
        totals = played.totals(self.simulator.problem.discount)
        self._archive.add(played, totals)
        if totals.max() > self.total:
            self.best, self.total = played.scores[:, :, totals.argmax()].copy(), float(totals.max())
        return played, totals
