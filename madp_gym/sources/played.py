"""A third-party Gymnasium environment, seen as a problem that can only be played."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from madp_gym.arguments import wholes
from madp_gym.engine.rules.ruleset import GOES_ON, TERMINATED, TRUNCATED, Rules
from madp_gym.envs.observations import Observations
from madp_gym.problem import Problem
from madp_gym.problem.grid import Axis, Grid, anonymous_grid


def from_env(
    env: gym.Env[Any, Any], *, monotone: Sequence[int] | int | None = None, discount: float = 0.99
) -> Problem:
    """Wrap any environment with discrete spaces for the agents that learn from samples.

    The observation is the state, and `monotone` gives one direction for each of its components.
    Values are discounted and carry no time index. Agents take the environment's own observations.
    """
    if not isinstance(env, gym.Env):
        raise TypeError(f"from_env takes a single Gymnasium environment, got {env!r}")
    return ExternalProblem(env, monotone, discount)


def _ranges(space: spaces.Space[Any]) -> list[range]:
    if isinstance(space, spaces.Discrete):
        return [range(space.start, space.start + space.n)]
    if isinstance(space, spaces.MultiDiscrete) and space.nvec.ndim == 1:
        return [range(low, low + n) for low, n in zip(space.start, space.nvec, strict=True)]
    if isinstance(space, spaces.Tuple) and all(isinstance(s, spaces.Discrete) for s in space):
        return [levels for part in space for levels in _ranges(part)]
    raise TypeError(
        f"observations must be Discrete, MultiDiscrete or a Tuple of Discrete, got {space}; "
        "gymnasium.wrappers.DiscretizeObservation turns a Box into one"
    )


class _NativeObservations(Observations):
    def __init__(self, grid: Grid, space: spaces.Space[Any]) -> None:
        super().__init__(grid, None)
        self._space = space

    def read(
        self, observation: Any, obs_type: str
    ) -> tuple[NDArray[np.int64], NDArray[np.int64], bool]:
        rows = wholes("an observation", observation)
        if isinstance(self._space, spaces.Discrete):
            rows = rows[..., None]
        elif isinstance(observation, tuple) and isinstance(self._space, spaces.Tuple):
            rows = rows.T  # a vector environment batches each component apart
        if rows.ndim not in (1, 2) or rows.shape[-1] != self.grid.ndim:
            raise ValueError(
                f"expected one or more observations of {self._space}, got {rows.shape}"
            )
        states = np.atleast_2d(rows) - [axis.values[0] for axis in self.grid.axes]
        return np.zeros(len(states), np.int64), self.grid.check_states(states), rows.ndim == 2


class ExternalProblem(Problem):
    def __init__(self, env: gym.Env[Any, Any], monotone: Any, discount: float) -> None:
        if not isinstance(env.action_space, spaces.Discrete) or env.action_space.start != 0:
            raise TypeError(f"actions must be Discrete and start at 0, got {env.action_space}")
        self.env, ranges = env, _ranges(env.observation_space)
        plain = anonymous_grid([len(levels) for levels in ranges], monotone)
        super().__init__(
            map(Axis, plain.names, ranges, plain.directions),
            horizon=None,
            actions=int(env.action_space.n),
            simulate=self._play,
            discount=discount,
            name=env.spec.id if env.spec else type(env.unwrapped).__name__,
        )
        self.own_observations = _NativeObservations(self.grid, env.observation_space)
        self.recipe = from_env, {"env": env, "monotone": monotone, "discount": discount}

    def _rules(self) -> Rules:
        return dataclasses.replace(super()._rules(), restart=self._restart)

    def _restart(self, rng: np.random.Generator) -> Any:
        return np.atleast_1d(self.env.reset(seed=int(rng.integers(2**31)))[0])

    def _play(self, t: int, state: Any, action: int, rng: np.random.Generator) -> Any:
        observation, reward, terminated, truncated, _ = self.env.step(action)
        ending = TERMINATED if terminated else TRUNCATED if truncated else GOES_ON
        return np.atleast_1d(observation), float(reward), ending
