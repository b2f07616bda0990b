"""An agent's policy and values as a table in natural units."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from agents.files.atomic import check_writable
from agents.files.readable import Readable, carried_out, value_label
from agents.files.spreadsheet import write_csv
from madp_gym import TooLargeError
from madp_gym.memory import format_bytes

_CHUNK = 2**14


def export_csv(agent: Readable, path: str | os.PathLike[str], t: int | None = None) -> None:
    """Write a row for each state of period `t`, or of all: the action carried out, the value."""
    problem = agent.problem
    periods = range(agent.problem.periods) if t is None else [problem.dynamics.check_period(t)]
    check_writable(path)
    problem.grid.require_numbers()
    n_rows = len(periods) * problem.grid.size
    size, free = n_rows * (25 + 3 * problem.grid.ndim), shutil.disk_usage(Path(path).parent).free
    if size > free:
        raise TooLargeError(
            f"a table of {n_rows:,} rows needs about {format_bytes(size)} of disk, and "
            f"{format_bytes(free)} is free; export one period, or plot a slice"
        )
    header = [
        "t",
        *problem.grid.names,
        "action",
        "action_name",
        value_label(agent)[0].replace(" ", "_"),
    ]
    write_csv(path, header, (row for t in periods for row in _rows(agent, t)))


def _rows(agent: Readable, t: int) -> Iterator[tuple[Any, ...]]:
    problem, grid, sign = agent.problem, agent.problem.grid, value_label(agent)[1]
    names = [problem.action_name(action) for action in range(problem.n_actions)]
    has_values = t == 0 or getattr(agent, "keep_values", True)
    for first in range(0, grid.size, _CHUNK):
        states = grid.states(np.arange(first, min(first + _CHUNK, grid.size)))
        levels = [axis.values[states[:, k]].tolist() for k, axis in enumerate(grid.axes)]
        actions = carried_out(agent, t, states).tolist()
        values = (
            (sign * agent.values_at(t, states) + 0.0).tolist() if has_values else [""] * len(states)
        )
        for *state, action, value in zip(*levels, actions, values, strict=True):
            yield t, *state, action, names[action], value
