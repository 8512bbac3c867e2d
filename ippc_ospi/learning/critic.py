"""A value for each component, learned by temporal differences with reward centring."""

import numpy as np

from ippc_ospi.learning.block_regression import BlockRegression, typical_spread
from ippc_ospi.policies.networks.blocks import Blocks
from ippc_ospi.policies.networks.expressions import Expressions

_MEMORY = 0.9  # of the mean reward and of the scale, from one batch to the next
_SAMPLE = 512  # states that tell the scale
_OUTLIER = 3.0  # scales, beyond which a reward counts no further towards the mean


class Critic:
    """The network gives only what a state is worth beyond the mean reward of each step to go. That
    is a small part of a long round's value, and all that tells actions apart."""

    def __init__(self, inputs: Expressions, network: Blocks, rng: np.random.Generator) -> None:
        self._inputs, self.regression, self._batches = inputs, BlockRegression(network, rng), 0
        self.mean_rewards, self.discount = np.zeros((len(network.reads), 1)), 1.0

    def __call__(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        """(components, batch)"""
        beyond = self.regression.network(self._inputs(states, steps_to_go))[:, 0]
        return beyond * (steps_to_go > 0) + self._baseline(steps_to_go)

    def learn(
        self, inputs: np.ndarray, steps_to_go: np.ndarray, targets: np.ndarray,
        rewards: np.ndarray, rate_factor: float, passes: int,
    ) -> None:  # fmt: skip
        """`rewards` are the first of each target."""
        beyond = targets - self._baseline(steps_to_go)
        is_sound = (np.abs(beyond) < 1e30).all(axis=0)
        if not len(sample := np.flatnonzero(is_sound)[:: len(is_sound) // _SAMPLE + 1]):
            return
        self._batches += 1
        news, scales = max(1 - _MEMORY, 1 / self._batches), self.regression.network.scales
        spreads = typical_spread(beyond[:, sample])[..., None]
        self.regression.rescale(scales * np.where(spreads > 1e-9, spreads / scales, 1) ** news)
        wanted = np.where(is_sound, beyond, np.nan)[:, None]
        self.regression.fit(inputs, wanted, rate_factor, passes)

        usual, reach = np.median(rewards[:, sample], axis=1, keepdims=True), _OUTLIER * scales[:, 0]
        tame = rewards[:, is_sound].clip(usual - reach, usual + reach)
        self.mean_rewards += news * (tame.mean(axis=1, keepdims=True) - self.mean_rewards)

    def _baseline(self, steps_to_go: np.ndarray) -> np.ndarray:
        lengths = np.append(0, self.discount ** np.arange(steps_to_go.max(initial=0))).cumsum()
        return self.mean_rewards * lengths[steps_to_go]
