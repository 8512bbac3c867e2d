"""Optimise a plan, and make a policy that imitates it exactly."""

import time
from collections.abc import Callable

import numpy as np
import torch

from ippc_ospi.learning.features import Encoder, choose_features
from ippc_ospi.learning.models import Architecture, NeuralPolicy, TrainedPolicy
from ippc_ospi.learning.networks import Route
from ippc_ospi.learning.preparation import Materials
from ippc_ospi.learning.routes.optimiser import PlanOptimiser
from ippc_ospi.learning.sequences import most_sequences, unroll_rounds
from ippc_ospi.simulator import Simulator

EXPLORING = (0.7, 0.2)  # the share of a generation, at the start of training and at its end
_FEWEST_PLANS = 32  # in a generation


class RouteCourse:
    @staticmethod
    def suits(simulator: Simulator) -> bool:
        is_numeric = len(simulator.coding.numeric_rows) > 0
        return (
            is_numeric and most_sequences(simulator) >= _FEWEST_PLANS and simulator.is_deterministic
        )

    def __init__(self, materials: Materials, start: NeuralPolicy | None = None) -> None:
        self.materials, self.updates, self.seconds = materials, 0, 0.0
        simulator, horizon = materials.simulator, materials.simulator.problem.horizon
        if start:
            keys = materials.exam_keys[:1]
            plan = unroll_rounds(simulator, lambda _, *now: start.scores(*now), keys).scores[..., 0]
        else:
            plan = np.full((horizon, simulator.coding.score_count), -1, np.float32)
            plan[:, len(simulator.coding.atoms) :] = materials.steady_scores
        batch = int(np.clip(materials.rounds, _FEWEST_PLANS, most_sequences(simulator)))
        self._optimiser = PlanOptimiser(simulator, materials.slopes, plan, batch, materials.rng)

    def update(self, progress: float, is_late: Callable[[], bool]) -> None:
        start = time.monotonic()
        self._optimiser.improve(float(np.interp(progress, (0, 1), EXPLORING)))
        self.updates, self.seconds = self.updates + 1, self.seconds + time.monotonic() - start

    def examine(self) -> TrainedPolicy:
        """The best plan as a policy. It has no leaf values, since one rollout is exact."""
        simulator, played = self.materials.simulator, self._optimiser.play([self._optimiser.best])
        steps = np.flatnonzero(played.steps_to_go[:-1, 0])
        states = np.ascontiguousarray(played.states[steps, :, 0].T)
        encoder = Encoder(simulator, choose_features(simulator, states, forecasts=0))
        architecture = Architecture((len(steps),), is_route=True)
        policy = NeuralPolicy(simulator.useful_actions, encoder, architecture)
        assert isinstance(policy.network, Route)
        policy.network.places[:] = torch.from_numpy(encoder(states, played.steps_to_go[steps, 0]).T)
        policy.network.scores[:] = torch.from_numpy(played.scores[steps, :, 0])
        return TrainedPolicy(policy, None, self.seconds, self.materials.estimate(policy))
