"""A problem whose decisions are all listed, as every source of arrays or rows makes it."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from madp_gym.arraytypes import Bools, Floats, Ints
from madp_gym.engine.listing import Table
from madp_gym.memory import require_memory
from madp_gym.problem import Problem
from madp_gym.problem.grid import Grid


def _in_the_table(*arguments: Any) -> Any:
    """Marks the rules that such a problem has. The table answers for them."""
    raise AssertionError("a listed problem never calls its rules")


class TableProblem(Problem):
    """The caller has checked the table. `options` are those of `Problem` that are not rules.

    The table holds rewards, so costs are already negated.
    """

    def __init__(
        self, grid: Grid, table: Table, actions: Iterable[Any] | None = None, **options: Any
    ) -> None:
        is_total = options["horizon"] is None and options["discount"] == 1
        self._table = ending_at_rest(table) if is_total and not options.get("average") else table
        super().__init__(
            grid,
            actions=table.rewards.shape[2] if actions is None else actions,
            reward=_in_the_table,
            terminal=None if table.terminal is None else _in_the_table,
            feasible=None if np.isfinite(table.rewards).all() else _in_the_table,
            compile=False,
            **options,
        )
        if self.average and table.ends is not None:
            raise ValueError("an average problem never ends, and this one has terminated outcomes")
        self.recipe = TableProblem, {"grid": grid, "table": table, "actions": actions, **options}


@dataclasses.dataclass
class Listing:
    """A model's outcomes in any order, one an entry. A pair with no entry is infeasible."""

    states: Ints
    actions: Ints
    targets: Ints
    weights: Floats
    payoffs: Floats
    ends: Bools

    def totals(self) -> Floats:
        """For each entry, the sum of the probabilities of its state and action."""
        pairs = self.states * (self.actions.max() + 1) + self.actions
        which = np.unique(pairs, return_inverse=True)[1]
        return np.bincount(which, self.weights)[which].astype(np.float64)

    def table(self, n_states: int, n_actions: int) -> Table:
        """A state with no entries has only the first action, which ends the episode unpaid."""
        size = n_states * n_actions
        require_memory(64 * size, f"a table of {n_states:,} states by {n_actions:,} actions")
        idle, kept = np.setdiff1d(np.arange(n_states), self.states), self.weights > 0

        def column(listed: Any, of_idle: Any) -> Any:
            return np.concatenate([listed[kept], np.broadcast_to(of_idle, len(idle))])

        pairs = column(self.states * n_actions + self.actions, idle * n_actions)
        targets = column(self.targets, idle)
        order = np.lexsort((targets, pairs))
        pairs, weights = pairs[order], column(self.weights, 1.0)[order]
        payoffs, ends = column(self.payoffs, 0.0)[order], column(self.ends, True)[order]
        weights /= np.bincount(pairs, weights, size)[pairs]
        counts = np.bincount(pairs, minlength=size)
        means = np.where(counts > 0, np.bincount(pairs, weights * payoffs, size), -np.inf)
        return Table(
            means.reshape(1, n_states, n_actions),
            np.append(0, np.cumsum(counts)),
            targets[order],
            weights,
            payoffs,
            ends if ends.any() else None,
        )


def ending_at_rest(table: Table) -> Table:
    """The table with an end on reaching any state that is never left and pays nothing."""
    _, n_states, n_actions = table.rewards.shape
    pairs = np.repeat(np.arange(table.rewards.size), np.diff(table.row_start))
    paid = table.rewards.ravel()[pairs] if table.payoffs is None else table.payoffs
    is_active = (table.targets != pairs // n_actions) | (paid != 0)
    ends = (np.bincount(pairs[is_active] // n_actions, minlength=n_states) == 0)[table.targets]
    if table.ends is not None:
        ends |= table.ends
    return dataclasses.replace(table, ends=ends if ends.any() else None)
