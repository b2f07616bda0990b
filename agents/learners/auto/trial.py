"""Scoring a greedy policy by its own estimate plus the surprises along its paths."""

import numpy as np

from agents.learners.auto.afterstates import Afterstates, PointValues
from agents.learners.auto.greedy import Greedy
from madp_gym.arraytypes import Floats, Ints
from madp_gym.engine.keys import subkeys


def trial(view: Afterstates, worth: PointValues, states: Ints, keys: Ints, length: int) -> Floats:
    """An estimate of the policy's value from each first state. Equal keys give equal luck."""
    problem = view.problem
    greedy, paths = Greedy(view, worth), np.arange(len(keys))
    menu = greedy.menu(0, states)
    totals, late_rates = menu.best_values(), np.zeros(len(keys))
    settled, late_steps, late_endings = length // 4, 0, 0
    for step in range(length):
        t = step if problem.horizon else 0
        move = view.move(t, states, menu.best_actions(), subkeys(keys[paths], step + 1))
        states = move.states[move.goes_on]
        _, surprises, menu = greedy.back_up(t, move, states)
        totals[paths] += problem.discount**step * surprises
        if step >= settled:
            late_rates[paths] += surprises / (length - settled)
            late_steps += len(paths)
            late_endings += len(paths) - len(states)
        paths = paths[move.goes_on]
        if not len(paths):
            break
    if problem.criterion == "average":
        return late_rates
    if problem.criterion == "discounted":
        totals[paths] += late_rates[paths] * problem.discount**length / (1 - problem.discount)
    elif problem.criterion == "total" and len(paths):
        # The rest go on for as long as the late endings suggest. With none, they are stuck.
        rest = late_steps / late_endings if late_endings else problem.episode_length
        totals[paths] += late_rates[paths].mean() * min(rest, problem.episode_length)
        if not late_endings:  # and never collect what they hope for
            totals[paths] -= np.maximum(menu.best_values(), 0)
    return totals
