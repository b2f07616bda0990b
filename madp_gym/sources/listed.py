"""A problem whose decisions are all listed, as every source of arrays or rows makes it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from madp_gym.engine.table.layout import Table
from madp_gym.problem import Problem
from madp_gym.problem.grid import Grid


def _in_the_table(*arguments: Any) -> Any:
    """Marks the rules that such a problem has. The table answers for them."""
    raise AssertionError("a listed problem never calls its rules")


class TableProblem(Problem):
    """The caller has checked the table. `options` are those of `Problem` that are not rules."""

    def __init__(
        self, grid: Grid, table: Table, actions: Iterable[Any] | None = None, **options: Any
    ) -> None:
        self._table = table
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
