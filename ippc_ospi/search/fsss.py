"""Forward Search Sparse Sampling (Walsh, Goschin and Littman, 2010), in waves.

Every node has a lower and an upper bound on the value that sparse sampling would give it. A
trial walks down from the roots, along actions that could still be the best, to successors
whose bounds have not met; then it backs the bounds up. Each depth of a trial is one wave: one
call to the policy and one to the simulator for all its nodes, in all the trees of a batch.

A sample's luck depends on where it is in the tree and not on when it is drawn, so pruning and
the order of the trials cannot change the result.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ippc_ospi.search.ingredients import Choices, Chooser, LeafEvaluation
from ippc_ospi.search.layer import Layer
from ippc_ospi.simulator import Simulator, Transitions, noise
from ippc_ospi.simulator.batches import columns, hashes

Step = Callable[[np.ndarray, np.ndarray, np.ndarray], Transitions]  # states, actions, keys


@dataclass(frozen=True)
class Sampling:
    widths: tuple[int, ...] = (3,)  # C by depth; the last serves every deeper node too
    shared_luck: bool = True  # all nodes of a tree at one depth use the same random numbers
    # Follow only each node's most promising action in a trial. That prunes most, but takes
    # many small waves; following every action that is not ruled out takes a single trial.
    optimistic: bool = False

    def width_at(self, depth: int) -> int:
        return self.widths[min(depth, len(self.widths) - 1)]


@dataclass(frozen=True)
class RootValues:
    lower: np.ndarray  # (root choices,)
    upper: np.ndarray
    transitions: int  # how many were sampled


@dataclass(frozen=True)
class FSSS:
    step: Step
    reward_range: tuple[float, float]
    discount: float
    choose: Chooser
    leaf: LeafEvaluation
    sampling: Sampling

    @classmethod
    def on(
        cls, simulator: Simulator, choose: Chooser, leaf: LeafEvaluation, sampling: Sampling
    ) -> "FSSS":
        return cls(
            simulator.step,
            simulator.reward_range,
            simulator.problem.discount,
            choose,
            leaf,
            sampling,
        )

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
        top = forest.layers[0]
        return RootValues(top.edge_lower, top.edge_upper, forest.transitions)

    def prior_bounds(self, steps: int) -> np.ndarray:
        """(2, steps + 1) bounds on a node that is `steps` above the leaves, by its steps to go."""
        limits = [
            (min(low, 0.0), max(high, 0.0)) for low, high in (self.reward_range, self.leaf.bounds)
        ]
        reward, leaf = np.clip(limits, -1e100, 1e100)[:, :, None]  # finite, so that 0 * it is 0
        weights = self.discount ** np.arange(steps + 1)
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
        self.horizon = min(search.choose.horizon, int(steps_to_go.max()))
        self.layers = [Layer(states, search.sampling.width_at(d)) for d in range(self.horizon + 1)]
        trees = np.arange(len(keys))
        bounds = search.prior_bounds(self.horizon)
        self.layers[0].add_nodes(states, trees, np.zeros_like(trees), steps_to_go, bounds)
        self._sample(0, trees, roots)

    def trial(self, settle_all: bool) -> bool:
        """Whether there was anything left to do."""
        edges = self._edges_to_follow(0, self._open_root_edges(settle_all))
        if not len(edges):
            return False
        for depth in range(1, self.horizon + 1):
            layer = self.layers[depth]
            is_open = np.zeros(len(layer.trees), bool)
            is_open[self.layers[depth - 1].children[:, edges]] = True
            is_open &= layer.lower < layer.upper
            if len(fresh := np.flatnonzero(is_open & ~layer.expanded)):
                self._expand(depth, fresh)
            undominated = layer.edge_upper >= layer.lower[layer.owners]
            if not len(edges := self._edges_to_follow(depth, is_open[layer.owners] & undominated)):
                break
        for depth in reversed(range(self.horizon)):
            self.layers[depth].back_up(self.layers[depth + 1], self.search.discount)
        return True

    def _open_root_edges(self, settle_all: bool) -> np.ndarray:
        top = self.layers[0]
        if settle_all:
            return np.ones(len(top.owners), bool)
        contends = top.edge_upper >= top.lower[top.owners]
        return contends & (np.bincount(top.owners, contends)[top.owners] > 1)

    def _edges_to_follow(self, depth: int, candidates: np.ndarray) -> np.ndarray:
        layer = self.layers[depth]
        edges = np.flatnonzero(candidates & (layer.edge_lower < layer.edge_upper))
        if self.search.sampling.optimistic:
            edges = edges[np.argsort(-layer.edge_upper[edges], kind="stable")]
            edges = edges[np.unique(layer.owners[edges], return_index=True)[1]]
        return edges

    def _expand(self, depth: int, nodes: np.ndarray) -> None:
        layer, leaves = self.layers[depth], nodes
        if depth < self.horizon:
            choices = self.search.choose(
                layer.states_of(nodes), layer.steps_to_go[nodes], depth, layer.histories[nodes]
            )
            self._sample(depth, nodes, choices)
            leaves = nodes[np.bincount(choices.owners, minlength=len(nodes)) == 0]
        if len(leaves):
            values = self.search.leaf(layer.states_of(leaves), layer.steps_to_go[leaves])
            layer.lower[leaves] = layer.upper[leaves] = values

    def _sample(self, depth: int, nodes: np.ndarray, choices: Choices) -> None:
        """Draw C successors for each choice and add them to the next layer."""
        layer, below, sampling = self.layers[depth], self.layers[depth + 1], self.search.sampling
        width, owners = sampling.width_at(depth), nodes[choices.owners]
        keys = self.keys[layer.trees[owners]]
        if not sampling.shared_luck:
            keys = keys ^ (hashes(choices.actions, layer.hashes[owners]) >> 32).astype(np.uint32)
        keys = np.concatenate([noise.derive(keys, depth << 16 | c) for c in range(width)])
        repeated = np.arange(len(keys)) % max(len(owners), 1) if width > 1 else slice(None)
        parents = owners[repeated]
        actions = choices.actions if width == 1 else np.tile(choices.actions, width)

        step = self.search.step(columns(layer.states, parents), actions, keys)
        children = below.add_nodes(
            step.states,
            layer.trees[parents],
            choices.histories[repeated],
            (layer.steps_to_go[parents] - 1) * ~step.terminal,
            self.search.prior_bounds(self.horizon - depth - 1),
        )
        rewards = step.rewards.reshape(width, -1).sum(axis=0) / width
        layer.add_edges(owners, rewards, children.reshape(width, -1))
        layer.expanded[nodes] = True
        layer.back_up(below, self.search.discount)
        self.transitions += len(keys)
