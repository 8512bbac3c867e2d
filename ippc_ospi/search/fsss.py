"""Forward Search Sparse Sampling (Walsh, Goschin and Littman, 2010), in waves.

Every node has a lower and an upper bound on the value that sparse sampling would give it. A
trial walks down from the roots, along actions that could still be the best, to successors
whose bounds have not met; then it backs the bounds up. Each depth of a trial is one wave: one
call to the policy and one to the simulator for all its nodes, in all the trees of a batch.

A sample's noise depends on where it is in the tree and not on when it is drawn, so pruning and
the order of the trials cannot change the result.
"""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from ippc_ospi.choice import LimitedDiscrepancy
from ippc_ospi.choice.batched import BatchedLDCF, Choices, Chooser
from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.policies import Policy
from ippc_ospi.search.layer import Layer, Places
from ippc_ospi.search.leaves import LeafEvaluation
from ippc_ospi.simulator import Simulator, noise
from ippc_ospi.simulator.batches import best_of_each

_LEAF_SALT, _SELECTION_SALT = 0x4000, 0x8000  # beyond any sampling width


@dataclass(frozen=True)
class Sampling:
    """The sampling width at each depth, and how samples are shared and followed."""

    widths: tuple[int, ...] = (3,)  # C by depth; the last serves every deeper node too
    common_noise: bool = True  # all nodes of a tree at one depth get common random numbers
    # Follow only each node's most promising action in a trial. That prunes most, but takes
    # many small waves; following every action that is not ruled out takes a single trial.
    optimistic: bool = False
    # If not 0, a node below the root chooses its action on so many samples of its own, and that
    # action alone is valued. The best of several on the very samples that value them is hindsight.
    selection_width: int = 0

    def width_at(self, depth: int) -> int:
        return self.widths[min(depth, len(self.widths) - 1)]


@dataclass(frozen=True)
class RootValues:
    """The bounds on the value of each root action, and the transitions that they took."""

    lower: np.ndarray  # (root choices,)
    upper: np.ndarray
    transitions: int  # how many were sampled


@dataclass(frozen=True)
class FSSS:
    """Searches many trees at once, under one choice function and one leaf evaluation."""

    simulator: Simulator
    choose: Chooser
    leaf: LeafEvaluation
    sampling: Sampling
    deadline: Deadline = NEVER

    @classmethod
    def policy_rollout(
        cls,
        simulator: Simulator,
        policy: Policy,
        leaf: LeafEvaluation,
        horizon: int,
        width: int,
        deadline: Deadline = NEVER,
    ) -> "FSSS":
        """Any action at the root, and only the policy's below it."""
        chooser = BatchedLDCF(policy.propose, LimitedDiscrepancy.policy_rollout(horizon))
        return cls(simulator, chooser, leaf, Sampling((width,)), deadline)

    def __call__(
        self,
        states: np.ndarray,
        steps_to_go: np.ndarray,
        keys: np.ndarray,
        roots: Choices,
        settle_all: bool = False,
    ) -> RootValues:
        """Search one tree for each column of `states`, starting with the actions in `roots`.

        Stops when each tree's best action is known or, with `settle_all`, every action's value.
        """
        forest = _Forest(self, states, steps_to_go, keys, roots)
        while forest.trial(settle_all):
            pass
        top = forest.layers[0].edges
        return RootValues(top.lower, top.upper, forest.transitions)


@dataclass(frozen=True)
class _Below:
    """A choice function as it is seen from a node at some depth."""

    choose: Chooser
    depth: int

    @property
    def horizon(self) -> int:
        return self.choose.horizon - self.depth

    def __call__(
        self, states: np.ndarray, steps_to_go: np.ndarray, depth: int, histories: np.ndarray
    ) -> Choices:
        return self.choose(states, steps_to_go, self.depth + depth, histories)


@functools.lru_cache(maxsize=1024)
def _prior_bounds(
    rewards: tuple[float, float], leaves: tuple[float, float], discount: float, steps: int
) -> np.ndarray:
    """(2, steps + 1) bounds on a node that is `steps` above the leaves, by its steps to go."""
    limits = [(min(low, 0.0), max(high, 0.0)) for low, high in (rewards, leaves)]  # a round may end
    reward, leaf = np.clip(limits, -1e100, 1e100)[:, :, None]  # finite, so that 0 times it is 0
    weights = discount ** np.arange(steps + 1)
    bounds = reward * (np.cumsum(weights) - weights) + leaf * weights.max()
    # With no step to go the value is 0. With any, even a leaf's value is still unknown.
    return np.hstack([np.zeros((2, 1)), bounds[:, min(steps, 1) :]])


