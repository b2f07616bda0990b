"""What a user writes: a problem, its grid and its noise."""

from madp_gym.problem.definition import Problem, _rebuild  # pickles name both here

__all__ = ["Problem", "_rebuild"]
