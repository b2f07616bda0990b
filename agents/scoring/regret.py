"""A wrapper that tells how much each step gave away."""

from typing import Any

import gymnasium as gym
import numpy as np

from agents.base import Agent
from agents.exact.choice import solve
from agents.files.identity import describe, difference
from madp_gym import ProblemEnv


class RegretInfo(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds `info["regret"]`: V*(s) - Q*(s, a) for the action carried out, and 0 at a reset.

    The expected discounted sum over an episode is the policy's shortfall from the optimum; on an
    average problem, the long-run mean is.
    Pass a solved `solver` to share one among many environments.
    """

    def __init__(self, env: gym.Env[Any, Any], solver: Agent | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, solver=solver, _disable_deepcopy=True)
        super().__init__(env)
        if not isinstance(env.unwrapped, ProblemEnv):
            raise TypeError(f"RegretInfo wraps a madp-gym environment, got {env}")
        problem = env.unwrapped.problem
        self.solver = solver or solve(problem)
        if solver and (cause := difference(describe(solver.problem), problem)):
            raise ValueError(f"the solver is for another problem: {cause}")

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**options)
        return observation, {**info, "regret": np.float64(0)}

    def step(self, action: Any) -> Any:
        core: Any = self.env.unwrapped
        (t, state), before = core.position, core.elapsed_steps
        *result, info = self.env.step(action)
        if core.elapsed_steps <= before:  # a wrapper inside has reset the environment
            return *result, {**info, "regret": np.float64(0)}
        if core.elapsed_steps > before + 1:
            raise ValueError("a wrapper inside RegretInfo repeats actions; put RegretInfo under it")
        q = self.solver.q_values(t, state)
        return *result, {**info, "regret": q.max() - q[core.last_action]}
