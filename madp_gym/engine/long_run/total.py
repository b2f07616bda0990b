"""The search for the best total reward until the episode ends.

An episode also counts as over once it rests: once it stays among states that pay nothing.
"""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from madp_gym.arraytypes import Bools, Floats
from madp_gym.engine.long_run.bellman import largest
from madp_gym.engine.long_run.chain import Chain
from madp_gym.engine.long_run.equations import Equations, Unsolvable, nearly_undiscounted
from madp_gym.engine.long_run.limits import Limits
from madp_gym.engine.long_run.routes import free_of_cost, lead_out
from madp_gym.engine.long_run.search import (
    ENOUGH_DIGITS,
    MOST_UNDISCOUNTED_SWEEPS,
    Progress,
    Search,
    Stage,
)
from madp_gym.engine.rules.ruleset import TIE
from madp_gym.errors import ProblemError

_MOST_STEPS = 1e12
_STEP_SLACK = 0.01
_ADVICE = "Give it a discount below 1, a horizon or average=True"


class Totals(NamedTuple):
    """A policy's values, and a bound on the mean number of steps from any state."""

    values: Floats
    steps: float


def totals(chain: Chain, active: Bools | None, tolerance: float) -> Totals:
    """The rewards until the chain ends or leaves the `active` states. May raise `Unsolvable`."""
    active = _may_pay(chain) if active is None else active
    equations = Equations(chain, 1.0, active)
    steps = equations.solve(active.astype(np.float64), _STEP_SLACK)
    if steps.min() < -1 or steps.max() > _MOST_STEPS:
        raise Unsolvable
    most, rewards = max(float(steps.max()), 1) / (1 - _STEP_SLACK), chain.rewards * active
    values = equations.approximate(rewards)
    scale = min(max(abs(chain.bellman.at_start(values)), TIE * largest(values)), 1)
    return Totals(equations.solve(rewards, scale * tolerance / most, values) * active, most)


def _may_pay(chain: Chain) -> Bools:
    pays = chain.rewards != 0
    while (found := ~pays & (chain.step(1.0 * pays) > chain.bellman.least_chance)).any():
        pays |= found
    return pays


