"""Exact solvers, learners and evaluation for the problems of `madp_gym`."""

from agents.base import Agent, load
from agents.bound import optimality_bound
from agents.callbacks import Callback, Checkpoint, CurvePoint, Evaluate, StopEarly
from agents.container import LoadError
from agents.evaluation import Evaluation, evaluate_policy, exact_policy_value, percent_of_optimal
from agents.learners.api import API
from agents.learners.backward_dp import BackwardDP
from agents.learners.fitted import FittedMonotoneADP
from agents.learners.kbrl import KBRL
from agents.learners.monotone_adp import AVI, MonotoneADP
from agents.learners.q_learning import QLearning
from agents.learners.value_iteration import ValueIteration
from agents.stepsizes import Constant, GeorgePowell, Harmonic
from agents.stores.tables import MonotonePoints, MonotoneTable

__all__ = [
    "API",
    "AVI",
    "KBRL",
    "Agent",
    "BackwardDP",
    "Callback",
    "Checkpoint",
    "Constant",
    "CurvePoint",
    "Evaluate",
    "Evaluation",
    "FittedMonotoneADP",
    "GeorgePowell",
    "Harmonic",
    "LoadError",
    "MonotoneADP",
    "MonotonePoints",
    "MonotoneTable",
    "QLearning",
    "StopEarly",
    "ValueIteration",
    "evaluate_policy",
    "exact_policy_value",
    "load",
    "optimality_bound",
    "percent_of_optimal",
]
