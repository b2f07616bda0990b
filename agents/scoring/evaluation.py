"""The true value of a policy: by simulation, or exactly."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agents.scoring.policies import Policy, batch_policy, check_policy, is_agent
from agents.targets import Target, problem_of
from madp_gym import Problem
from madp_gym.arguments import whole
from madp_gym.arraytypes import Floats
from madp_gym.engine.induction import iterate, rolling_bytes
from madp_gym.engine.keys import new_seed, random_keys
from madp_gym.engine.sweeper import Sweeper
from madp_gym.memory import aligned_floats, require_memory

_BATCH = 2**15
_TOLERANCE = 1e-10


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """The mean of some sampled returns, with its standard error (NaN for a single path)."""

    mean: float
    stderr: float
    returns: NDArray[np.float64] = dataclasses.field(repr=False, compare=False)

    def __str__(self) -> str:
        return f"{self.mean:.2f} +- {self.stderr:.2f}"


def summarise(returns: Floats) -> Evaluation:
    spread = float(returns.std(ddof=1)) if len(returns) > 1 else math.nan
    return Evaluation(float(returns.mean()), spread / math.sqrt(len(returns)), returns)


def percent_of_optimal(value: float, optimum: float) -> float:
    """100 less the shortfall in percent of |optimum|, so that it also reads right for costs."""
    return 100 * (1 - (optimum - value) / abs(optimum)) if optimum else math.nan


def evaluate_policy(
    policy: Policy, env: Target, n_paths: int = 1000, seed: int | None = 0
) -> Evaluation:
    """Simulate a policy from the initial state. Equal seeds give all policies the same noise.

    Args:
        policy: Anything with `predict`, or a function from an observation to an action.
        env: An environment, a problem or an id. Observation wrappers apply; others do not.
        n_paths: The number of episodes.
        seed: For the noise.
    """
    check_policy(policy)
    problem, n_paths, seed = problem_of(env), whole("n_paths", n_paths, 1), new_seed(seed)
    require_memory(24 * n_paths, f"keeping {n_paths:,} returns")
    if problem.dynamics.is_external:
        return summarise(_play(policy, problem, n_paths, seed))
    dynamics = problem.dynamics
    choose = batch_policy(policy, env, problem)
    returns = np.zeros(n_paths)
    for first in range(0, n_paths, _BATCH):
        totals = returns[first : first + _BATCH]
        states = np.tile(problem.initial_state, (len(totals), 1))
        for step in range(problem.episode_length):
            t = step if problem.horizon else 0
            keys = random_keys(np.random.default_rng([seed, first, step]), len(totals))
            states, rewards, _ = dynamics.sample(t, states, choose(t, states), keys)
            totals += problem.discount**step * rewards
        totals += problem.discount**problem.episode_length * dynamics.terminal_rewards(states)
    return summarise(returns)


def _play(policy: Any, problem: Any, n_paths: int, seed: int) -> Floats:
    """The plain episode totals in a third-party environment, as its own users report them."""
    # A copy, so that evaluating does not disturb an episode that a learner is in.
    is_learning_in_it = is_agent(policy) and getattr(policy.problem, "env", None) is problem.env
    env = copy.deepcopy(problem.env) if is_learning_in_it else problem.env
    returns = np.zeros(n_paths)
    has_limit = env.spec is not None and env.spec.max_episode_steps
    for path, key in enumerate(random_keys(np.random.default_rng(seed), n_paths).tolist()):
        observation, _ = env.reset(seed=key)
        for _ in range(has_limit or problem.episode_length):
            if hasattr(policy, "predict"):
                action = policy.predict(observation, deterministic=True)[0]
            else:
                action = policy(observation)
            observation, reward, terminated, truncated, _ = env.step(problem.check_action(action))
            returns[path] += float(reward)
            if terminated or truncated:
                break
    return returns


def exact_policy_value(policy: Policy, env: Target) -> float:
    """The expected return of a deterministic policy from the initial state, with no sampling.

    The policy is asked about every state of every period, so a table must fit in memory.
    """
    check_policy(policy)
    problem = problem_of(env)
    problem.require_kernel("exact_policy_value")
    needed = rolling_bytes(problem.dynamics) + getattr(policy, "policy_bytes", 0)
    require_memory(needed, f"an exact evaluation on {problem.name}", "Use evaluate_policy instead.")
    sweep, start = (
        problem.dynamics.sweeper(),
        np.ravel_multi_index(problem.initial_state, problem.grid.shape),
    )
    actions = _policy_tables(policy, env, problem, sweep)
    following, values = problem.dynamics.terminal_table(), aligned_floats(problem.grid.size)
    if problem.horizon is None:
        for table, shift, error in iterate(problem.dynamics, values, actions(0), follow=True):
            rounding = 1e-14 / (1 - problem.discount)
            if error <= max(_TOLERANCE, rounding) * (np.abs(table).max() + abs(shift)):
                return float(table[start] + shift)
    for t in reversed(range(problem.episode_length)):
        sweep.follow(t, following, values, actions(t))
        following, values = values, following
    return float(following[start])


def _policy_tables(
    policy: Any, env: Target, problem: Problem, sweep: Sweeper
) -> Callable[[int], Any]:
    choose, dtype = batch_policy(policy, env, problem), problem.dynamics.policy_dtype
    if not is_agent(policy):
        return lambda t: problem.grid.tabulate(lambda states: choose(t, states), dtype)
    if policy.problem is problem:
        return lambda t: policy.flat_policy(t, sweep)
    own_sweep = policy.problem.dynamics.sweeper()

    def repaired(t: int) -> Any:
        table, grid, dynamics = policy.flat_policy(t, own_sweep), problem.grid, problem.dynamics
        if not dynamics.has_constraints:
            return table
        return grid.tabulate(
            lambda s: dynamics.repair(t, s, table[grid.number(s)].astype(int)), dtype
        )

    return repaired
