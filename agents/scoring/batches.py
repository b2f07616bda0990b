"""Batches of observations: arrays with a row for each, or dicts and tuples of those."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces


def each_array(function: Callable[..., Any], *batches: Any) -> Any:
    """Apply a function to the matching arrays of batches that have one structure."""
    first = batches[0]
    if isinstance(first, Mapping):
        return {key: each_array(function, *(batch[key] for batch in batches)) for key in first}
    if isinstance(first, tuple | spaces.Tuple):
        return tuple(each_array(function, *parts) for parts in zip(*batches, strict=True))
    return function(*batches)


def stack(rows: Sequence[Any]) -> Any:
    return each_array(lambda *parts: np.array(parts), *rows)


def unstack(batch: Any) -> list[Any]:
    if isinstance(batch, Mapping):
        columns = zip(*map(unstack, batch.values()), strict=True)
        return [dict(zip(batch, row, strict=True)) for row in columns]
    return list(zip(*map(unstack, batch), strict=True) if isinstance(batch, tuple) else batch)


def take(batch: Any, rows: Any) -> Any:
    return each_array(lambda array: np.asarray(array)[rows], batch)


def arrays_in(batch: Any) -> list[Any]:
    arrays: list[Any] = []
    each_array(arrays.append, batch)
    return arrays


def size_of(batch: Any) -> int:
    return len(arrays_in(batch)[0])
