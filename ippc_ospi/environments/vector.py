"""A Gymnasium vector environment: one call to the compiled simulator steps every round."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ippc_ospi.environments.forward_model import ForwardModel, Illegal
from ippc_ospi.environments.rounds import Rounds
from ippc_ospi.errors import InputError
from ippc_ospi.problem import Problem
from ippc_ospi.simulator.masked_spaces import batch_of

Info = dict[str, Any]


class VectorEnvironment(VectorEnv[np.ndarray, np.ndarray, np.ndarray]):
    """What `make_vec` returns: a Gymnasium vector environment with action masks."""

    def __init__(
        self, model: ForwardModel, num_envs: int, with_time: bool, mode: AutoresetMode
    ) -> None:
        self.model, self.num_envs = model, num_envs
        self._rounds = Rounds(model, num_envs, with_time)
        self.metadata, self._mode = {"autoreset_mode": mode, "render_modes": []}, mode
        self.single_observation_space = self._rounds.flat_observations.space
        self.single_action_space = model.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_of(self.single_action_space, num_envs)
        self.observation_names = self._rounds.flat_observations.names
        self.action_names = model.action_names
        self._has_ended: np.ndarray | None = None  # None until the first reset

    @property
    def states(self) -> np.ndarray:
        """For `model`. In a POMDP they are the hidden states."""
        return self._rounds.states

    def action_masks(self) -> np.ndarray:
        if (masks := self._rounds.masks()) is None:
            raise InputError("actions with numbers have no mask; see `model.is_legal`")
        return masks

    def reset(
        self, *, seed: int | list[int] | None = None, options: Info | None = None
    ) -> tuple[np.ndarray, Info]:
        """All rounds draw from one generator, which a list of seeds seeds together."""
        if seed is not None and not isinstance(seed, int):
            seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
        super().reset(seed=seed)
        which = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs)), bool)
        if which.shape != (self.num_envs,):
            raise InputError(f"`reset_mask` must have the shape ({self.num_envs},)")
        self._rounds.restart(which)
        self._has_ended = ~which if self._has_ended is None else self._has_ended & ~which
        return self._rounds.observations(), self._info({})

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        rounds, ended = self._rounds, self._has_ended
        if ended is None or (self._mode == AutoresetMode.DISABLED and ended.any()):
            raise ResetNeeded("a round is not running; call `reset`")
        rewards, terminated, truncated, illegal = rounds.step(actions, self.np_random, ended)
        if ended.any():  # this step restarts them, and their actions do not count
            rounds.restart(ended)
            rewards[ended], terminated[ended], truncated[ended] = 0, False, False
        self._has_ended = ended = terminated | truncated
        info = self._info({"illegal": illegal})
        if self._mode == AutoresetMode.SAME_STEP and ended.any():
            last = np.full(self.num_envs, None, object)
            for index, observation in zip(
                np.flatnonzero(ended), rounds.observations()[ended], strict=True
            ):
                last[index] = observation
            final = {key: value & ended if key[0] == "_" else value for key, value in info.items()}
            rounds.restart(ended)
            self._has_ended, info = np.zeros_like(ended), self._info({"illegal": illegal})
            info |= {"final_obs": last, "_final_obs": ended, "final_info": final}
            info["_final_info"] = ended
        return rounds.observations(), rewards, terminated, truncated, info

    def _info(self, values: Info) -> Info:
        """Beside each key, Gymnasium wants flags for the environments that have it."""
        if (masks := self._rounds.masks()) is not None:
            values["action_mask"] = masks.view(np.int8)
        return values | {f"_{key}": np.ones(self.num_envs, bool) for key in values}


def make_vec(
    problem: Any,
    *more: Any,
    num_envs: int = 1,
    illegal: Illegal = "replace",
    with_time: bool = False,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
) -> VectorEnvironment:
    """So many rounds of a problem, side by side.

    - `problem`: a `Problem`, or what `load_problem` takes.
    - `illegal`: "replace" takes the nearest legal action, and "raise" raises `InputError`.
    - `with_time`: adds a last column to the observations, the share of the round still to go.
    """
    if isinstance(problem, Problem) and more:
        raise InputError("give the number of environments by name, as `num_envs=`")
    if not isinstance(num_envs, int | np.integer) or num_envs < 1:
        raise InputError(f"`num_envs` must be a whole number from 1 on, not {num_envs!r}")
    try:
        mode = AutoresetMode(autoreset_mode)
    except ValueError:
        known = ", ".join(mode.value for mode in AutoresetMode)
        raise InputError(f"`autoreset_mode` must be one of {known}") from None
    model = ForwardModel(problem, *more, illegal=illegal)
    return VectorEnvironment(model, int(num_envs), with_time, mode)
