"""Sequential decision problems whose optimal value is monotone in the state.

Importing this package registers its environments with Gymnasium.
"""

from madp_gym.arrays import from_arrays
from madp_gym.checker import CheckReport, Counterexample, check_problem
from madp_gym.env import ProblemEnv
from madp_gym.errors import ConvergenceWarning, ProblemError, SlowRulesWarning, TooLargeError
from madp_gym.external import from_env
from madp_gym.grid import Axis, Grid
from madp_gym.noise import AxisMatrix, Shift, Stencil
from madp_gym.problem import Problem
from madp_gym.registry import IDS, make_problem, register_all
from madp_gym.toy_text import from_toy_text
from madp_gym.vector import ProblemVectorEnv

__version__ = "0.1.0"

__all__ = [
    "IDS",
    "Axis",
    "AxisMatrix",
    "CheckReport",
    "ConvergenceWarning",
    "Counterexample",
    "Grid",
    "Problem",
    "ProblemEnv",
    "ProblemError",
    "ProblemVectorEnv",
    "Shift",
    "SlowRulesWarning",
    "Stencil",
    "TooLargeError",
    "check_problem",
    "from_arrays",
    "from_env",
    "from_toy_text",
    "make_problem",
]

register_all()
