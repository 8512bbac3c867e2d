"""Improve a factored policy in small steps, whose size follows the amounts that it uses.

Users write bounds that never bind, or none. So those play no part in any scale.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ippc_ospi.learning.block_regression import BlockRegression
from ippc_ospi.learning.teachers.coordinate_lookahead import Lesson
from ippc_ospi.policies.factored import FactoredPolicy


@dataclass(frozen=True)
class Hyperparameters:
    """The sizes and limits of the actor's steps."""

    idle_boost: float = 4  # of an amount's step, while it is never played and so can do no harm
    gate_step: float = 0.6
    gate_decay: float = 0.01  # keeps a gate within reach of a change of mind
    clip: float = 20  # in slopes or advantages of the usual size
    slack: float = (
        0.3  # units by which an amount may pass what can be done, before it is drawn back
    )
    trust_region: float = 5  # units from the default
    least_whole_unit: float = 2
    unit_news: float = 0.05


class Actor:
    """Moves a factored policy along the advantages and slopes that its teacher found."""

    hyper = Hyperparameters()

    def __init__(self, policy: FactoredPolicy, start: np.ndarray, rng: np.random.Generator) -> None:
        """`policy` is new, and is made to take the action `start`, (action rows, 1), everywhere."""
        self.policy, self._decoder, free = policy, policy.decoder, policy.decoder.free
        decoder, options = policy.decoder, policy.decoder.options
        self._gates = options.blocks, 2 * options.places
        self._amounts = options.blocks, 2 * options.places + 1
        self._is_free = np.isnan(options.values)[:, None]
        offsets = (start[decoder.rows] - decoder.defaults) * self._is_free
        *_, (_, bias) = policy.network.layers()
        bias[self._amounts], bias[self._gates] = offsets, np.where(offsets, 0.3, -0.01)
        self.regression = BlockRegression(policy.network, rng)

        # (options, 1) the size of an amount, and of a gate
        self.units, self._gate_units = np.ones((2, *offsets.shape))
        self.is_whole = np.zeros(offsets.shape, bool)
        self.is_whole[free] = decoder.is_integer
        lower, upper = decoder.ranges(decoder.simulator.initial_state)
        self.units[free] = np.where(upper > lower, np.fmin((upper - lower) / 2, 1), 1)
        self._set_units(np.fmax(self.units, np.abs(offsets)))

    def trusted(self, amounts: np.ndarray) -> np.ndarray:
        """Far from those in use, an amount rests on the critic's guess, and can run away."""
        reach, defaults = self.hyper.trust_region * self.units, self._decoder.defaults
        return amounts.clip(defaults - reach, defaults + reach)

    def improve(
        self, inputs: np.ndarray, lesson: Lesson, done: np.ndarray, overshoots: np.ndarray,
        rate_factor: float, amount_step: float,
    ) -> None:  # fmt: skip
        """Each is (options, batch): how far a number left its default, and how far its amount was
        beyond what could be done."""
        hyper, is_tried = self.hyper, np.isfinite(lesson.advantages)
        advantages = np.where(is_tried, lesson.advantages, 0)
        targets = self.regression.student(inputs)
        is_idle = ~done.any(axis=1, keepdims=True)
        self._follow(np.where(is_idle, targets[self._amounts] - overshoots, done), advantages)
        gates = targets[self._gates]

        # A number's gate is a cost-sensitive classifier, which is right on average however skewed
        # the noise. An atom's is its advantage, since atoms compete for a place in the action.
        costs = self._normalised(advantages)
        classified = costs * expit(-4 * gates * np.sign(costs)) - hyper.gate_decay * gates
        moves = hyper.gate_step * np.where(self._is_free, classified, advantages - gates)
        targets[self._gates] = np.where(is_tried, gates + moves, np.nan)

        slopes = self._normalised(np.where(np.isfinite(lesson.slopes), lesson.slopes, 0))
        beyond = np.sign(overshoots) * (np.abs(overshoots / self.units) - hyper.slack).clip(min=0)
        moves = np.where(beyond * slopes > 0, 0, slopes) - beyond
        moves *= np.where(is_idle, hyper.idle_boost, 1)
        targets[self._amounts] += amount_step * self.units * moves * self._is_free
        self.regression.fit(inputs, targets, rate_factor)

    def _follow(self, done: np.ndarray, advantages: np.ndarray) -> None:
        used = _mean_of_nonzero(done**2) ** 0.5
        sizes = _mean_of_nonzero(np.abs(advantages)) * ~self._is_free
        self._gate_units *= np.where(sizes > 0, sizes / self._gate_units, 1).clip(0.01, 100) ** 0.2
        change = np.where(used > 0, used / self.units, 1).clip(0.5, 2)
        self._set_units(self.units * change**self.hyper.unit_news)

    def _set_units(self, units: np.ndarray) -> None:
        self.units = np.fmax(units, self.hyper.least_whole_unit * self.is_whole)
        scales = np.ones(self.policy.network.scales.shape)
        scales[self._amounts], scales[self._gates] = self.units, self._gate_units
        self.regression.rescale(scales)

    def _normalised(self, values: np.ndarray) -> np.ndarray:
        """A few may be huge, so the unit is one that they hardly affect."""
        usual = _mean_of_nonzero(np.sqrt(np.abs(values))) ** 2
        return (values / (usual + 1e-30)).clip(-self.hyper.clip, self.hyper.clip)


def _mean_of_nonzero(values: np.ndarray) -> np.ndarray:
    counts = np.count_nonzero(values, axis=1, keepdims=True)
    return values.sum(axis=1, keepdims=True) / counts.clip(min=1)
