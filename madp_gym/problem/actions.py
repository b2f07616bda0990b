"""A problem's actions: a count, names, numbers or tuples of numbers."""

import collections
import functools
import math
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np

from madp_gym.arguments import brief, whole
from madp_gym.memory import require_memory

_NUMBERS = int, float, np.integer, np.floating, np.bool_


class Actions:
    """`arguments[index]` is what the rules get: the index, unless the actions have values."""

    def __init__(self, given: Any) -> None:
        self.names: list[str] | None = None
        self.has_values = False
        if isinstance(given, range) and given == range(len(given)):
            given = len(given)
        if (
            isinstance(given, str)
            or not isinstance(given, Iterable)
            or getattr(given, "ndim", 1) == 0
        ):
            self.count = whole("actions", given, 1)
        else:
            self._read(given)
        require_memory(64 * self.count, f"a problem with {self.count:,} actions")
        if not self.has_values:
            self.arguments: Sequence[Any] = range(self.count)

    def _read(self, given: Any) -> None:
        if isinstance(given, range):
            require_memory(100 * len(given), f"a problem with {len(given):,} actions")
        listed = given.tolist() if isinstance(given, np.ndarray) else list(given)
        self.count = whole("the number of actions", len(listed), 1)
        if all(isinstance(x, str) or (np.isscalar(x) and x == i) for i, x in enumerate(listed)):
            self.names = list(map(str, listed)) if any(isinstance(x, str) for x in listed) else None
            return
        if isinstance(given, Set | Mapping):
            raise TypeError("actions have an order; give a list, such as sorted(actions)")
        self.has_values, self.arguments = True, _checked_values(listed)

    def name(self, index: int) -> str:
        if self.names:
            return self.names[index]
        value = self.arguments[index]
        if isinstance(value, tuple):
            return f"({', '.join(map(_text, value))})"
        return _text(value)

    def label(self, index: int) -> Any:
        """The action in natural units: its name, or else its value."""
        return self.names[index] if self.names else self.arguments[index]

    @functools.cached_property
    def amounts(self) -> dict[str, Any]:
        """The numbers that make up each action, by name. It is empty where actions are words."""
        if not self.names:
            columns = np.array(self.arguments).reshape(self.count, -1).T
            keys = [f"action[{k}]" for k in range(len(columns))] if len(columns) > 1 else ["action"]
            return dict(zip(getattr(self.arguments[0], "_fields", keys), columns, strict=True))
        try:
            rows = list(map(_named_numbers, self.names))
            found = {key: np.array([row[key] for row in rows]) for key in rows[0]}
        except (ValueError, KeyError):
            return {}
        return found if len(set(zip(*found.values(), strict=True))) == self.count else {}

    def index(self, key: Any, what: str) -> int:
        """The action that a key of a dict means: its value or index, or its name."""
        if not self.has_values and not isinstance(key, str):
            return whole(what, key, 0, self.count - 1)
        if key not in self._by_label:
            raise ValueError(
                f"{what} must be one of {brief(list(self._by_label))}, got {brief(key)}"
            )
        return self._by_label[key]

    @functools.cached_property
    def _by_label(self) -> dict[Any, int]:
        return {self.label(index): index for index in range(self.count)}


def _text(number: Any) -> str:
    return f"{number:.12g}" if isinstance(number, float) else str(number)


def _checked_values(listed: list[Any]) -> list[Any]:
    is_tuple = isinstance(listed[0], tuple | list | np.ndarray)
    rows = [tuple(x) if isinstance(x, tuple | list | np.ndarray) else (x,) for x in listed]
    for index, (given, row) in enumerate(zip(listed, rows, strict=True)):
        is_alike = len(row) == len(rows[0]) > 0 and np.isscalar(given) != is_tuple
        if not is_alike or not all(isinstance(x, _NUMBERS) and math.isfinite(x) for x in row):
            raise TypeError(
                "actions is a count, or a list of names, of numbers or of equally long tuples of "
                f"numbers; action {index} is {brief(given)}"
            )
    # One type for each column, so that Python and compiled code compute alike.
    columns = [np.array(column).tolist() for column in zip(*rows, strict=True)]
    values = list(zip(*columns, strict=True)) if is_tuple else columns[0]
    if hasattr(listed[0], "_fields"):
        values = [type(listed[0])(*value) for value in values]
    ((commonest, times),) = collections.Counter(values).most_common(1)
    if times > 1:
        raise ValueError(f"actions lists {commonest} {times} times; list each once")
    return values


def _named_numbers(name: str) -> dict[str, float]:
    """{"ed": 1, "rd": 0} for the name "ed=1 rd=0", and {"action": 3} for "+3"."""
    pairs = (word.rpartition("=") for word in name.split())
    return {key or "action": float(number) for key, _, number in pairs}
