"""The policy that is greedy for a fit."""

from typing import NamedTuple

import numpy as np

from agents.learners.auto.afterstates import Afterstates, Menu, Move, PointValues
from agents.scoring.expectation import distinct
from madp_gym.arraytypes import Floats, Ints

_MOST_REMEMBERED = 2**11  # states


class Backups(NamedTuple):
    """The *surprise* of a point is an unbiased backup of its value, less the fitted value.

    The discounted sum of the surprises along a path is, on average, the error of the fit at the
    path's first point. It has far less noise than the sum of the rewards.
    """

    fitted: Floats
    surprises: Floats
    menu: Menu


class Greedy:
    """With no horizon, paths come back to the same states, so it remembers some of its menus."""

    def __init__(self, view: Afterstates, worth: PointValues) -> None:
        self._view, self._worth = view, worth
        self._known = np.empty((0, view.problem.grid.ndim), np.int64)
        self._menu = Menu(np.empty((0, 1), np.int64), np.empty((0, 1)), np.empty(0, np.int64))

    def menu(self, t: int, states: Ints) -> Menu:
        if self._view.problem.horizon:
            return self._view.menu(t, states, self._worth)
        n_known = len(self._known)
        kept, places = distinct(np.concatenate([self._known, states]))
        rows = kept[places[n_known:]]
        is_new = rows >= n_known
        new = states[is_new]
        fresh = self._view.menu(t, new, self._worth)
        rows[is_new] = n_known + fresh.places
        menu = self._menu.joined(fresh)._replace(places=rows)
        if len(menu.values) <= _MOST_REMEMBERED:
            added = np.empty((len(fresh.values), states.shape[1]), np.int64)
            added[fresh.places] = new
            self._known, self._menu = np.concatenate([self._known, added]), menu
        return menu

    def back_up(self, t: int, move: Move, following: Ints) -> Backups:
        """The surprises of a move's points, and the next period's menu in `following`."""
        dynamics, spread, count = self._view.dynamics, move.spread, len(move.points)
        if t + 1 == dynamics.horizon:
            values, menu = dynamics.terminal_rewards(spread.states), self._menu
        else:
            after = t + 1 if dynamics.horizon else 0
            menu = self.menu(after, np.concatenate([following, spread.states]))
            values = menu.best_values()[len(following) :]
            menu = menu._replace(places=menu.places[: len(following)])
        backups = move.rewards + dynamics.discount * spread.means(values, count)[move.places]
        fitted = np.zeros(count)
        points = move.points[move.has_point]
        fitted[move.has_point] = self._view.point_values(t, points, self._worth)
        return Backups(fitted, (backups - fitted) * move.has_point, menu)
