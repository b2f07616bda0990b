"""The search for the best long-run reward a period."""

import contextlib
from typing import Any

import numpy as np

from madp_gym.arraytypes import Bools, Floats
from madp_gym.engine.long_run.bellman import largest
from madp_gym.engine.long_run.chain import Chain
from madp_gym.engine.long_run.equations import Unsolvable, nearly_undiscounted
from madp_gym.engine.long_run.limits import Limits, long_run_mean
from madp_gym.engine.long_run.routes import lead_out
from madp_gym.engine.long_run.search import (
    ENOUGH_DIGITS,
    MOST_UNDISCOUNTED_SWEEPS,
    Progress,
    Search,
    Stage,
)
from madp_gym.engine.rules.ruleset import TIE
from madp_gym.errors import ProblemError

# A bias beyond this many rewards leaves too few digits for comparing actions.
_LARGEST_BIAS = 1e10


class AverageSearch(Search):
    """The optimal gain lies between the least and the greatest change that any backup makes.

    Solving is Howard's policy iteration for several classes: states are first led to the class
    with the best gain, and only then compared by their bias.
    """

    def advance(self, progress: Progress) -> Progress:
        bellman, table, stage = self.bellman, progress.table, progress.stage
        backed, policy = bellman.best(table)
        anchor = int(np.abs(table if progress.rounds else backed).argmin())
        slack = 0.9 * self._tolerance_for(float(backed[anchor] - table[anchor]), backed)
        residual = self._residual(table, backed, policy, slack, anchor)
        if stage == Stage.SOLVING and progress.rounds:
            is_better = self._is_better(table, backed, progress.policy, slack / 4)
            policy = np.where(is_better, policy, progress.policy)
        now = Progress(
            stage, progress.rounds + 1, table, table, policy, residual.bound, residual.level
        )
        if residual.is_settled or (stage == Stage.SOLVING and self._is_circling(policy)):
            return self._finished(now, slack)
        if stage == Stage.SOLVING:
            table, policy = self._solved(policy, slack / 8)
            return now._replace(table=table, values=table, policy=policy)
        if stage == Stage.STEPPING:
            chain = Chain(bellman, policy)
            added, _, stage = self._stepped(progress, chain, residual.excess, slack, anchor)
            table = table + added
        else:
            table = table + self._share_of_sweep(progress) * residual.excess
            stage = Stage.SOLVING if now.rounds >= MOST_UNDISCOUNTED_SWEEPS else stage
        return now._replace(stage=stage, table=table, values=table)

    def _finished(self, progress: Progress, slack: float) -> Progress:
        chain, stage = Chain(self.bellman, progress.policy), Stage.STUCK
        if progress.error_bound <= max(self._tolerance, ENOUGH_DIGITS * largest(chain.rewards)):
            with contextlib.suppress(Unsolvable):
                bias = progress.table - long_run_mean(chain, progress.table, slack)
                return progress._replace(stage=Stage.CONVERGED, values=bias)
        return progress._replace(stage=stage)

    def _solved(self, policy: Any, slack: float) -> tuple[Floats, Any]:
        """A policy at least as good with one gain in all states, and its relative values."""
        while True:
            chain = Chain(self.bellman, policy)
            limits = Limits(chain)
            try:
                gains, bias = limits.relative_values(slack)
                if largest(bias) > _LARGEST_BIAS * largest(chain.rewards):
                    raise Unsolvable
            except Unsolvable:
                return nearly_undiscounted(chain, int(limits.anchors[0])), policy
            is_low = gains - gains.min() <= np.maximum(2 * slack, TIE * np.abs(gains))
            if is_low.all():
                return bias - bias[limits.anchors[0]], policy
            policy = self._raised(chain, limits, gains, is_low, bias, slack)

    def _raised(
        self, chain: Chain, limits: Limits, gains: Floats, is_low: Bools, bias: Floats, slack: float
    ) -> Any:
        """A policy that does better in the states with a low gain, or an error if none does."""
        bellman, policy, labels = self.bellman, chain.policy, limits.labels
        for is_target in (gains == gains.max(), ~is_low):
            behind = ~chain.leading_to(is_target[labels] & (labels >= 0))
            trapped, rerouted = lead_out(bellman, behind, policy)
            if not np.array_equal(rerouted, policy):
                return rerouted
        backed, greedy = bellman.best(bias)
        is_better = trapped & self._is_better(bias, backed, policy, 2 * slack)
        if is_better.any() and not self._is_circling(policy):
            return np.where(is_better, greedy, policy)
        sign = bellman.dynamics.definition.rules.sign
        low, high = (
            f"{sign * gains[k] + 0:.10g} from {bellman.describe(limits.anchors[k])}"
            for k in (gains.argmin(), gains.argmax())
        )
        raise ProblemError(
            f"the long-run average depends on the start: the best is {low}, and a policy gets "
            f"{high}, to which no action leads from there. Use a discount or a horizon, or make "
            "a problem of each part that the state cannot leave"
        )
