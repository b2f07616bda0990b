"""Finding the problem behind whatever a user hands to an agent or an evaluator."""

from typing import Any, Protocol, TypeAlias

import gymnasium as gym

from madp_gym import Problem, from_env, make_problem


class SB3Env(Protocol):
    """A Stable-Baselines3 `VecEnv`."""

    num_envs: int

    def step_wait(self) -> Any: ...


# What an `env` argument may be: a problem, an id, or an environment under any wrappers.
Target: TypeAlias = Problem | str | gym.Env[Any, Any] | gym.vector.VectorEnv[Any, Any, Any] | SB3Env


def own_env(target: Any) -> Any:
    """The madp-gym environment under any wrappers and vectorisation, or None."""
    while hasattr(target, "venv"):  # Stable-Baselines3's wrappers
        target = target.venv
    target = getattr(target, "unwrapped", target)
    if isinstance(getattr(target, "problem", None), Problem):
        return target
    if getattr(target, "envs", None):
        return own_env(target.envs[0])
    if hasattr(target, "get_attr") and getattr(target, "has_attr", lambda name: True)("problem"):
        return _Remote(target)
    return None


class _Remote:
    """An environment in a worker process."""

    def __init__(self, vector: Any) -> None:
        self.problem, self.obs_type = (vector.get_attr(name)[0] for name in ("problem", "obs_type"))


def problem_of(target: Target) -> Problem:
    if isinstance(target, Problem):
        return target
    if isinstance(target, str):
        return from_env(gym.make(target)) if _is_foreign(target) else make_problem(target)
    if env := own_env(target):
        return env.problem
    if isinstance(target, gym.Env):
        return from_env(target)
    raise TypeError(f"expected an environment, a madp_gym.Problem or an id, got {target!r}")


def _is_foreign(id: str) -> bool:
    return id in gym.registry and not str(gym.registry[id].entry_point).startswith("madp_gym.")


def obs_type_of(target: Target) -> str:
    return getattr(own_env(target), "obs_type", "discrete")
