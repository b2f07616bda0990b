"""Value iteration: the exact solver for an infinite horizon."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from agents.exact.backward_dp import NO_TABLE
from agents.files.saved_arrays import Saved
from agents.lookahead import Lookahead
from agents.targets import Target
from madp_gym import ConvergenceWarning
from madp_gym.arguments import positive, whole
from madp_gym.arraytypes import Floats, Ints
from madp_gym.engine.induction import iterate, rolling_bytes
from madp_gym.memory import require_memory


class ValueIteration(Lookahead):
    """Sweeps all states until every value is provably within `tolerance` of the optimum.

    A sweep is one timestep for each state. `learn` warns if its budget ends first.

    Args:
        env: An environment, a problem or an id, with `horizon=None`.
        seed: Unused; the result is exact.
        tolerance: The largest error allowed in any value.
        max_sweeps: The default budget.

    Attributes:
        error_bound: How far any value can still be from the optimum.
    """

    def __init__(
        self,
        env: Target,
        seed: int | None = 0,
        *,
        tolerance: float = 1e-8,
        max_sweeps: int = 100_000,
    ) -> None:
        self.tolerance = positive("tolerance", tolerance)
        self.max_sweeps = whole("max_sweeps", max_sweeps, 1)
        super().__init__(env, seed, tolerance=self.tolerance, max_sweeps=self.max_sweeps)
        problem = self.problem
        problem.require_kernel("ValueIteration")
        if problem.horizon is not None:
            raise ValueError("ValueIteration is for horizon=None; use BackwardDP")
        size = rolling_bytes(problem.dynamics) + 8 * problem.grid.size
        require_memory(size, f"solving {problem.name} exactly", NO_TABLE)
        self._layers = np.zeros((1, problem.grid.size))
        self.sweeps, self.error_bound = 0, math.inf
        self._rounds: Iterator[tuple[Floats, float, float]] | None = None

    @property
    def converged(self) -> bool:
        return self.error_bound <= self.tolerance

    @property
    def num_timesteps(self) -> int:
        return self.sweeps * self.problem.grid.size

    @property
    def default_iterations(self) -> int:
        return min(self.max_sweeps * self.problem.grid.size, 2**62)

    def learn(self, *arguments: Any, **options: Any) -> Self:
        try:
            super().learn(*arguments, **options)
        finally:
            self._rounds = None
        if not self.converged:
            message = (
                f"value iteration has not converged: after {self.sweeps:,} sweeps the error may "
                f"be {self.error_bound:.3g}, above the tolerance {self.tolerance:g}. Call learn() "
                "again, or raise tolerance="
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    @property
    def _is_finished(self) -> bool:
        return self.converged

    def _table(self, t: int) -> Floats:
        return self._layers[0]

    def _following(self, t: int) -> Floats:
        return self._layers[0]

    def _values(self, t: int, states: Ints) -> Floats:
        return self._layers[0, self.problem.grid.number(states)]

    def _advance(self, limit: int) -> None:
        problem, values = self.problem, self._layers[0]
        if self._rounds is None:
            policy = np.empty(problem.grid.size, problem.dynamics.policy_dtype)
            self._rounds = iterate(problem.dynamics, values.copy(), policy)
        table, shift, error = next(self._rounds)
        # The shift waits for the end, so that a resumed run equals an unbroken one.
        is_last = error <= self.tolerance
        values[:] = table + shift if is_last else table
        self.error_bound, self.sweeps = error if is_last else error + abs(shift), self.sweeps + 1

    def _state(self) -> dict[str, Any]:
        bound = min(self.error_bound, np.finfo(float).max)
        return {"values": self._layers, "sweeps": self.sweeps, "error_bound": bound}

    def _restore(self, saved: Saved) -> None:
        self._layers[:] = saved.floats("values", *self._layers.shape)
        self.sweeps = saved.count("sweeps")
        self.error_bound = float(saved.floats("error_bound")) if self.sweeps else math.inf
