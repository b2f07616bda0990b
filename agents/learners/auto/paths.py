"""Simulating a greedy policy, to learn its values and to score it.

Both rest on the *surprise* of a point: an unbiased backup of its value, less the fitted value. The
discounted sum of the surprises along a path is the error of the fit at the path's first point, on
average. It has far less noise than the sum of the rewards, and none if the fit is exact.
"""

import math
from typing import NamedTuple

import numpy as np

from agents.learners.auto.afterstates import Afterstates, Menu, Move, PointValues
from madp_gym import Problem
from madp_gym.arraytypes import Bools, Floats, Ints
from madp_gym.engine.keys import random_keys

# A party is a leader and two rivals, which split from it by another action and share its luck.
# The first rival stays on its own path for a while, and the second for one step.
PARTY = 3
_ROAMING_SHARE, _ROAMING_WEIGHT = 0.4, 0.3
_NEIGHBOUR_SHARE = 0.2
_MOST_STEPS = 64


class Sample(NamedTuple):
    """Points with targets for their values, as [party, member]. A missing point has weight 0."""

    periods: Ints
    points: Ints
    targets: Floats
    weights: Floats

    def take(self, parties: Ints | Bools) -> "Sample":
        return Sample(*(column[parties] for column in self))


class Backups(NamedTuple):
    fitted: Floats
    surprises: Floats
    menu: Menu


def path_length(problem: Problem) -> int:
    if problem.horizon:
        return problem.horizon
    return min(max(math.ceil(2 / max(1 - problem.discount, 1e-9)), 8), _MOST_STEPS)


def back_up(view: Afterstates, worth: PointValues, t: int, move: Move, following: Ints) -> Backups:
    """The surprises of a move's points, and the next period's menu in the states `following`."""
    dynamics, spread, count = view.dynamics, move.spread, len(move.points)
    if t + 1 == dynamics.horizon:
        values = dynamics.terminal_rewards(spread.states)
        menu = Menu(np.empty((0, 1), np.int64), np.empty((0, 1)), np.empty(0, np.int64))
    else:
        after = t + 1 if dynamics.horizon else 0
        menu = view.menu(after, np.concatenate([following, spread.states]), worth)
        values = menu.best_values()[len(following) :]
        menu = menu._replace(places=menu.places[: len(following)])
    backups = move.rewards + dynamics.discount * spread.means(values, count)[move.places]
    fitted = np.zeros(count)
    fitted[move.has_point] = view.point_values(t, move.points[move.has_point], worth)
    return Backups(fitted, (backups - fitted) * move.has_point, menu)


def _rows(states: Ints) -> Ints:
    return states.reshape(-1, states.shape[-1])


