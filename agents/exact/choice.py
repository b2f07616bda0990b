"""The exact solver that suits a problem."""

from agents.base import Agent
from agents.exact.backward_dp import BackwardDP
from agents.exact.value_iteration import ValueIteration
from agents.targets import Target, problem_of
from madp_gym import Problem


def solver_class(problem: Problem) -> type[Agent]:
    return BackwardDP if problem.criterion == "finite" else ValueIteration


def solve(env: Target) -> Agent:
    """Solve a problem exactly, and return the finished solver."""
    return solver_class(problem_of(env))(env, 0).learn()
