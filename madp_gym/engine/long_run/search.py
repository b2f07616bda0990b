"""What the searches for an optimal policy share: their state, and their test for stopping.

A round backs up a table, and tests the change. Then it moves the table on in one of three ways,
and a search only ever goes down this list:

- SWEEPING takes the backup itself, which is value iteration.
- STEPPING follows the greedy policy for some steps, which is modified policy iteration.
- SOLVING solves that policy's equations, which is policy iteration.
"""

import abc
import collections
import enum
import math
import zlib
from typing import Any, NamedTuple

import numpy as np

from madp_gym.arraytypes import Bools, Floats
from madp_gym.engine.dynamics import Dynamics
from madp_gym.engine.long_run.bellman import Bellman, largest
from madp_gym.engine.long_run.chain import Chain, is_small
from madp_gym.engine.long_run.limits import PATIENCE
from madp_gym.engine.rules.ruleset import TIE

# With no discount, sweeps alone cannot tell slow progress from none, so solving takes over.
MOST_UNDISCOUNTED_SWEEPS = 500
# Where rounding keeps the tolerance out of reach, this share of the values' size is enough.
ENOUGH_DIGITS = 1e-6
_EARLY_ROUNDS, _MOST_STEPPING_ROUNDS = 4, 50
_MOST_VISITS = 4
_LEAST_SCALE, _LEAST_SHARE = 1e-8, 1e-12


class Stage(enum.IntEnum):
    SWEEPING = 0
    STEPPING = 1
    SOLVING = 2
    CONVERGED = 3
    STUCK = 4  # rounding keeps the bound too wide to be of use


class Progress(NamedTuple):
    """All that a search knows. A round makes a new one, so Ctrl-C leaves the last one whole.

    Attributes:
        table: What the next round backs up. It may differ from the values by a constant.
        error_bound: How far any of the `values`, or the `gain` if there is one, may be off.
    """

    stage: Stage
    rounds: int
    table: Floats
    values: Floats
    policy: Any
    error_bound: float = math.inf
    gain: float = 0.0

    @property
    def is_finished(self) -> bool:
        return self.stage >= Stage.CONVERGED


class Residual(NamedTuple):
    """The change that a backup made, as a constant `level` and each state's `excess` over it.

    Attributes:
        excess: It is 0 where it may be rounding alone.
        bound: No state's true change is further from the level, rounding included.
        is_settled: Whether each state is within the slack, or within its own rounding.
    """

    level: float
    excess: Floats
    bound: float
    is_settled: bool


class Search(abc.ABC):
    """With `scales_down`, the tolerance is relative where the answer is less than 1 in size."""

    def __init__(self, dynamics: Dynamics, tolerance: float, *, scales_down: bool) -> None:
        self.bellman, self._tolerance, self._scales_down = Bellman(dynamics), tolerance, scales_down
        self._visits: collections.Counter[int] = collections.Counter()

    @abc.abstractmethod
    def advance(self, progress: Progress) -> Progress:
        """One round."""

    def finish(self, progress: Progress) -> Progress:
        while not progress.is_finished:
            progress = self.advance(progress)
        return progress

    def _tolerance_for(self, answer: float, table: Floats) -> float:
        if not self._scales_down or abs(answer) >= 1:
            return self._tolerance
        return self._tolerance * min(max(abs(answer), _LEAST_SCALE * largest(table)), 1)

    def _residual(
        self, table: Floats, backed: Floats, policy: Any, slack: float, anchor: int | None
    ) -> Residual:
        """The level is near the change at the `anchor`, or 0 if there is none."""
        bellman, change = self.bellman, backed - table
        low, high = float(change.min()), float(change.max())
        rounding = bellman.unit * (2 * largest(table) + max(high, -low))
        level = 0.0 if anchor is None else float(change[anchor])
        spread = max(high, -low) if anchor is None else (high - low) / 2
        noise: Any = None
        if spread <= slack - rounding:
            least, most = high - (slack - rounding), low + (slack - rounding)
        elif spread <= rounding:
            sizes = np.abs(table)
            noise = bellman.unit * (np.abs(backed) + np.abs(bellman.expect(sizes, policy)))
            allowed = np.maximum(noise, slack - rounding)
            least, most = float((change - allowed).max()), float((change + allowed).min())
        else:
            least, most = math.inf, -math.inf
        is_settled = least <= 0 <= most if anchor is None else least <= most
        if is_settled:
            level = min(max(level, least), most)
        change -= level
        if noise is not None:
            change[np.abs(change) <= noise / 4] = 0
        return Residual(level, change, max(high - level, level - low) + rounding, is_settled)

    def _share_of_sweep(self, progress: Progress) -> float:
        """How much of a sweep's change to take. Half steps damp a periodic chain's swings."""
        return 0.5 if progress.rounds >= 100 and progress.rounds % 4 == 0 else 1.0

    def _stepped(
        self, progress: Progress, chain: Chain, excess: Floats, slack: float, anchor: int | None
    ) -> tuple[Floats, float, Stage]:
        """Follow a policy for some steps: what that adds to the table and to the level.

        The more of the policy has just changed, the less precision is worth having.
        """
        changed = np.count_nonzero(chain.policy != progress.policy) / chain.size
        checked = size = largest(excess)
        share = min(max(3 * changed**2, _LEAST_SHARE), 0.5) if progress.rounds else 0.5
        goal = max(slack / 2, size * share)
        added, level, steps = excess.copy(), 0.0, 0
        while size > goal:
            excess = chain.step(excess)
            excess *= self.bellman.discount
            if anchor is not None:
                level += excess[anchor]
                excess -= excess[anchor]
            added += excess
            size, steps = largest(excess), steps + 1
            if steps % PATIENCE == 0:
                if size > checked / 2:
                    # The first policies are often far slower to mix than the good ones.
                    is_early = progress.rounds < _EARLY_ROUNDS
                    return added, level, Stage.STEPPING if is_early else Stage.SOLVING
                checked = size
        is_slow = progress.rounds >= _MOST_STEPPING_ROUNDS
        return added, level, Stage.SOLVING if is_slow else Stage.STEPPING

    def _is_better(self, table: Floats, best: Floats, policy: Any, slack: float) -> Bools:
        """Where the best action beats the policy's by more than a tie."""
        margin = np.maximum(2 * TIE * (np.abs(best) + np.abs(table)), slack)
        return best - self.bellman.follow(table, policy) > margin

    def _is_circling(self, policy: Any) -> bool:
        """Whether this policy has been solved so often that only rounding can bring it back."""
        key = zlib.crc32(policy)
        self._visits[key] += 1
        return self._visits[key] > _MOST_VISITS


def beginning(dynamics: Dynamics, *, only_sweeps: bool) -> Progress:
    size = dynamics.grid.size
    stage = Stage.SOLVING if is_small(size) else Stage.STEPPING
    zeros, policy = np.zeros(size), np.zeros(size, dynamics.policy_dtype)
    return Progress(Stage.SWEEPING if only_sweeps else stage, 0, zeros, zeros, policy)
