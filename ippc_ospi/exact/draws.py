"""Every outcome of a discrete draw, with its probability."""

from typing import NamedTuple

import numpy as np

from ippc_ospi.exact import TooLarge, Unsolvable
from ippc_ospi.simulator.batches import distinct, hashes
from ippc_ospi.simulator.compiler.distributions import Distributions
from ippc_ospi.simulator.compiler.graph import TRUE, ZERO, Graph

_TAIL = 1e-12  # the mass that is cut from each end of a distribution
_MOST_VALUES = 5_000_000  # of one batch of distributions
_SCIPY_NAMES = {
    "Poisson": "poisson", "Binomial": "binom", "Geometric": "geom", "NegativeBinomial": "nbinom",
}  # fmt: skip


class Outcomes(NamedTuple):
    """Column i of some batch has the `counts[i]` outcomes from `starts[i]` on."""

    starts: np.ndarray
    counts: np.ndarray
    values: np.ndarray
    chances: np.ndarray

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

    def sample(self, name: str, a: int, b: int = ZERO) -> int:
        if name not in _SCIPY_NAMES:
            return super().sample(name, a, b)
        node = self._draw("poisson", *((a,) if name in ("Poisson", "Geometric") else (a, b)))
        self.names[self.graph[node].value] = name
        return node

    def name_of(self, draw: int) -> str:
        node = self.graph[draw]
        if node.operation != "bernoulli" and node.value not in self.names:
            raise Unsolvable("it draws from a continuous distribution")
        return self.names.get(node.value, "Bernoulli")


def outcomes_of(name: str, parameters: np.ndarray) -> Outcomes:
    """`parameters` is (parameters, batch). Where they are invalid, the one outcome is NaN."""
    if name == "Bernoulli":
        heads = np.nan_to_num(parameters[0]).clip(0, 1)
        starts = 2 * np.arange(len(heads)) + (heads == 1)
        chances = np.column_stack([1 - heads, heads]).ravel()
        return Outcomes(
            starts, 1 + ((heads > 0) & (heads < 1)), np.arange(len(chances)) % 2, chances
        )

    from scipy import stats  # it takes half a second, and most problems have only coins

    distribution = getattr(stats, _SCIPY_NAMES[name])
    kinds, firsts = distinct(np.empty(0, np.uint64), hashes(parameters))
    parameters = parameters[:, firsts]
    with np.errstate(all="ignore"):
        low = np.fmax(distribution.ppf(_TAIL, *parameters), distribution.support(*parameters)[0])
        high = np.fmax(distribution.ppf(1 - _TAIL, *parameters), low)
        counts = np.nan_to_num(high - low + 1, nan=1)
        if counts.sum() > _MOST_VALUES:
            raise TooLarge(f"a {name} draw has too many likely values")
        owners, offsets = spread(counts := counts.astype(np.int64))
        values = low[owners] + offsets
        chances = np.nan_to_num(distribution.pmf(values, *parameters[:, owners]), nan=1)
    chances /= np.bincount(owners, chances)[owners]
    return Outcomes((counts.cumsum() - counts)[kinds], counts[kinds], values, chances)


def spread(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each position so many times, and beside it the numbers from 0 up."""
    owners = np.arange(len(counts)).repeat(counts)
    return owners, np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
