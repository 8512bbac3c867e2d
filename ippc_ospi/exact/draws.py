"""Every outcome of a discrete draw, with its probability."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ippc_ospi.exact import TooLarge, Unsolvable
from ippc_ospi.simulator.batches import distinct, hashes
from ippc_ospi.simulator.compiler.distributions import Distributions
from ippc_ospi.simulator.compiler.graph import ONE, TRUE, ZERO, Graph

TAIL = 1e-12  # the mass that is cut from each end of a distribution
_CHANCE_ROUNDING, _TOTAL_ROUNDING = 1e-9, 1.1e-5  # the second is what pyRDDLGym allows
_MOST_VALUES = 5_000_000  # of one batch of distributions
_SCIPY_NAMES = {
    "Poisson": "poisson", "Binomial": "binom", "Geometric": "geom", "NegativeBinomial": "nbinom",
}  # fmt: skip
_CATEGORICAL = ("Discrete", "UnnormDiscrete")


class Outcomes(NamedTuple):
    """Column i of some batch has the `counts[i]` outcomes from `starts[i]` on."""

    starts: np.ndarray
    counts: np.ndarray
    values: np.ndarray
    chances: np.ndarray
    is_cut: bool = False  # whether a tail was left out

    @classmethod
    def certain(cls, batch: int) -> "Outcomes":
        return cls(np.zeros(batch, np.int64), np.ones(batch, np.int64), np.zeros(1), np.ones(1))


class EnumerableDraws(Distributions):
    """Keeps each discrete distribution whole, where the simulator builds it from continuous ones.

    Such a graph is only ever enumerated, never sampled.
    """

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self.names: dict[int, str] = {}  # of the distribution, by a draw's identity

    def bernoulli(self, chance: int, reached: int = TRUE) -> int:
        """A coin in a branch not taken lands false; otherwise each would double the outcomes."""
        return super().bernoulli(self.graph.select(reached, chance, ZERO))

    def discrete(
        self, weights: Sequence[int], reached: int = TRUE, are_chances: bool = False
    ) -> int:
        """One draw: as a chain of coins it would take a stage for each value."""
        g, name = self.graph, _CATEGORICAL[not are_chances]
        own = [g.select(reached, w, ZERO if i else ONE) for i, w in enumerate(weights)]
        return g.apply("min", self._whole(name, *own), g.constant(len(weights) - 1))  # its range

    def sample(self, name: str, a: int, b: int = ZERO, reached: int = TRUE) -> int:
        if name not in _SCIPY_NAMES:
            return super().sample(name, a, b)
        parameters = (a,) if name in ("Poisson", "Geometric") else (a, b)
        idle = ZERO if name == "Poisson" else ONE  # valid, and with one outcome
        return self._whole(name, *(self.graph.select(reached, p, idle) for p in parameters))

    def _whole(self, name: str, *parameters: int) -> int:
        node = self._draw("poisson", *parameters)  # which stands for any natural number
        self.names[self.graph[node].value] = name
        return node

    def name_of(self, draw: int) -> str:
        node = self.graph[draw]
        if node.operation != "bernoulli" and node.value not in self.names:
            raise Unsolvable("it draws from a continuous distribution")
        return self.names.get(node.value, "Bernoulli")


def outcomes_of(name: str, parameters: np.ndarray) -> Outcomes:
    """`parameters` is (parameters, batch). Raises if the referees would refuse some."""
    if name == "Bernoulli":
        return _categorical(name, np.vstack([1 - parameters, parameters]))
    if name in _CATEGORICAL:
        return _categorical(name, parameters)
    from scipy import stats  # it takes half a second, and most problems have only coins

    distribution = getattr(stats, _SCIPY_NAMES[name])
    kinds, firsts = distinct(np.empty(0, np.uint64), hashes(parameters))
    parameters = parameters[:, firsts]
    with np.errstate(all="ignore"):
        least, most = distribution.support(*parameters)
        _check(name, ~np.isnan(least), parameters)
        low = np.fmax(distribution.ppf(TAIL, *parameters), least)
        high = np.fmax(distribution.ppf(1 - TAIL, *parameters), low)
        counts = high - low + 1
        if counts.sum() > _MOST_VALUES:
            raise TooLarge(f"a {name} draw has too many likely values")
        owners, offsets = spread(counts := counts.astype(np.int64))
        values = low[owners] + offsets
        chances = distribution.pmf(values, *parameters[:, owners])
    chances /= np.bincount(owners, chances)[owners]
    is_cut = bool(((low > least) | (high < most)).any())
    return Outcomes((counts.cumsum() - counts)[kinds], counts[kinds], values, chances, is_cut)


def _categorical(name: str, weights: np.ndarray) -> Outcomes:
    """`weights` is (values, batch)."""
    totals = weights.sum(axis=0)
    is_whole = totals > 0 if name == "UnnormDiscrete" else np.abs(totals - 1) <= _TOTAL_ROUNDING
    shown = weights[1:] if name == "Bernoulli" else weights
    _check(name, is_whole & np.isfinite(totals) & (weights.min(axis=0) >= -_CHANCE_ROUNDING), shown)
    owners, values = np.nonzero(weights.T > 0)
    counts, chances = np.bincount(owners, minlength=len(totals)), weights[values, owners]
    return Outcomes(counts.cumsum() - counts, counts, values, chances / totals[owners])


def _check(name: str, is_valid: np.ndarray, parameters: np.ndarray) -> None:
    if not is_valid.all():
        shown = ", ".join(f"{number:g}" for number in parameters[:, is_valid.argmin()])[:100]
        raise Unsolvable(f"play can reach the impossible draw {name}({shown})")


def spread(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each position so many times, and beside it the numbers from 0 up."""
    owners = np.arange(len(counts)).repeat(counts)
    return owners, np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
