"""The nodes of an instance's graph: every tuple of objects that has one of a few signatures."""

import math
from collections.abc import Iterable, Iterator
from itertools import accumulate, combinations

import numpy as np

from ippc_ospi.problem import Problem
from ippc_ospi.problem.facts import Signature, all_tuples

Places = tuple[int, ...]  # in a tuple


def embeddings(part: Signature, whole: Signature) -> Iterator[Places]:
    """Where `part` stands in `whole`, in its order."""
    for places in combinations(range(len(whole)), len(part)):
        if tuple(whole[place] for place in places) == part:
            yield places


class Nodes:
    """Node 0 is the empty tuple, which stands for the instance as a whole."""

    def __init__(self, problem: Problem, signatures: Iterable[Signature]) -> None:
        self.signatures = sorted({(), *signatures}, key=lambda own: (len(own), own))
        self._members = problem.model.type_to_objects
        sizes = [math.prod(self.shape(signature)) for signature in self.signatures]
        *firsts, self.count = accumulate(sizes, initial=0)
        self._firsts = dict(zip(self.signatures, firsts, strict=True))

    def shape(self, signature: Signature) -> tuple[int, ...]:
        return tuple(len(self._members[kind]) for kind in signature)

    def tuples(self, signature: Signature) -> np.ndarray:
        return all_tuples(self.shape(signature))

    def at(self, signature: Signature, objects: np.ndarray) -> np.ndarray:
        """The node of each row of `objects`."""
        shape = self.shape(signature)
        strides = np.array([math.prod(shape[i + 1 :]) for i in range(len(shape))], np.int64)
        return self._firsts[signature] + objects @ strides

    def all(self, signature: Signature) -> np.ndarray:
        return self.at(signature, self.tuples(signature))

    def around(self, signature: Signature, places: Places, objects: np.ndarray) -> np.ndarray:
        """(rows of `objects`, nodes) those that have these objects in these places."""
        others = [place for place in range(len(signature)) if place not in places]
        rest = all_tuples(self.shape(tuple(signature[place] for place in others)))
        whole = np.zeros((len(objects), len(rest), len(signature)), np.int64)
        whole[..., list(places)], whole[..., others] = objects[:, None], rest
        return self.at(signature, whole)

    def holding(self, part: Signature) -> list[tuple[Signature, Places]]:
        """Every signature that has `part` in it, the shortest first."""
        return [(whole, places) for whole in self.signatures for places in embeddings(part, whole)]

    def within(self, whole: Signature) -> list[tuple[Signature, Places]]:
        return [(part, places) for part in self.signatures for places in embeddings(part, whole)]
