"""Exact solvers, learners and evaluation for the problems of `madp_gym`."""

from agents.base import Agent, load
from agents.callbacks import Callback, Checkpoint, CurvePoint, Evaluate, StopEarly
from agents.exact.backward_dp import BackwardDP
from agents.exact.value_iteration import ValueIteration
from agents.files.export import export_csv
from agents.files.plots import plot_slices
from agents.files.zip_format import LoadError
from agents.learners.api import API
from agents.learners.fitted import FittedMonotoneADP
from agents.learners.kbrl import KBRL
from agents.learners.monotone_adp import AVI, MonotoneADP
from agents.learners.q_learning import QLearning
from agents.learners.stepsizes import Constant, GeorgePowell, Harmonic
from agents.scoring.bound import optimality_bound
from agents.scoring.evaluation import (
    Evaluation,
    evaluate_policy,
    exact_policy_value,
    percent_of_optimal,
)
from agents.scoring.regret import RegretInfo
from agents.stores.tables import MonotonePoints, MonotoneTable
from agents.study.design import Study
from agents.study.runner import run_study
from madp_gym.moved import forward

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

forward(
    {
        "agents.archive": "agents.files.saved_agent",
        "agents.bound": "agents.scoring.bound",
        "agents.container": "agents.files.zip_format",
        "agents.evaluation": "agents.scoring.evaluation",
        "agents.export": "agents.files.export",
        "agents.learners.backward_dp": "agents.exact.backward_dp",
        "agents.learners.value_iteration": "agents.exact.value_iteration",
        "agents.plots": "agents.files.plots",
        "agents.regret": "agents.scoring.regret",
        "agents.stepsizes": "agents.learners.stepsizes",
    }
)
