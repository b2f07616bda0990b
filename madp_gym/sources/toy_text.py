"""Problems read from the `P` table of a Gymnasium toy-text environment."""

from typing import Any

import numpy as np
import scipy.sparse

from madp_gym.arguments import whole
from madp_gym.problem import Problem
from madp_gym.sources.arrays import from_arrays


def from_toy_text(env: Any, *, horizon: int | None, discount: float = 1.0) -> Problem:
    """The problem in `env.unwrapped.P`, such as FrozenLake's or Taxi's.

    States keep their numbers. One more is added at the end: a terminated transition leads
    there, and nothing is earned afterwards. The initial state is the most likely start.
    """
    core = getattr(env, "unwrapped", env)
    table = getattr(core, "P", None)
    if table is None or hasattr(core, "problem"):
        raise TypeError(
            f"{env} is no toy-text environment with a P table. Use from_env for other Gymnasium "
            "environments, and env.unwrapped.problem for ours"
        )
    over, n_actions = len(table), max(len(table[state]) for state in range(len(table)))
    rewards = np.zeros((over + 1, n_actions))
    entries = [(1.0, over * n_actions + action, over) for action in range(n_actions)]
    for state, action in np.ndindex(over, n_actions):
        for probability, following, reward, terminated in table[state][action]:
            following = whole(f"a next state in P[{state}][{action}]", following, 0, over - 1)
            rewards[state, action] += probability * reward
            entries.append(
                (probability, state * n_actions + action, over if terminated else following)
            )
    weights, rows, columns = zip(*entries, strict=True)
    transitions = scipy.sparse.coo_array((weights, (rows, columns)), (rewards.size, over + 1))
    start = int(np.argmax(getattr(core, "initial_state_distrib", 0)))
    problem = from_arrays(
        rewards, transitions, horizon=horizon, discount=discount, initial_state=start
    )
    problem.name = getattr(getattr(env, "spec", None), "id", type(core).__name__)
    return problem