class TotalSearch(Search):
    """Policy iteration among the policies that end or rest.

    It starts from one of those, and changes an action only for a strictly better one. A loop
    that such a change closes must gain on every turn, so the total is then unbounded.
    """

    def advance(self, progress: Progress) -> Progress:
        bellman, table, rounds = self.bellman, progress.table, progress.rounds + 1
        if not progress.rounds and progress.stage != Stage.SWEEPING:
            return self._solved(Chain(bellman, self._first_policy), rounds)
        backed, greedy = bellman.best(table)
        if progress.stage == Stage.SWEEPING:
            first = self._first_policy
            if largest(backed - table) > self._tolerance and rounds < MOST_UNDISCOUNTED_SWEEPS:
                return Progress(Stage.SWEEPING, rounds, backed, backed, greedy)
            # A small change proves nothing without a discount, so the policy is put to the test.
            return self._solved(self._without_loops(greedy, first), rounds)
        policy = progress.policy
        slack = TIE * self._tolerance_for(bellman.at_start(table), table)
        is_better = self._is_better(table, backed, policy, slack)
        chain = self._without_loops(np.where(is_better, greedy, policy), policy)
        if np.array_equal(chain.policy, policy):
            is_free, resting = self._free
            chain = Chain(bellman, np.where(is_free & (table < -slack), resting, policy))
        if np.array_equal(chain.policy, policy) or self._is_circling(chain.policy):
            return self._finished(progress, backed)
        return self._solved(chain, rounds)

    @functools.cached_property
    def _free(self) -> tuple[Bools, Any]:
        return free_of_cost(self.bellman)

    @functools.cached_property
    def _first_policy(self) -> Any:
        is_free, resting = self._free
        trapped, policy = lead_out(self.bellman, ~is_free, resting)
        if trapped.any():
            starts = self.bellman.starts[trapped[self.bellman.starts]]
            state = self.bellman.describe(starts[0] if len(starts) else trapped.argmax())
            raise ProblemError(
                f"from {state} the episode can never end, and its rewards never stop, so there is "
                f"no total. {_ADVICE}; or let that state end, or pay 0, even if it is never reached"
            )
        return policy

    def _solved(self, chain: Chain, rounds: int) -> Progress:
        values = self._totals(chain).values
        return Progress(Stage.SOLVING, rounds, values, values, chain.policy)

    def _totals(self, chain: Chain) -> Totals:
        active = None
        if chain.is_listable:
            active = chain.classes.labels < 0
            if (pays := ~active & (chain.rewards > 0)).any():
                raise self._unbounded(int(pays.argmax()))
        with contextlib.suppress(Unsolvable):
            return totals(chain, active, self._tolerance / 8)
        return Totals(nearly_undiscounted(chain, None), math.inf)

    def _without_loops(self, policy: Any, before: Any) -> Chain:
        """The chain of `policy`, with the changes undone that close a loop which gains nothing."""
        while True:
            chain, is_changed = Chain(self.bellman, policy), policy != before
            if not is_changed.any() or not chain.is_listable:
                return chain
            labels = chain.classes.labels
            if not (closing := is_changed & (labels >= 0)).any():
                return chain
            if (gaining := closing & (_loop_signs(chain)[labels] > 0)).any():
                raise self._unbounded(int(gaining.argmax()))
            policy = np.where(closing, before, policy)

    def _finished(self, progress: Progress, backed: Floats) -> Progress:
        bellman, table, policy = self.bellman, progress.table, progress.policy
        change = max(largest(backed - table), largest(bellman.follow(table, policy) - table))
        steps = self._totals(Chain(bellman, policy)).steps
        bound = (change + 2 * bellman.unit * largest(table)) * steps if steps < math.inf else steps
        if bound > max(self._tolerance, ENOUGH_DIGITS * largest(table)):
            return progress._replace(stage=Stage.STUCK, error_bound=bound)
        self._refuse_swings(table)
        return progress._replace(stage=Stage.CONVERGED, error_bound=bound)

    def _refuse_swings(self, values: Floats) -> None:
        """Raise if a loop whose rewards cancel is better than ending, for it has no total."""
        bellman, inside = self.bellman, values < -self._tolerance
        if not inside.any() or bellman.best(np.zeros(bellman.size))[0].max() <= 0:
            return
        bonus = -float(values.min())
        while inside.any():
            backed, policy = bellman.best(values + bonus * inside)
            leaving = inside & (backed < values + bonus * (1 - 8 * TIE))
            if not leaving.any():
                break
            inside &= ~leaving
        chain = Chain(bellman, policy)
        if inside.any() and chain.is_listable:
            labels = chain.classes.labels
            if (looping := inside & (labels >= 0)).any():
                looping &= _loop_signs(chain)[labels] >= 0
            if looping.any():
                raise ProblemError(
                    f"from {bellman.describe(looping.argmax())} it is best to circle for ever "
                    f"through rewards that cancel, so the total swings and has no limit. {_ADVICE}"
                )

    def _unbounded(self, number: int) -> ProblemError:
        return ProblemError(
            f"the total is unbounded: a policy can return to {self.bellman.describe(number)} for "
            f"ever, and gain on every turn. {_ADVICE}; or make that loop end"
        )


def _loop_signs(chain: Chain) -> Floats:
    """The sign of each class's reward a period, or 0 where that is lost in rounding."""
    limits, rewards = Limits(chain), chain.rewards
    try:
        gains, sizes = (limits.class_gains(each, 0.0) for each in (rewards, np.abs(rewards)))
    except Unsolvable:
        return np.full(len(limits.anchors), -1.0)
    return np.sign(gains) * (np.abs(gains) > TIE * sizes)
