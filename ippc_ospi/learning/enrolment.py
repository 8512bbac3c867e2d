"""Which courses start the race, and their networks. An earlier course wins a tie."""

import contextlib
from collections.abc import Iterator

import numpy as np
import torch

from ippc_ospi.learning.course import Course
from ippc_ospi.learning.fitting import typical_size
from ippc_ospi.learning.models import Architecture, NeuralPolicy, NeuralValue, TrainedPolicy
from ippc_ospi.learning.preparation import Materials, architectures
from ippc_ospi.learning.routes.course import RouteCourse
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.search.rollouts import returns
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys

AnyCourse = Course | RouteCourse


def may_route(simulator: Simulator, settings: LearningSettings) -> bool:
    return settings.network == "auto" and RouteCourse.suits(simulator)


def enrol(
    materials: Materials, settings: LearningSettings, budget: float, start: TrainedPolicy | None
) -> list[AnyCourse]:
    """Slopes teach quickly, but are blind to a cliff in the reward, so both ways are tried."""
    courses: list[AnyCourse] = []
    if may_route(materials.simulator, settings):
        courses.append(RouteCourse(materials, start.policy if start else None))
    for slopes in (materials.slopes, None) if materials.slopes else (None,):
        for policy, value in _networks(materials, settings, budget, start):
            courses.append(Course(materials, policy, value, slopes))
    return courses


def _networks(
    materials: Materials, settings: LearningSettings, budget: float, start: TrainedPolicy | None
) -> Iterator[tuple[NeuralPolicy, NeuralValue]]:
    if start and start.value:
        yield start.policy.snapshot(), start.value.snapshot()
    elif start and not start.policy.architecture.is_route:
        critic = architectures(materials, settings, budget)[0][1]
        yield start.policy.snapshot(), _new_value(materials, critic, start.policy)
    else:
        for actor, critic in architectures(materials, settings, budget):
            with _seeded(materials.rng):
                policy = NeuralPolicy(materials.simulator.useful_actions, materials.encoder, actor)
            policy.set_numeric_scores(materials.steady_scores)
            yield policy, _new_value(materials, critic, policy)


def _new_value(materials: Materials, critic: Architecture, policy: NeuralPolicy) -> NeuralValue:
    """One that starts at about the size of the policy's returns."""
    simulator, rng, rounds = materials.simulator, materials.rng, materials.rounds
    with _seeded(rng):
        value = NeuralValue(materials.encoder, critic)
    horizon, starts = simulator.problem.horizon, materials.some_landmarks()
    steps_to_go = rng.integers(1, horizon + 1, rounds)
    totals = returns(simulator, policy, starts, steps_to_go, random_keys(rng, rounds))
    totals = np.where(np.abs(totals) < 1e30, totals, 0)
    value.scale = typical_size(totals) if totals.any() else 1.0
    value.set_typical_value(horizon * totals.sum() / steps_to_go.sum())
    value.refresh()
    return value


@contextlib.contextmanager
def _seeded(rng: np.random.Generator) -> Iterator[None]:
    with torch.random.fork_rng([]):
        torch.manual_seed(int(rng.integers(2**62)))
        yield
