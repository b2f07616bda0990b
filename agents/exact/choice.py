"""The exact solver that suits a problem."""

from typing import Any

from agents.base import Agent
from agents.exact.backward_dp import BackwardDP, solve_bytes
from agents.exact.policy_iteration import PolicyIteration
from agents.exact.value_iteration import ValueIteration
from agents.targets import Target, problem_of
from madp_gym import Problem
from madp_gym.engine.long_run.solving import search_bytes
from madp_gym.memory import fits


def solver_class(problem: Problem) -> type[Agent]:
    if problem.criterion == "finite":
        return BackwardDP
    is_tight = problem.has_kernel and not fits(search_bytes(problem.dynamics, only_sweeps=False))
    return ValueIteration if is_tight else PolicyIteration


def new_solver(env: Target) -> Any:
    """The solver that `solve` runs, before it has learned."""
    problem = problem_of(env)
    problem.require_kernel("an exact solve")
    if problem.criterion == "finite":
        return BackwardDP(env, keep_values=fits(solve_bytes(problem, keep_values=True)))
    return solver_class(problem)(env, 0)


def solve(env: Target) -> Any:
    """Solve a problem exactly, and return the finished solver.

    That is `BackwardDP` for a finite horizon, and `PolicyIteration` for none. Short of memory, the
    first keeps only the policy and V_0, and `ValueIteration` stands in for the second.
    """
    return new_solver(env).learn()
