"""The state space: named axes with natural values and a direction each."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from madp_gym.arguments import wholes
from madp_gym.engine.space import LEVEL_TOLERANCE, MOST_AXES
from madp_gym.memory import require_memory

State = tuple[int, ...]

_MOST_STATES = 2**62
_CHUNK = 2**14


class Axis:
    """One dimension of the state.

    `values` are increasing numbers, or distinct labels. `direction` says which way is better:
    +1 for higher, -1 for lower, 0 where the levels have no order.
    """

    def __init__(self, name: str, values: Iterable[Any], direction: int = 0) -> None:
        if not isinstance(name, str) or not name:
            raise TypeError(f"an axis needs a name as its first argument, got {name!r}")
        if isinstance(direction, bool) or direction not in (-1, 0, 1):
            raise ValueError(f"axis {name!r}: direction must be +1, -1 or 0, got {direction!r}")
        self.name, self.direction = name, int(direction)
        self.values: NDArray[Any] = _checked_values(name, values)
        self.values.flags.writeable = False
        self.is_numeric = self.values.dtype.kind != "U"
        has_gaps = self.is_numeric and len(self.values) > 1
        self.tolerance = LEVEL_TOLERANCE * float(np.diff(self.values).min() if has_gaps else 1)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Axis({self.name!r}, {self.span}, direction={self.direction})"

    @property
    def span(self) -> str:
        return f"{len(self)} levels from {self.values[0]} to {self.values[-1]}"

    def level(self, value: Any) -> int:
        """The index of a natural value."""
        if not self.is_numeric:
            matches = np.flatnonzero(self.values == str(value))
            if len(matches):
                return int(matches[0])
        elif isinstance(value, int | float | np.number | np.bool_):
            level = int(self.values.searchsorted(value - self.tolerance))
            if level < len(self) and abs(self.values[level] - value) <= self.tolerance:
                return level
        raise ValueError(f"{self.name}={value!r} is off the grid: that axis has {self.span}")

    def nearest_level(self, value: Any) -> int:
        """The index of the level closest to a value that lies within the axis's range."""
        is_number = self.is_numeric and isinstance(value, int | float | np.number)
        if not is_number or not self.values[0] < value < self.values[-1]:
            return self.level(value)
        above = int(self.values.searchsorted(value))
        return above - bool(value - self.values[above - 1] < self.values[above] - value)


def _checked_values(name: str, values: Any) -> NDArray[Any]:
    if isinstance(values, range):
        require_memory(24 * len(values), f"axis {name!r} with {len(values):,} levels")
        array = np.arange(values.start, values.stop, values.step)
    elif isinstance(values, Iterable) and not isinstance(values, str):
        array = np.array(values if isinstance(values, np.ndarray) else list(values))
    else:
        raise TypeError(f"axis {name!r}: give its values, such as range(11), not {values!r}")
    if array.ndim != 1 or not len(array) or array.dtype.kind not in "iubfU":
        raise ValueError(f"axis {name!r}: values must be a non-empty list of numbers or labels")
    if array.dtype.kind == "U":
        if len(set(array)) < len(array):
            raise ValueError(f"axis {name!r}: labels must be distinct")
        return array
    array = array.astype(np.float64 if array.dtype.kind == "f" else np.int64)
    if not np.isfinite(array).all() or (np.diff(array) <= 0).any():
        raise ValueError(f"axis {name!r}: values must be finite and strictly increasing")
    return array