class _Forest:
    def __init__(
        self,
        search: FSSS,
        states: np.ndarray,
        steps_to_go: np.ndarray,
        keys: np.ndarray,
        roots: Choices,
    ) -> None:
        self.search, self.keys, self.transitions = search, keys, 0
        self.discount = search.simulator.problem.discount
        self.horizon = min(search.choose.horizon, int(steps_to_go.max()))
        self.layers = [Layer(merges=depth > 0) for depth in range(self.horizon + 1)]
        trees = np.arange(len(keys))
        places = Places(trees, np.zeros_like(trees), steps_to_go, np.zeros(len(keys), bool))
        self.layers[0].add_nodes(states, places, self._bounds(0))
        self._sample(0, trees, roots)

    def trial(self, settle_all: bool) -> bool:
        """Whether there was anything left to do."""
        depth, edges = 0, self._followed(0, self._open_root_edges(settle_all))
        while len(edges):
            self.search.deadline.enforce()
            depth += 1
            is_open, fresh = self.layers[depth].open_nodes(self.layers[depth - 1], edges)
            if len(fresh):
                self._expand(depth, fresh)
            edges = self._followed(depth, self.layers[depth].open_edges(is_open))
        for level in reversed(range(depth)):
            self.layers[level].back_up(self.layers[level + 1], self.discount)
        return depth > 0

    def _open_root_edges(self, settle_all: bool) -> np.ndarray:
        nodes, edges = self.layers[0].nodes, self.layers[0].edges
        if settle_all:
            return np.flatnonzero(edges.lower < edges.upper)
        contenders = edges.owners[edges.upper >= nodes.lower[edges.owners]]
        return self.layers[0].open_edges(np.bincount(contenders, minlength=len(self.keys)) > 1)

    def _followed(self, depth: int, candidates: np.ndarray) -> np.ndarray:
        if not self.search.sampling.optimistic:
            return candidates
        edges = self.layers[depth].edges
        return candidates[best_of_each(edges.owners[candidates], edges.upper[candidates])]

    def _expand(self, depth: int, numbers: np.ndarray) -> None:
        layer, leaves = self.layers[depth], numbers
        nodes = layer.nodes
        if depth < self.horizon:
            states, steps_to_go = layer.states_of(numbers), nodes.steps_to_go[numbers]
            choices = self.search.choose(states, steps_to_go, depth, nodes.histories[numbers])
            if self.search.sampling.selection_width and (np.bincount(choices.owners) > 1).any():
                choices = self._selected(depth, numbers, choices)
            self._sample(depth, numbers, choices)
            leaves = numbers[np.bincount(choices.owners, minlength=len(numbers)) == 0]
        if len(leaves):
            states, keys = layer.states_of(leaves), self._keys(depth, leaves, _LEAF_SALT)
            values = self.search.leaf(states, nodes.steps_to_go[leaves], keys, self.search.deadline)
            nodes.lower[leaves] = nodes.upper[leaves] = values

    def _selected(self, depth: int, numbers: np.ndarray, choices: Choices) -> Choices:
        """Each node's best choice, by a search on other noise than this tree's."""
        search, layer, sampling = self.search, self.layers[depth], self.search.sampling
        widths = (sampling.selection_width, *(sampling.widths[depth + 1 :] or sampling.widths[-1:]))
        inner = dataclasses.replace(
            search,
            choose=_Below(search.choose, depth),
            sampling=dataclasses.replace(sampling, widths=widths, selection_width=0),
        )
        keys = self._keys(depth, numbers, _SELECTION_SALT)
        values = inner(layer.states_of(numbers), layer.nodes.steps_to_go[numbers], keys, choices)
        self.transitions += values.transitions
        best = best_of_each(choices.owners, values.lower)
        return Choices(choices.actions[:, best], choices.owners[best], choices.histories[best])

    def _keys(self, depth: int, numbers: np.ndarray, salt: int) -> np.ndarray:
        """Noise for some nodes that is independent of their samples'."""
        nodes = self.layers[depth].nodes
        keys = self.keys[nodes.trees[numbers]]
        if not self.search.sampling.common_noise:
            keys ^= (nodes.identities[numbers] >> 32).astype(np.uint32)
        return noise.derive(keys, depth << 16 | salt, 1)

    def _sample(self, depth: int, numbers: np.ndarray, choices: Choices) -> None:
        """Draw C successors for each choice and add them to the next layer."""
        layer, below, sampling = self.layers[depth], self.layers[depth + 1], self.search.sampling
        nodes, width, owners = layer.nodes, sampling.width_at(depth), numbers[choices.owners]
        drawn = layer.samples(owners, choices, self.keys, depth, width, sampling.common_noise)
        step = self.search.simulator.step(drawn.states, drawn.actions, drawn.keys)
        places = Places(drawn.trees, drawn.histories, drawn.steps_to_go, step.terminal)
        children = below.add_nodes(step.states, places, self._bounds(depth + 1))
        layer.add_edges(owners, step.rewards.reshape(width, -1), children.reshape(width, -1))
        nodes.expanded[numbers] = True
        layer.back_up(below, self.discount)
        self.transitions += len(drawn.keys)

    def _bounds(self, depth: int) -> np.ndarray:
        rewards, leaves = self.search.simulator.reward_range, self.search.leaf.bounds
        return _prior_bounds(rewards, leaves, self.discount, self.horizon - depth)
