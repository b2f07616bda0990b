"""Compiled helpers that put the states given by a user's function on the grid."""

from typing import Any

import numpy as np
from numba.core import types
from numba.extending import overload

from madp_gym.engine.rules.ruleset import ACTION_TOLERANCE
from madp_gym.engine.space import LEVEL_TOLERANCE


def as_tuple(state: Any) -> Any:
    """Lets the rules of a one-axis problem give a bare number as the state."""


as_tuple.is_overloaded = True  # type: ignore[attr-defined]


@overload(as_tuple, jit_options={"forceinline": True}, strict=False)
def _as_tuple(state: Any) -> Any:
    return (lambda state: (state,)) if isinstance(state, types.Number) else lambda state: state


def level_by_offset(value: Any, lowest: int, size: int) -> int:
    """The level of `value` on an axis of consecutive integers, or -1."""
    if isinstance(value, (float, np.float32)):
        if not abs(value - np.rint(value)) <= LEVEL_TOLERANCE:
            return -1
        level = int(np.rint(value)) - lowest
    else:
        level = int(value) - lowest
    return level if np.uint64(level) < np.uint64(size) else -1


def level_by_search(value: Any, values: Any, tolerance: float) -> int:
    """The level of `value` on any numeric axis, or -1."""
    low, high = 0, len(values) - 1
    while low < high:
        middle = (low + high) // 2
        if values[middle] < value - tolerance:
            low = middle + 1
        else:
            high = middle
    return low if abs(values[low] - value) <= tolerance else -1


def level_and_share(value: Any, values: Any, tolerance: float) -> tuple[int, float]:
    """The level at or below `value` and the share of the next, clipped to the axis; -2 for NaN."""
    low, high = 0, len(values) - 1
    while low < high:
        middle = (low + high + 1) // 2
        if values[middle] <= value + tolerance:
            low = middle
        else:
            high = middle - 1
    if value != value:
        return -2, 0.0
    if low == len(values) - 1 or value <= values[low] + tolerance:
        return low, 0.0
    return low, (value - values[low]) / (values[low + 1] - values[low])


def close_row(rows: Any, wanted: Any) -> int:
    """The first row that equals a tuple of floats but for rounding, or -1."""
    for index in range(len(rows)):
        is_close = True
        for j in range(len(wanted)):
            is_close &= abs(rows[index, j] - wanted[j]) <= ACTION_TOLERANCE * abs(wanted[j])
        if is_close:
            return index
    return -1


@overload(np.clip, jit_options={"forceinline": True}, strict=False)
def _clip_number(a: Any, a_min: Any, a_max: Any) -> Any:
    """numba clips arrays only, and rules clip single numbers all the time."""
    if all(isinstance(argument, types.Number) for argument in (a, a_min, a_max)):
        return lambda a, a_min, a_max: min(max(a, a_min), a_max)
    return None
