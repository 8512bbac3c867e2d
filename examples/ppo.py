"""Train Stable-Baselines3's PPO on the fast simulator, and improve its policy by search.

    pip install stable-baselines3
    python examples/ppo.py [DOMAIN INSTANCE]

Both are scored by pyRDDLGym's own environment, on the same seeds. The problem must be fully
observed, with `Discrete` actions.
"""

import sys
from typing import Any

import numpy as np
import pyRDDLGym
import torch
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from ippc_ospi import Batched, Config, Planner, load_problem, make_vec


class ForBaselines(VecEnv):
    """Stable-Baselines3 has a vector interface of its own, in place of Gymnasium's."""

    def __init__(self, env: Any) -> None:
        self.env = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        return self.env.reset(seed=self._seeds[0])[0]

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        """The time is observed, so the horizon is a true end, with nothing to bootstrap from."""
        observations, rewards, terminated, truncated, _ = self.env.step(self.actions)
        return observations, rewards, terminated | truncated, [{} for _ in rewards]

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.env, attr_name)] * self.num_envs

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self.env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **named: Any) -> list:
        return [getattr(self.env, method_name)(*args, **named)]

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False] * self.num_envs

    def close(self) -> None:
        self.env.close()


def main(
    domain: str = "SysAdmin_MDP_ippc2011",
    instance: str = "5",
    steps: int = 2_000_000,
    rounds: int = 40,
    samples: int = 2000,
) -> tuple[float, float]:
    """The search's gain in a round, and half the width of its 95% interval."""
    torch.set_num_threads(1)
    problem = load_problem(domain, instance)
    env = make_vec(problem, num_envs=256, with_time=True, autoreset_mode="SameStep")
    scaled = VecNormalize(ForBaselines(env), norm_obs=False)
    ppo = PPO(
        "MlpPolicy", scaled, learning_rate=2e-3, n_steps=40, batch_size=1024, n_epochs=4,
        gamma=0.95, gae_lambda=0.8, seed=0, device="cpu",
    ).learn(steps)  # fmt: skip

    logits = torch.nn.Sequential(ppo.policy.mlp_extractor.policy_net, ppo.policy.action_net)
    policy = Batched(logits, with_time=True)

    def rewards_under(**search: Any) -> np.ndarray:
        planner = Planner(problem, Config(search=search), policy=policy, seed=0)
        seeds = range(1000, 1000 + rounds)
        return np.array([planner.evaluate(referee, seed=seed)["mean"] for seed in seeds])

    referee = pyRDDLGym.make(domain, instance)
    alone = rewards_under(max_discrepancies=0)
    searched = rewards_under(samples=samples)
    for name, values in {"PPO": alone, "With search": searched, "Gain": searched - alone}.items():
        mean, half_width = values.mean(), stats.t.ppf(0.975, rounds - 1) * stats.sem(values)
        print(f"{name}: {mean:.1f} ± {half_width:.1f}")
    return mean, half_width


if __name__ == "__main__":
    main(*sys.argv[1:3])
