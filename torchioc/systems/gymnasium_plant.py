"""A Gymnasium environment as a plant."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchioc.data.checks import as_positive
from torchioc.errors import DataError, DivergenceError, import_extra
from torchioc.systems.plant import EpisodeOver, as_signal

# Wrappers that reset within the last step of an episode keep its true observation under one of these.
_FINAL_KEYS = {"final_obs", "final_observation", "terminal_observation"}


class GymnasiumPlant:
    """x = to_state(observation) and u = action, for an environment with continuous actions, or its id.

    `dt` is the time that one step of the environment stands for. `to_state` maps an observation to the state
    (n,), and defaults to the observation itself. `set_state(env.unwrapped, state)` is called with a NumPy
    array after each reset; it returns the observation there, or None if that very state was reached. Without
    it, runs begin wherever the environment puts them, drawn from `seed`.

    An episode that terminates raises `DivergenceError`. A time limit is ignored, unless the environment
    resets itself there, which ends the run. Inputs are clipped to `input_limits`, a pair of (m,) tensors.

    The classic environments step by Euler's rule, so they are discrete systems and not samples of a smooth
    flow. Fit them with `design=Design(period=dt)` and the plant as `learner`, which measures their own step.
    """

    def __init__(
        self,
        env: Any,
        dt: float,
        *,
        to_state: Callable[[Any], Any] | None = None,
        set_state: Callable[[Any, np.ndarray], Any] | None = None,
        seed: int = 0,
    ) -> None:
        gymnasium = import_extra("gymnasium", "gymnasium")
        self.dt = as_positive(dt, "dt")
        try:
            self.env = gymnasium.make(env) if isinstance(env, str) else env
        except gymnasium.error.Error as error:
            raise DataError(f"Gymnasium cannot make {env!r}: {error}") from error
        if isinstance(self.env, gymnasium.vector.VectorEnv):
            raise DataError(
                "This is a vector environment, and a plant is a single one. Pass one from gymnasium.make, "
                "or its id."
            )
        actions = getattr(self.env, "action_space", None)
        if not isinstance(actions, gymnasium.spaces.Box):
            raise DataError(f"The action space is {actions}. Use an environment whose actions are a Box.")
        self.input_limits = (as_signal(actions.low, "The limits"), as_signal(actions.high, "The limits"))
        self._to_state, self._set_state = to_state, set_state
        self._seed: int | None = seed
        self._truncated = False

    def reset(self, state: Tensor) -> Tensor:
        observation, _ = self.env.reset(seed=self._seed)
        # Seeding again would start every run from the same place.
        self._seed, self._truncated = None, False
        reached = self._state(observation)
        if self._set_state is None:
            return reached
        wanted = as_signal(state, "The state", len(reached))
        observation = self._set_state(self.env.unwrapped, wanted.numpy().copy())
        return wanted if observation is None else self._state(observation)

    def step(self, u: Tensor) -> Tensor:
        low, high = self.input_limits
        action = torch.clamp(as_signal(u, "The input", len(low)), low, high).numpy()
        space = self.env.action_space
        action = action.astype(space.dtype).reshape(space.shape)
        observation, _, terminated, truncated, info = self.env.step(action)
        if terminated:
            raise DivergenceError("The environment ended its episode.")
        # Past its time limit an environment goes on reporting so, until it is reset.
        if (self._truncated and not truncated) or _FINAL_KEYS & info.keys():
            raise EpisodeOver("The environment has reset itself. Call reset, or raise its time limit.")
        self._truncated = bool(truncated)
        return self._state(observation)

    def _state(self, observation: Any) -> Tensor:
        if self._to_state is None:
            return as_signal(observation, "The observation, without to_state,")
        return as_signal(self._to_state(observation), "The result of to_state")