class Grid:
    """The product of some axes. A state is one zero-based index for each."""

    def __init__(self, axes: Iterable[Axis]) -> None:
        self.axes = (axes,) if isinstance(axes, Axis) else tuple(axes)
        if not self.axes or not all(isinstance(axis, Axis) for axis in self.axes):
            raise TypeError("axes must be a list such as [Axis('stock', range(11), +1)]")
        if len(self.axes) > MOST_AXES:
            raise ValueError(f"a grid has at most {MOST_AXES} axes, got {len(self.axes)}")
        self.names = tuple(axis.name for axis in self.axes)
        if len(set(self.names)) < len(self.names):
            raise ValueError(f"axis names must be distinct, got {self.names}")
        self.shape = tuple(len(axis) for axis in self.axes)
        self.directions = tuple(axis.direction for axis in self.axes)
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        if self.size > _MOST_STATES:
            raise ValueError(
                f"this grid has {self.size:.3g} states, and states are numbered with 62 bits "
                f"(at most {_MOST_STATES:.3g}); use fewer axes or levels"
            )
        self.strides = tuple(math.prod(self.shape[k + 1 :]) for k in range(self.ndim))

    def __repr__(self) -> str:
        return f"Grid({list(self.axes)})"

    def decode(self, state: Sequence[int] | NDArray[Any]) -> tuple[Any, ...]:
        """The natural values of a state."""
        levels = self.check_state(state)
        return tuple(axis.values[k].item() for axis, k in zip(self.axes, levels, strict=True))

    def encode(self, *values: Any, **named: Any) -> State:
        """The state with these natural values: `encode(3, 40)`, `encode((3, 40))` or by name."""
        only = values[0] if len(values) == 1 else None
        if isinstance(only, Mapping):
            values, named = (), dict(only)
        elif isinstance(only, tuple | list | np.ndarray):
            values = tuple(only)
        if not values and set(named) == set(self.names):
            values, named = tuple(named[name] for name in self.names), {}
        if named or len(values) != self.ndim:
            given = list(named) if named else values
            raise ValueError(f"a state has one value for each of {self.names}, got {given}")
        return tuple(axis.level(value) for axis, value in zip(self.axes, values, strict=True))

    def describe(self, state: Sequence[int] | NDArray[Any]) -> str:
        """A state in natural units, as text."""
        pairs = zip(self.names, self.decode(state), strict=True)
        return ", ".join(f"{k}={v:g}" if isinstance(v, float) else f"{k}={v}" for k, v in pairs)

    def check_state(self, state: Any) -> NDArray[np.int64]:
        """One state as an int64 array; an error if it is not on the grid."""
        levels = np.atleast_1d(wholes("a state", state))
        if levels.shape != (self.ndim,):
            raise ValueError(f"a state has one index for each of {self.names}, got {state!r}")
        return self.check_states(levels[None])[0]

    def check_states(self, states: Any) -> NDArray[np.int64]:
        """States, one a row, as a contiguous int64 array; an error if one is not on the grid."""
        states = wholes("states", states)
        if states.ndim != 2 or states.shape[1] != self.ndim:
            wanted = f"one row for each state, of shape (n, {self.ndim})"
            raise ValueError(f"states must have {wanted}, got {states.shape}")
        off = states.view(np.uint64) >= np.array(self.shape, np.uint64)
        if off.any():
            row, k = np.argwhere(off)[0]
            raise ValueError(
                f"state {tuple(states[row].tolist())} is off the grid: indices of "
                f"{self.names[k]!r} run from 0 to {self.shape[k] - 1} "
                "(grid.encode turns natural values into indices)"
            )
        return states

    def number(self, states: NDArray[np.int64]) -> NDArray[np.int64]:
        """Each state's position in C order."""
        return states @ np.array(self.strides)

    def states(self, numbers: Any) -> NDArray[np.int64]:
        """The states at these positions in C order, one a row."""
        return np.asarray(numbers, np.int64)[..., None] // self.strides % self.shape

    def tabulate(self, function: Callable[[NDArray[np.int64]], Any], dtype: Any) -> NDArray[Any]:
        """A flat table of `function(states)` over all states, computed in chunks."""
        require_memory(self.size * np.dtype(dtype).itemsize, f"a table of {self.size:,} states")
        table = np.empty(self.size, dtype)
        for first in range(0, self.size, _CHUNK):
            numbers = np.arange(first, min(first + _CHUNK, self.size))
            table[first : first + _CHUNK] = function(self.states(numbers))
        return table

    def sample(self, rng: np.random.Generator, count: int) -> NDArray[np.int64]:
        return rng.integers(self.shape, size=(count, self.ndim))


def anonymous_grid(shape: Sequence[int], directions: Any) -> Grid:
    """A grid of plain indices. `directions` is one for each axis, one for all, or None."""
    signs = wholes("monotone", 0 if directions is None else directions)
    if signs.shape not in ((), (len(shape),)):
        raise ValueError(f"monotone needs one of +1, -1 or 0 for each of the {len(shape)} axes")
    signs = np.broadcast_to(signs, len(shape))
    return Grid(Axis(f"s{k}", range(size), int(signs[k])) for k, size in enumerate(shape))
