"""PPO and JaxPlan, each trained for a while and stopped at some times on the way.

Both are helped where they would fail: an illegal action is replaced by the nearest legal one, and
PPO trains in our simulator, with its unbounded actions scaled to the range of our random ones.
"""

import os
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from ippc_ospi import Batched, make_vec
from ippc_ospi.experiments.refereed import Actor, policy_actor
from ippc_ospi.policies.baselines import RandomPolicy
from ippc_ospi.policies.batched import BatchedPolicy
from ippc_ospi.policies.rollouts import whole_rounds
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys

_ENVIRONMENTS, _STEPS = 256, 32


def ppo(simulator: Simulator, times: Sequence[float], seed: int) -> Iterator[Actor]:
    """Stable-Baselines3's, with a falling learning rate. The clock stops while an actor is used."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    from examples.ppo import ForBaselines

    torch.set_num_threads(1)
    env = make_vec(
        simulator.problem, num_envs=_ENVIRONMENTS, with_time=True, autoreset_mode="SameStep"
    )
    is_box = isinstance(env.single_action_space, spaces.Box)
    low, high = _range(simulator, env.single_action_space) if is_box else (0, 0)

    def unscaled(actions: np.ndarray) -> np.ndarray:
        return low + (high - low) * (actions.clip(-1, 1) + 1) / 2 if is_box else actions

    class Scaled(ForBaselines):
        def step_async(self, actions: np.ndarray) -> None:
            super().step_async(unscaled(actions))

    inner, spent = Scaled(env), 0.0
    inner.action_space = spaces.Box(-1, 1, np.shape(low)) if is_box else inner.action_space
    discount = min(simulator.problem.discount, 0.99)
    normalised = VecNormalize(inner, gamma=discount)
    model = PPO(
        "MlpPolicy", normalised, lambda _: 2e-3 * max(1 - spent / times[-1], 0.02), _STEPS, 1024, 4,
        discount, 0.9, policy_kwargs={"log_std_init": -1.0}, seed=seed, device="cpu",
    )  # fmt: skip
    for seconds in times:
        while spent < seconds:
            start = time.perf_counter()
            model.learn(_ENVIRONMENTS * _STEPS, reset_num_timesteps=False)
            spent += time.perf_counter() - start

        def act(observations: np.ndarray) -> np.ndarray:
            scaled = np.asarray(normalised.normalize_obs(observations))
            return unscaled(model.predict(scaled, deterministic=True)[0])

        yield policy_actor(BatchedPolicy(simulator, Batched(act, with_time=True)))


def _range(simulator: Simulator, space: Any) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    steps = whole_rounds(
        simulator, RandomPolicy(simulator.legal_actions, rng), random_keys(rng, 64)
    )
    low, high = np.quantile(np.hstack([step.actions for step in steps]), (0.001, 0.999), axis=1)
    bounds = (space.low, low), (space.high, high)
    low, high = (np.where(np.isfinite(given), given, met) for given, met in bounds)
    return low, high


def jaxplan(simulator: Simulator, times: Sequence[float], seed: int) -> Iterator[Actor]:
    """Its deep reactive policy. Compiling is not on its clock."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    from benchmarks.jaxplan_client import JaxPlan

    problem, coding = simulator.problem, simulator.coding
    settings = {"optimizer_kwargs": {"learning_rate": 1e-3}}
    planner, spent = JaxPlan(problem, "drp", seed, settings), 0.0

    def act(states: np.ndarray, steps_to_go: int) -> list[np.ndarray | None]:
        step = problem.horizon - steps_to_go
        return [coding.from_vector(planner.act(own.astype(float), step)) for own in states.T]

    for seconds in times:
        start = time.perf_counter() - spent
        while (spent := time.perf_counter() - start) < seconds:
            planner.update()
        yield act
