"""Exact values by sweeping the whole table: the recursions under the solvers and the checker."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from madp_gym.arraytypes import Floats
from madp_gym.engine.dynamics import Dynamics
from madp_gym.memory import aligned_floats


def rolling_bytes(dynamics: Dynamics) -> int:
    """The memory for a recursion that holds two periods' values and one period's policy."""
    return (16 + dynamics.policy_dtype.itemsize) * dynamics.grid.size + dynamics.sweep_bytes


def backward(dynamics: Dynamics) -> Iterator[tuple[int, Floats]]:
    """Yield (t, V*_t) from the horizon down to 0. A table is overwritten two steps later."""
    assert dynamics.horizon is not None
    sweep, policy = dynamics.sweeper(), np.empty(dynamics.grid.size, dynamics.policy_dtype)
    following, values = dynamics.terminal_table(), aligned_floats(dynamics.grid.size)
    yield dynamics.horizon, following
    for t in reversed(range(dynamics.horizon)):
        sweep.optimal(t, following, values, policy)
        yield t, values
        following, values = values, following


def iterate(
    dynamics: Dynamics, values: Floats, policy: Any, *, follow: bool = False
) -> Iterator[tuple[Floats, float, float]]:
    """Value iteration from `values`, which it takes over. Yield (table, shift, error).

    The fixed point is within `error` of `table + shift` at every state: with c = discount /
    (1 - discount), it exceeds the new table by between c min and c max of the last change.
    """
    sweep, spare = dynamics.sweeper(), aligned_floats(dynamics.grid.size)
    scale = dynamics.discount / (1 - dynamics.discount)
    while True:
        (sweep.follow if follow else sweep.optimal)(0, values, spare, policy)
        change = np.subtract(spare, values, out=values)
        low, high = scale * float(change.min()), scale * float(change.max())
        values, spare = spare, values
        yield values, (low + high) / 2, (high - low) / 2
