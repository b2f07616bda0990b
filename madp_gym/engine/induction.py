"""Exact values by sweeping the whole table: the recursions under the solvers and the checker."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from madp_gym.engine.kernel.sweep import Sweep, policy_dtype, terminal_table, workspace_bytes
from madp_gym.engine.native.structs import Floats
from madp_gym.memory import aligned_floats
from madp_gym.problem import Problem


def rolling_bytes(problem: Problem) -> int:
    """The memory for a recursion that holds two periods' values and one period's policy."""
    return (16 + policy_dtype(problem).itemsize) * problem.grid.size + workspace_bytes(problem)


def backward(problem: Problem) -> Iterator[tuple[int, Floats]]:
    """Yield (t, V*_t) from the horizon down to 0. A table is overwritten two steps later."""
    assert problem.horizon is not None
    sweep, policy = Sweep(problem), np.empty(problem.grid.size, policy_dtype(problem))
    following, values = terminal_table(problem), aligned_floats(problem.grid.size)
    yield problem.horizon, following
    for t in reversed(range(problem.horizon)):
        sweep.optimal(t, following, values, policy)
        yield t, values
        following, values = values, following


def iterate(
    problem: Problem, values: Floats, policy: Any, *, follow: bool = False
) -> Iterator[tuple[Floats, float, float]]:
    """Value iteration from `values`, which it takes over. Yield (table, shift, error).

    The fixed point is within `error` of `table + shift` at every state: with c = discount /
    (1 - discount), it exceeds the new table by between c min and c max of the last change.
    """
    sweep, spare = Sweep(problem), aligned_floats(problem.grid.size)
    scale = problem.discount / (1 - problem.discount)
    while True:
        (sweep.follow if follow else sweep.optimal)(0, values, spare, policy)
        change = np.subtract(spare, values, out=values)
        low, high = scale * float(change.min()), scale * float(change.max())
        values, spare = spare, values
        yield values, (low + high) / 2, (high - low) / 2
