"""The optimal value alone, for scoring policies."""

from agents.exact.value_iteration import ValueIteration
from madp_gym import Problem
from madp_gym.engine.induction import backward, rolling_bytes
from madp_gym.memory import fits, require_memory

# About ten seconds of sweeping.
_MOST_BACKUPS = 2 * 10**9
_MOST_PYTHON_BACKUPS = 10**6


def is_quick_to_solve(problem: Problem) -> bool:
    backups = problem.grid.size * problem.episode_length
    if (
        not problem.has_kernel
        or backups > _MOST_BACKUPS
        or not fits(2 * rolling_bytes(problem.dynamics))
    ):
        return False
    return problem.dynamics.is_fast or backups <= _MOST_PYTHON_BACKUPS


def optimal_value(problem: Problem) -> float:
    """V*_0 at the initial state, keeping neither the values nor the policy."""
    if problem.horizon is None:
        return ValueIteration(problem).learn().value_of()
    problem.require_kernel("an exact solve")
    require_memory(rolling_bytes(problem.dynamics), f"solving {problem.name} exactly")
    *_, (_, values) = backward(problem.dynamics)
    states, chances = problem.dynamics.starts
    return float((chances * values[problem.grid.number(states)]).sum())
