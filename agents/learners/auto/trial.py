"""Scoring a greedy policy by its own estimate plus the surprises along its paths."""

import math

import numpy as np

from agents.learners.auto.afterstates import Afterstates, PointValues
from agents.learners.auto.paths import back_up
from madp_gym import Problem
from madp_gym.arraytypes import Floats, Ints
from madp_gym.engine.keys import subkeys

_NEGLIGIBLE_DISCOUNT = 0.01


def trial_length(problem: Problem, most: int) -> int:
    """The steps of a trial, which with no horizon are `most` or fewer."""
    if problem.horizon or problem.discount == 1:
        return problem.horizon or most
    return min(math.ceil(math.log(_NEGLIGIBLE_DISCOUNT) / math.log(problem.discount)), most)


def trial(view: Afterstates, worth: PointValues, keys: Ints, length: int) -> Floats:
    """An estimate of the policy's value from each key's path. Equal keys give equal luck."""
    problem, dynamics = view.problem, view.dynamics
    states, paths = dynamics.sample_starts(keys), np.arange(len(keys))
    menu = view.menu(0, states, worth)
    totals, late_rates = menu.best_values(), np.zeros(len(keys))
    settled = length // 4
    for step in range(length):
        t = step if problem.horizon else 0
        move = view.move(t, states, menu.best_actions(), subkeys(keys[paths], step + 1))
        states = move.states[move.goes_on]
        _, surprises, menu = back_up(view, worth, t, move, states)
        totals[paths] += problem.discount**step * surprises
        if step >= settled:
            late_rates[paths] += surprises / (length - settled)
        paths = paths[move.goes_on]
        if not len(paths):
            break
    if problem.criterion == "average":
        return late_rates
    if problem.criterion == "discounted":
        totals[paths] += late_rates[paths] * problem.discount**length / (1 - problem.discount)
    elif problem.criterion == "total":  # a path that does not end collects nothing it hopes for
        totals[paths] -= np.maximum(menu.best_values(), 0)
    return totals
