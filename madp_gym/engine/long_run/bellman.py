"""The Bellman operator of a problem with no horizon, and how much rounding it adds."""

import functools
from typing import Any

import numpy as np

from madp_gym.arraytypes import Bools, Floats, Ints
from madp_gym.engine.dynamics import Dynamics

EPSILON = float(np.finfo(float).eps)
# Rewards vanish beside values on this scale, so a sweep then gives plain expectations.
HUGE = 2.0**600
# A stencil's separable terms have both signs, and the least of them are dropped.
_STENCIL_ERROR = 1e-12
_SAMPLED_STATES = 64
_LEAST_YIELDS = 32


def largest(table: Floats) -> float:
    """max |table|, with no temporary."""
    return max(float(table.max()), -float(table.min()))


class Bellman:
    """Tables are flat, and every result is a new array.

    Attributes:
        unit: A backup is off by at most this share of the sizes of its terms.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.size, self.discount = dynamics, dynamics.grid.size, dynamics.discount
        self._sweeper = dynamics.sweeper()
        self.starts = dynamics.grid.number(dynamics.starts.states)
        noise = dynamics.noise
        terms = max(sum(noise.outcome_counts(k)) for k in range(len(noise.noises)))
        self.unit = (terms + self._most_outcomes() + 4) * EPSILON / 2
        self.unit += _STENCIL_ERROR * noise.has_stencils

    def best(self, following: Floats) -> tuple[Floats, Any]:
        """The best action value in each state, and the lowest action that ties with it."""
        values, policy = np.empty(self.size), np.empty(self.size, self.dynamics.policy_dtype)
        self._sweeper.optimal(0, following, values, policy)
        return values, policy

    def follow(self, following: Floats, policy: Any) -> Floats:
        values = np.empty(self.size)
        self._sweeper.follow(0, following, values, policy)
        return values

    def expect(self, table: Floats, policy: Any) -> Floats:
        """E table[next state] under a policy, with no reward and no discount."""
        means = self.follow(HUGE * table, policy)
        means *= 1 / (HUGE * self.discount)
        return means

    def rows(self, policy: Any) -> Any:
        """The policy's matrix where it costs only about one sweep, and otherwise None."""
        return self._sweeper.rows(policy)

    def best_avoiding(self, states: Bools) -> tuple[Floats, Any]:
        """`best` where a step into these states costs `HUGE`, and nothing else follows."""
        penalties, grid = np.where(states, -HUGE, 0.0), self.dynamics.grid
        if not self.dynamics.noise.has_stencils:
            return self.best(penalties)
        # A stencil's rounding would show as a chance of going where it cannot.
        values, policy = np.empty(self.size), np.empty(self.size, self.dynamics.policy_dtype)
        for numbers in np.array_split(np.arange(self.size), self.size // 2**14 + 1):
            values[numbers], policy[numbers] = self.dynamics.back_up(
                0, grid.states(numbers), lambda following: penalties[grid.number(following)]
            )
        return values, policy

    @functools.cached_property
    def can_end(self) -> bool:
        """Whether some decision really may end the episode."""
        if not self.dynamics.can_end or self.dynamics.table:
            return self.dynamics.can_end
        going_on = self.best(np.full(self.size, -HUGE))[0].max() / (-HUGE * self.discount)
        return bool(going_on < 1 - self.least_chance)

    @property
    def least_chance(self) -> float:
        """Probabilities that lack less than this of 1 may do so by rounding alone."""
        return 2 * self.unit

    def at_start(self, table: Floats) -> float:
        """A table's mean over the starts."""
        return float((self.dynamics.starts.probabilities * table[self.starts]).sum())

    def describe(self, number: Any) -> str:
        grid = self.dynamics.grid
        return f"state ({grid.describe(grid.states([number])[0])})"

    def spaced_numbers(self) -> Ints:
        """A few states from all over the grid, for estimating sizes."""
        return np.random.default_rng(0).integers(self.size, size=_SAMPLED_STATES)

    def _most_outcomes(self) -> int:
        dynamics, rules = self.dynamics, self.dynamics.definition.rules
        if dynamics.table:
            return int(np.diff(dynamics.table.row_start).max())
        if not rules.yields_outcomes:
            return rules.n_corners * (rules.events.most if rules.events else 1)
        states = dynamics.grid.states(self.spaced_numbers())
        rows, actions = dynamics.candidates(0, states)
        some = slice(None, None, len(rows) // 1000 + 1)
        counts = np.bincount(dynamics.decide(0, states[rows[some]], actions[some]).rows)
        return max(int(counts.max(initial=0)), _LEAST_YIELDS)
