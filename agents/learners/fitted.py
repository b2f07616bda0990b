"""Fitted Monotone-ADP: exact backups at a few hundred states, and a monotone fit through them."""

from typing import Any

import numpy as np

from agents.archive import Saved
from agents.learners.rounds import RoundLearner
from agents.learners.trend_fit import TrendFitter
from agents.stores.clipped import ClippedTrend
from agents.stores.points import Points
from agents.stores.tables import read_values
from agents.stores.trend import Trend
from madp_gym.arguments import flag, number, whole
from madp_gym.native.structs import Floats, Ints

FIRST = 60
PATHS = 40
GROWTH = 0.3
UNIFORM = 0.2
ITER = 2500


class FittedMonotoneADP(RoundLearner):
    """The recommended learner. Its memory follows its points, not the number of states.

    Each round adds the states of some simulated paths, then goes backward in time: it backs up
    all of a period's states exactly, fits a monotone trend to them, and clips that trend so that
    it passes through every one.

    Args:
        env: An environment, a problem or an id.
        seed: Equal seeds give equal results; None draws one.
        epsilon: The share of random actions on the simulated paths.
        ramps: The most linear pieces of the trend along each axis.
        pairwise: Whether the trend has terms for pairs of axes.
    """

    def __init__(
        self,
        env: Any,
        seed: int | None = 0,
        *,
        epsilon: float = 0.3,
        ramps: int = 6,
        pairwise: bool = True,
    ) -> None:
        self.epsilon, self.ramps = number("epsilon", epsilon, 0, 1), whole("ramps", ramps, 1, 100)
        self.pairwise = flag("pairwise", pairwise)
        super().__init__(env, seed, epsilon=self.epsilon, ramps=self.ramps, pairwise=self.pairwise)
        self._fitter = TrendFitter(self.problem.grid, self.ramps, pairwise=self.pairwise)
        self._numbers = [np.empty(0, np.int64)] * self._periods
        self._backups = [np.empty(0)] * self._periods
        self._store = self._new_store(0)

    @property
    def default_iterations(self) -> int:
        return ITER

    @property
    def n_points(self) -> int:
        """The most states kept for any period."""
        return max(map(len, self._numbers))

    def _new_store(self, capacity: int) -> ClippedTrend:
        grid, periods = self.problem.grid, self._periods
        return ClippedTrend(trend=Trend(grid, periods), points=Points(grid, periods, 0, capacity))

    def _n_new(self) -> tuple[int, int]:
        """The next round's paths and uniform draws. They grow, so old points cost a fixed share."""
        if not self.rounds:
            return 0, FIRST
        paths = int(PATHS * (1 + GROWTH) ** min(self.rounds - 1, 150))
        return paths, int(paths * UNIFORM)

    def _round_cost(self) -> int:
        paths, draws = self._n_new()
        return sum(map(len, self._numbers)) + (2 * paths + draws + 2) * self._periods

    def _new_states(self, rng: np.random.Generator) -> list[Ints]:
        problem, grid, (paths, draws) = self.problem, self.problem.grid, self._n_new()
        best = (np.array(grid.shape) - 1) * (np.array(grid.directions) >= 0)
        corners = np.array([best, np.array(grid.shape) - 1 - best])
        states, found = np.tile(problem.initial_state, (paths, 1)), []
        for t in range(self._periods):
            found.append(np.vstack([corners, states, grid.sample(rng, draws)]))
            states, _ = self._explore(t, states, self.epsilon, rng)
        return found

    def _round(self, rng: np.random.Generator) -> None:
        grid, before = self.problem.grid, self._store
        found = zip(self._numbers, self._new_states(rng), strict=True)
        numbers = [np.union1d(old, grid.number(new)) for old, new in found]
        backups = list(self._backups)
        try:
            self._store = self._new_store(max(map(len, numbers)))
            for t in reversed(range(self._periods)):
                states = grid.states(numbers[t])
                backups[t], _ = self._back_up(t, states)
                self._fitter.fit(self._store.trend, t, states, backups[t])
                self._clip(t, states, backups[t])
        except BaseException:
            self._store = before
            raise
        self._numbers, self._backups = numbers, backups

    def _clip(self, t: int, states: Ints, values: Floats) -> None:
        """Points above the trend lift it and those below lower it, the strongest first."""
        fitted = np.empty(len(values))
        read_values(self._store.trend, t, states, fitted)
        signs = np.where(values > fitted, 1, -1)
        order = np.lexsort((-signs * values, -signs))
        self._store.points.write(t, states[order], values[order], signs[order])

    def _state(self) -> dict[str, Any]:
        trend = self._store.trend
        arrays = {"curves": trend.curves, "shapes": trend.shapes, "pairs": trend.pairs}
        for t in range(self._periods):
            arrays |= {f"numbers_{t}": self._numbers[t], f"values_{t}": self._backups[t]}
        return super()._state() | arrays

    def _restore(self, saved: Saved) -> None:
        super()._restore(saved)
        grid, periods = self.problem.grid, range(self._periods)
        self._numbers = [saved.indices(f"numbers_{t}", grid.size, None) for t in periods]
        self._backups = [saved.floats(f"values_{t}", len(self._numbers[t])) for t in periods]
        self._store = self._new_store(self.n_points)
        for name in ("curves", "shapes", "pairs"):
            array = getattr(self._store.trend, name)
            array[:] = saved.floats(name, *array.shape)
        for t in periods:
            self._clip(t, grid.states(self._numbers[t]), self._backups[t])