class Expedition:
    """Parties that follow a greedy policy for one episode, or for a stretch of an endless one.

    Most leaders keep to the policy's own paths. The others roam: now and then they jump to where
    a rival went, to where a blind policy would be, or anywhere at all.
    """

    def __init__(
        self, view: Afterstates, worth: PointValues, count: int, rng: np.random.Generator
    ) -> None:
        self._view, self._worth, self._count, self._rng = view, worth, count, rng
        self._dynamics, self._grid = view.dynamics, view.problem.grid
        self._length = path_length(view.problem)
        self._roams = np.arange(count) >= (1 - _ROAMING_SHARE) * count
        self._scouts = self._starts(count // 4 + 1)
        self._habits = rng.integers(self._dynamics.n_actions, size=len(self._scouts))
        self.last_states = self._scouts

    def run(self, memory: float, step_size: float, resume_from: Ints) -> Sample:
        """Targets that move the fit by `step_size` of its error over some `memory` steps."""
        view, rng, shape = self._view, self._rng, (PARTY, self._count)
        states = np.stack([self._first_states(resume_from)] * PARTY)
        splits = self._split(states, np.ones(shape, bool))
        menu, steps = view.menu(0, _rows(states), self._worth), []
        for step in range(self._length):
            t, actions = step if self._dynamics.horizon else 0, menu.best_actions()
            rivals = menu._replace(places=menu.places[splits])
            actions[splits] = rivals.rivals(rng.random(len(rivals.places)))
            keys = np.tile(random_keys(rng, self._count), PARTY)
            move = view.move(t, _rows(states), actions, keys)
            goes_on = move.goes_on.reshape(shape)
            states, stays = self._regroup(t, move.states.reshape(states.shape), goes_on, memory)
            splits = self._split(states, ~stays)
            fitted, surprises, menu = back_up(view, self._worth, t, move, _rows(states))
            steps.append((move.points, move.has_point, fitted, surprises, goes_on, stays))
        self.last_states = states[0, ~self._roams]
        points, *columns = map(np.array, zip(*steps, strict=True))
        has_point, fitted, surprises, goes_on, stays = (c.reshape(-1, *shape) for c in columns)
        weights = has_point * np.where(self._roams, _ROAMING_WEIGHT, 1)
        errors = self._errors(surprises, weights, goes_on, stays, memory)
        periods = np.arange(self._length).repeat(self._count) % view.problem.periods
        by_party = [
            np.moveaxis(array, 1, 2).reshape(len(periods), PARTY, *array.shape[3:])
            for array in (
                points.reshape(self._length, *shape, -1),
                fitted + step_size * errors,
                weights * self._nearness(fitted, has_point),
            )
        ]
        return Sample(periods, *by_party)

    def _starts(self, count: int) -> Ints:
        return self._dynamics.sample_starts(random_keys(self._rng, count))

    def _first_states(self, resume_from: Ints) -> Ints:
        rng, states = self._rng, self._starts(self._count)
        if len(resume_from):
            resumes = rng.random(self._count) < 0.75
            states[resumes] = rng.choice(resume_from, np.count_nonzero(resumes))
        jumps = self._roams & (rng.random(self._count) < 0.5)
        states[jumps] = self._elsewhere(states[jumps])
        return states

    def _elsewhere(self, states: Ints) -> Ints:
        """For each state a scout's, or the same with some of its axes redrawn."""
        rng, count = self._rng, len(states)
        scouted = rng.choice(self._scouts, count)
        bases = np.where(rng.random((count, 1)) < 0.6, scouted, states)
        shares = rng.choice([0, 0, 1 / max(self._grid.ndim, 2), 1], (count, 1), p=[0.3] * 3 + [0.1])
        return np.where(rng.random(states.shape) < shares, self._grid.sample(rng, count), bases)

    def _move_scouts(self, t: int) -> None:
        """Half of the scouts repeat one action for good, and half act at random."""
        dynamics, count = self._dynamics, len(self._scouts)
        keys = random_keys(self._rng, (2, count))
        actions = dynamics.random_actions(t, self._scouts, keys[0])
        actions[::2] = dynamics.repair(t, self._scouts[::2], self._habits[::2])
        moved, _, ended = dynamics.sample(t, self._scouts, actions, keys[1])
        if ended.all():
            return
        heirs = np.arange(count)
        heirs[ended] = self._rng.choice(np.flatnonzero(~ended), np.count_nonzero(ended))
        self._scouts, self._habits = moved[heirs], self._habits[heirs]

    def _regroup(self, t: int, moved: Ints, goes_on: Bools, memory: float) -> tuple[Ints, Bools]:
        """Each member's next state, and whether that continues its path."""
        rng, count, states = self._rng, self._count, moved.copy()
        self._move_scouts(t)
        stays = goes_on.copy()
        stays[0] &= ~self._roams | (rng.random(count) > 1 / max(self._length / 4, 3))
        follows_rival = ~stays[0] & goes_on[1] & (rng.random(count) < 0.3)
        jumps = ~stays[0] & ~follows_rival
        states[0, follows_rival] = moved[1, follows_rival]
        states[0, jumps] = self._elsewhere(moved[0, jumps])
        if self._dynamics.horizon is None:
            begins_anew = ~goes_on[0] & ~self._roams
            states[0, begins_anew] = self._starts(int(begins_anew.sum()))
        stays[1] &= stays[0] & (moved[1] != moved[0]).any(axis=1) & (rng.random(count) > 1 / memory)
        stays[2] = False
        return np.where(stays[..., None], states, states[0]), stays

    def _split(self, states: Ints, is_new: Bools) -> Bools:
        """Move some new rivals to a neighbouring state. The rest must take another action."""
        rng, shape = self._rng, np.array(self._grid.shape)
        is_new = is_new & (np.arange(PARTY) > 0)[:, None]
        is_neighbour = is_new & (rng.random(is_new.shape) < _NEIGHBOUR_SHARE)
        members, parties = np.nonzero(is_neighbour)
        axes = rng.integers(len(shape), size=len(parties))
        strides = rng.choice([-1, 1], len(axes)) * rng.integers(1, shape[axes] // 25 + 2)
        levels = states[members, parties, axes] + strides
        states[members, parties, axes] = np.clip(levels, 0, shape[axes] - 1)
        return (is_new & ~is_neighbour).ravel()

    def _errors(
        self, surprises: Floats, weights: Floats, goes_on: Bools, stays: Bools, memory: float
    ) -> Floats:
        """Sum the surprises backward, as TD(λ) does. A rival that is cut off takes its leader's."""
        problem, discount = self._view.problem, self._dynamics.discount
        shared = np.zeros(self._length)
        if problem.criterion == "average" or (goes_on.all() and problem.criterion != "total"):
            # What all points of a period share changes no decision, and is summed with no decay.
            means = np.average(surprises, axis=(1, 2), weights=weights)
            if problem.horizon is None:
                means[:] = means.mean()
                shared = means / (1 - discount) if discount < 1 else shared
            else:
                for t in reversed(range(self._length)):
                    shared[t] = means[t] + discount * shared[t + 1 : t + 2].sum()
            surprises = surprises - means[:, None, None]
        errors, decay = surprises.copy(), discount * (1 - 1 / (2 * memory))
        for step in reversed(range(self._length - 1)):
            later = errors[step + 1]
            own_or_leaders = np.where(stays[step], later, later[0] * stays[step, 0])
            errors[step] += decay * goes_on[step] * own_or_leaders
        return errors + shared[:, None, None]

    def _nearness(self, fitted: Floats, has_point: Bools) -> Floats:
        """Less weight for values far from those on the policy's paths, which would swamp them."""
        at_home = has_point & ~self._roams
        counts = np.maximum(at_home.sum(axis=(1, 2), keepdims=True), 1)
        distances = np.abs(fitted - (fitted * at_home).sum(axis=(1, 2), keepdims=True) / counts)
        usual = np.quantile(distances[at_home], 0.9) if at_home.any() else 0
        return 1 / (1 + (distances / (3 * usual)) ** 2) if usual > 0 else np.ones(fitted.shape)
