"""Exact solvers, learners and evaluation for the problems of `madp_gym`."""

from agents.base import Agent, load
from agents.bound import optimality_bound
from agents.callbacks import Callback, Checkpoint, CurvePoint, Evaluate, StopEarly
from agents.container import LoadError
from agents.evaluation import Evaluation, evaluate_policy, exact_policy_value, percent_of_optimal
from agents.export import export_csv
from agents.learners.api import API
from agents.learners.backward_dp import BackwardDP
from agents.learners.fitted import FittedMonotoneADP
from agents.learners.kbrl import KBRL
from agents.learners.monotone_adp import AVI, MonotoneADP
from agents.learners.q_learning import QLearning
from agents.learners.value_iteration import ValueIteration
from agents.plots import plot_slices
from agents.regret import RegretInfo
from agents.stepsizes import Constant, GeorgePowell, Harmonic
from agents.stores.tables import MonotonePoints, MonotoneTable
from agents.study.design import Study
from agents.study.runner import run_study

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
    "RegretInfo",
    "StopEarly",
    "Study",
    "ValueIteration",
    "evaluate_policy",
    "exact_policy_value",
    "export_csv",
    "load",
    "optimality_bound",
    "percent_of_optimal",
    "plot_slices",
    "run_study",
]
