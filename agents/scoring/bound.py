"""An upper bound on the optimal value, by information relaxation.

Brown, Smith and Sun, "Information Relaxations and Duality in Stochastic Dynamic Programs" (2010).
A decision maker who sees all the noise in advance can only do better. Charging each step
V(next) - E V(next) takes most of that advantage back, and costs an honest policy nothing on
average, so the mean of the best charged returns is still above the optimum.
"""

import numpy as np

from agents.base import Agent
from agents.files.identity import describe, difference
from agents.scoring.evaluation import Evaluation, summarise
from agents.targets import Target, problem_of
from madp_gym import Problem, TooLargeError
from madp_gym.arguments import whole
from madp_gym.arraytypes import Floats, Ints
from madp_gym.engine.keys import new_seed, random_keys

_PATHS_AT_ONCE = 64


def optimality_bound(
    agent: Agent,
    env: Target | None = None,
    n_paths: int = 200,
    seed: int | None = 0,
    *,
    max_states: int = 500,
) -> Evaluation:
    """Estimate an upper bound on the optimal value from the initial state, with no exact solve.

    It holds for any values, and is tighter the closer the agent's are to the optimal ones.

    Args:
        agent: One that estimates V(s) and backs it up exactly, such as `FittedMonotoneADP`.
        env: Its environment, problem or id; by default the agent's own problem.
        n_paths: The paths of noise to average over.
        seed: For that noise.
        max_states: The most states that one path of noise may make reachable in one period.
    """
    if not getattr(agent, "backs_up_exactly", False):
        raise TypeError(
            "optimality_bound needs an agent with state values and exact backups, such as "
            f'FittedMonotoneADP or MonotoneADP(form="pre"); got {agent!r}'
        )
    problem = agent.problem if env is None else problem_of(env)
    if problem is not agent.problem and (cause := difference(describe(agent.problem), problem)):
        raise ValueError(f"the agent is for another problem ({agent.problem.name}): {cause}")
    if problem.horizon is None:
        raise ValueError("optimality_bound needs a finite horizon; use ValueIteration instead")
    n_paths, max_states = whole("n_paths", n_paths, 1, 10**7), whole("max_states", max_states, 1)
    keys = random_keys(np.random.default_rng(new_seed(seed)), (n_paths, problem.horizon))
    # One path goes first and alone, so that a reachable set too large is found at once.
    batches = np.split(keys, range(1, n_paths, _PATHS_AT_ONCE))
    return summarise(
        np.concatenate([_best_returns(agent, problem, k, max_states) for k in batches])
    )


def _best_returns(agent: Agent, problem: Problem, keys: Ints, max_states: int) -> Floats:
    """For each row of keys, the best charged return: a longest path, found forward in time."""
    grid, dynamics = problem.grid, problem.dynamics
    paths, totals = np.arange(len(keys)), np.zeros(len(keys))
    states = np.tile(problem.initial_state, (len(keys), 1))
    for t in range(keys.shape[1]):
        rows, actions = dynamics.candidates(t, states)
        paths, origins = paths[rows], states[rows]
        gains = agent.action_values_at(t, origins, actions)
        states = dynamics.sample(t, origins, actions, keys[paths, t]).states
        totals = totals[rows] + problem.discount**t * gains
        numbers = grid.number(states)
        order = np.lexsort((-totals, numbers, paths))
        is_new = (np.diff(paths[order], prepend=-1) != 0) | (
            np.diff(numbers[order], prepend=-1) != 0
        )
        paths, states, totals = (array[order[is_new]] for array in (paths, states, totals))
        if np.bincount(paths).max() > max_states:
            raise TooLargeError(
                f"one path of noise reaches over {max_states:,} states by t={t + 1} on "
                f"{problem.name}, so the bound is out of reach; max_states= raises that cap"
            )
        if t + 1 < keys.shape[1]:  # at the horizon, the terminal reward cancels its own charge
            totals -= problem.discount ** (t + 1) * agent.values_at(t + 1, states)
    return np.maximum.reduceat(totals, np.flatnonzero(np.diff(paths, prepend=-1)))
