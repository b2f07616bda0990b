"""Backward induction in the least memory, for whoever needs each period's values only once."""

from collections.abc import Iterator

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
