"""The Gymnasium environment of a problem."""

import functools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from madp_gym.arguments import one_of
from madp_gym.engine.keys import random_keys
from madp_gym.engine.rules.ruleset import TERMINATED, TRUNCATED
from madp_gym.envs.access import check_not_set_aside, outermost_wrapper
from madp_gym.envs.episodes import Episodes, starting_point
from madp_gym.envs.observations import OBS_TYPES, Observations, observations_of
from madp_gym.envs.p_attribute import TransitionTable
from madp_gym.envs.rendering import RENDER_MODES, Frame, render
from madp_gym.problem import Problem


def check_options(problem: Any, obs_type: Any, render_mode: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a madp_gym.Problem, got {problem!r}; for an id, use gym.make")
    if problem.dynamics.is_external:
        raise TypeError("this problem comes from an environment; use that environment itself")
    one_of("obs_type", obs_type, OBS_TYPES)
    if render_mode is not None:
        one_of("render_mode", render_mode, RENDER_MODES)


class ProblemEnv(gym.Env[NDArray[Any], Any]):
    """Samples episodes from a problem's own kernel. The observation is `[t, *state]`.

    `info` holds `action_mask`, and `repaired`: whether the action was infeasible and replaced.
    """

    metadata: dict[str, Any] = {"render_modes": list(RENDER_MODES), "render_fps": 4}  # noqa: RUF012

    def __init__(
        self, problem: Problem, obs_type: str = "discrete", render_mode: str | None = None
    ) -> None:
        check_options(problem, obs_type, render_mode)
        self.problem, self.obs_type, self.render_mode = problem, obs_type, render_mode
        self.observation_space = self.observations.space(obs_type)
        self.action_space = gym.spaces.Discrete(problem.n_actions)
        self._episode: Episodes | None = None
        self._frames: list[Frame] = []

    def __repr__(self) -> str:
        return f"<ProblemEnv of {self.problem!r}, obs_type={self.obs_type!r}>"

    def __getstate__(self) -> dict[str, Any]:
        # Even a shallow copy gets an episode of its own, so that stepping it disturbs no other.
        state = {**self.__dict__, "_frames": list(self._frames)}
        if self._episode is not None:
            rebuild, arguments = self._episode.__reduce__()
            state["_episode"] = rebuild(*arguments)
        return state

    @property
    def P(self) -> TransitionTable:
        """The kernel in the form of Gymnasium's toy-text tables, computed as it is read."""
        return TransitionTable(self.problem)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[Any], dict[str, Any]]:
        start = starting_point(self.problem, options)
        super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
        episode = self._episode = self._episode or Episodes(self.problem, 1)
        episode.keys[0] = random_keys(self.np_random, None)
        episode.restart(slice(1), *start)
        self._frames = [Frame.at_start(episode, 0)] if self.render_mode else []
        return self._observe(episode)

    def step(self, action: Any) -> tuple[NDArray[Any], float, bool, bool, dict[str, Any]]:
        episode, problem = self._running(), self.problem
        if episode.ended[0]:
            raise gym.error.ResetNeeded("the episode has ended; call reset() before step()")
        if type(action) not in (int, np.int64) or not 0 <= action < problem.n_actions:
            action = problem.check_action(action)
        episode.actions[0] = action
        episode.advance()
        reward, ended = episode.rewards.item(), episode.ended.item()
        if self.render_mode:
            self._frames.append(Frame.after_step(episode, 0))
        observation, info = self._observe(episode)
        return observation, reward, ended == TERMINATED, ended == TRUNCATED, info

    def action_masks(self) -> NDArray[np.bool_]:
        return self._running().masks[0].astype(bool)

    @property
    def position(self) -> tuple[int, tuple[int, ...]]:
        """The period and the state that the episode is in."""
        t, *state = self._running().rows[0].tolist()
        return t, tuple(state)

    @property
    def last_action(self) -> int:
        """The action of the last step, after any repair."""
        return int(self._running().actions[0])

    @property
    def elapsed_steps(self) -> int:
        """The period, counted also where there is no horizon."""
        return int(self._running().clocks[0])

    def call_with_wrappers(self, function: Callable[[gym.Env[Any, Any]], Any]) -> Any:
        """In a vector environment's worker: call a function on the outermost wrapper there."""
        return function(outermost_wrapper(self))

    def render(self) -> Any:
        self._running()
        return render(self.problem, self._frames, self.render_mode) if self.render_mode else None

    @functools.cached_property
    def observations(self) -> Observations:
        return observations_of(self.problem)

    def _running(self) -> Episodes:
        check_not_set_aside(self)
        if self._episode is None:
            raise gym.error.ResetNeeded("no episode has begun; call reset() first")
        return self._episode

    def _observe(self, episode: Episodes) -> tuple[NDArray[Any], dict[str, Any]]:
        observation = self.observations.styled(episode.rows[0], self.obs_type)
        mask = episode.masks[0].astype(np.int8)
        # TorchRL needs a NumPy value, and Gymnasium would batch a NumPy bool as an object.
        repaired = np.array(episode.repaired.item(), bool)
        return observation, {"action_mask": mask, "repaired": repaired}
