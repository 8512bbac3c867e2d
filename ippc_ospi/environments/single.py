"""One Gymnasium environment on the compiled simulator."""

from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded

from ippc_ospi.environments.forward_model import ForwardModel, Illegal
from ippc_ospi.environments.rounds import Rounds
from ippc_ospi.errors import InputError


class Environment(gymnasium.Env[np.ndarray, Any]):
    """What `make` returns: a Gymnasium environment with action masks."""

    def __init__(self, model: ForwardModel, with_time: bool) -> None:
        self.model, self._rounds, self._is_running = model, Rounds(model, 1, with_time), False
        self.observation_space = self._rounds.flat_observations.space
        self.observation_names = self._rounds.flat_observations.names
        self.action_space, self.action_names = model.action_space, model.action_names

    @property
    def state(self) -> np.ndarray:
        """For `model`. In a POMDP it is the hidden state."""
        return self._rounds.states[0]

    def action_masks(self) -> np.ndarray:
        if (masks := self._rounds.masks()) is None:
            raise InputError("actions with numbers have no mask; see `model.is_legal`")
        return masks[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._rounds.restart(np.ones(1, bool))
        self._is_running = True
        return self._rounds.observations()[0], self._info()

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if not self._is_running:
            raise ResetNeeded("no round is running; call `reset`")
        outcome = self._rounds.step([action], self.np_random)
        reward, terminated, truncated, illegal = (array.item() for array in outcome)
        info = self._info() | {"illegal": illegal}
        return self._rounds.observations()[0], reward, terminated, truncated, info

    def _info(self) -> dict[str, Any]:
        masks = self._rounds.masks()
        return {} if masks is None else {"action_mask": masks[0].view(np.int8)}


def make(
    problem: Any, *more: Any, illegal: Illegal = "replace", with_time: bool = False
) -> Environment:
    """A Gymnasium environment. The arguments are those of `make_vec`."""
    model = ForwardModel(problem, *more, illegal=illegal)
    env = Environment(model, with_time)
    env.spec = EnvSpec(
        "ippc-ospi/RDDL",
        partial(make, problem, *more),
        kwargs={"illegal": illegal, "with_time": with_time},
        order_enforce=False,
        disable_env_checker=True,
    )
    return env
