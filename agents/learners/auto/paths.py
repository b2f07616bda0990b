"""Simulating a greedy policy, to find targets for the values of its points."""

from typing import Any, NamedTuple

import numpy as np

from agents.learners.auto.afterstates import Afterstates, PointValues
from agents.learners.auto.errors import Tracks
from agents.learners.auto.greedy import Greedy
from agents.scoring.expectation import distinct
from madp_gym.arraytypes import Bools, Floats, Ints
from madp_gym.engine.keys import random_keys

# A party is a leader and two rivals, which split from it by another action and share its luck.
# The first rival stays on its own path for a while, and the second for one step.
PARTY = 3
_ROAMING_SHARE, _ROAMING_WEIGHT = 0.4, 0.3
_NEIGHBOUR_SHARE = 0.2


class Sample(NamedTuple):
    """Points with targets for their values, as [party, member]. A missing point has weight 0."""

    periods: Ints
    points: Ints
    targets: Floats
    weights: Floats

    @classmethod
    def along(cls, tracks: Tracks, targets: Floats, periods: int) -> "Sample":
        steps, _, count = targets.shape

        def by_party(array: Any) -> Any:
            return np.moveaxis(array, 1, 2).reshape(steps * count, PARTY, *array.shape[3:])

        columns = map(by_party, (tracks.points, targets, tracks.weights))
        sample = cls(np.arange(steps).repeat(count) % periods, *columns)
        return sample.take(sample.weights.any(axis=1))

    def take(self, parties: Any) -> "Sample":
        return Sample(*(column[parties] for column in self))


def _rows(states: Ints) -> Ints:
    return states.reshape(-1, states.shape[-1])


class Expedition:
    """Parties that follow a greedy policy for one episode, or for a stretch of an endless one.

    Most leaders keep to the policy's own paths. The others roam: now and then they jump to where
    a rival went, to where a blind policy would be, or anywhere at all.
    """

    def __init__(
        self,
        view: Afterstates,
        worth: PointValues,
        count: int,
        length: int,
        rng: np.random.Generator,
    ) -> None:
        self._view, self._greedy, self._rng = view, Greedy(view, worth), rng
        self._dynamics, self._grid = view.dynamics, view.problem.grid
        self._count, self._length = count, length
        self._roams = np.arange(count) >= (1 - _ROAMING_SHARE) * count
        self._scouts = self._starts(count // 4 + 1)
        self._habits = rng.integers(self._dynamics.n_actions, size=len(self._scouts))
        self.last_states = self._scouts

    def run(self, memory: float, resume_from: Ints) -> Tracks:
        """The first rival of each party keeps to its own path for some `memory` steps."""
        view, rng, shape = self._view, self._rng, (PARTY, self._count)
        states = np.stack([self._first_states(resume_from)] * PARTY)
        splits = self._split(states, np.ones(shape, bool))
        menu, steps = self._greedy.menu(0, _rows(states)), []
        for step in range(self._length):
            t, actions = step if self._dynamics.horizon else 0, menu.best_actions()
            rivals = menu._replace(places=menu.places[splits])
            actions[splits] = rivals.rivals(rng.random(len(rivals.places)))
            keys = np.tile(random_keys(rng, self._count), PARTY)
            move = view.move(t, _rows(states), actions, keys)
            goes_on = move.goes_on.reshape(shape)
            states, stays = self._regroup(t, move.states.reshape(states.shape), goes_on, memory)
            splits = self._split(states, ~stays)
            fitted, surprises, menu = self._greedy.back_up(t, move, _rows(states))
            steps.append((move.points, move.has_point, fitted, surprises, goes_on, stays))
        self.last_states = states[0, ~self._roams]
        points, *columns = map(np.array, zip(*steps, strict=True))
        has_point, values, misses, went_on, stayed = (c.reshape(-1, *shape) for c in columns)
        weights = np.where(self._roams, _ROAMING_WEIGHT, 1) * self._nearness(values, has_point)
        points = points.reshape(self._length, *shape, -1)
        return Tracks(points, weights * has_point, values, misses, went_on, stayed)

    def _starts(self, count: int) -> Ints:
        return self._dynamics.sample_starts(random_keys(self._rng, count))

    def _first_states(self, resume_from: Ints) -> Ints:
        rng, states = self._rng, self._starts(self._count)
        if len(resume_from):
            resumes = rng.random(self._count) < np.clip(
                self._dynamics.discount**self._length, 0.5, 0.9
            )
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
        # A leader in the same state as another adds little there, so it is readier to leave.
        is_spare = np.ones(count, bool)
        is_spare[distinct(moved[0])[0]] = False
        strays = self._roams | (is_spare & goes_on[1] & (np.arange(count) % 2 == 1))
        chances = np.where(is_spare & self._roams, 0.5, 1 / max(self._length / 4, 3))
        stays[0] &= ~strays | (rng.random(count) > chances)
        follows_rival = ~stays[0] & goes_on[1] & (~self._roams | (rng.random(count) < 0.3))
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

    def _nearness(self, fitted: Floats, has_point: Bools) -> Floats:
        """Less weight for values far from those on the policy's paths, which would swamp them."""
        at_home = has_point & ~self._roams
        counts = np.maximum(at_home.sum(axis=(1, 2), keepdims=True), 1)
        excess = fitted - (fitted * at_home).sum(axis=(1, 2), keepdims=True) / counts
        usual = np.quantile(np.abs(excess[at_home]), 0.9) if at_home.any() else 0
        if not usual > 0:
            return np.ones(fitted.shape)
        # Better points keep some weight, since they may be where the policy ought to go.
        return np.maximum(1 / (1 + (excess / (3 * usual)) ** 2), 0.2 * (excess > 0))
