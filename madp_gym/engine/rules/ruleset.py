"""The functions that define a problem, and the limits on what they may return."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from madp_gym.engine.events import MOST_EVENTS, Events
from madp_gym.engine.space import Grid

GOES_ON, TERMINATED, TRUNCATED = 0, 1, 2

MOST_OUTCOMES = 2**16
# 1 - p can round to just below zero.
LEAST_WEIGHT = -1e-12
# Action values this close, relative to their size, differ by rounding only.
TIE = 1e-12
# A computed action this close to a listed one, relative to its size, is that action.
ACTION_TOLERANCE = 1e-9


@dataclasses.dataclass(frozen=True)
class Rules:
    """The functions that define a problem. `Problem` documents them."""

    grid: Grid
    n_actions: int
    # What the rules get for each action: its index, or with `has_action_values` its value.
    action_arguments: Sequence[Any]
    has_action_values: bool = False
    sign: float = 1.0
    may_end: bool = True
    only_simulates: bool = False
    reward: Callable[..., Any] | None = None
    post_state: Callable[..., Any] | None = None
    step: Callable[..., Any] | None = None
    events: Events | None = None
    ends: Callable[..., Any] | None = None
    terminal: Callable[..., Any] | None = None
    feasible: Callable[..., Any] | None = None
    candidates: Callable[..., Any] | None = None
    override: Callable[..., Any] | None = None
    repair: Callable[..., Any] | None = None
    simulate: Callable[..., Any] | None = None
    restart: Callable[..., Any] | None = None

    @functools.cached_property
    def yields_outcomes(self) -> bool:
        function: Any = getattr(self.post_state, "py_func", self.post_state)
        return any(map(inspect.isgeneratorfunction, (function, type(function).__call__)))

    @functools.cached_property
    def n_corners(self) -> int:
        """The most states among which interpolation splits one."""
        return 2 ** sum(axis.interpolate for axis in self.grid.axes)

    @property
    def most_outcomes(self) -> int:
        """The room for the outcomes of one decision."""
        events = self.events.most if self.events and self.events.most <= MOST_EVENTS else 1
        return max(MOST_OUTCOMES, min(events * self.n_corners, 4 * MOST_EVENTS))

    @functools.cached_property
    def _action_indices(self) -> dict[Any, int]:
        return {value: index for index, value in enumerate(self.action_arguments)}

    def action_index(self, value: Any) -> int | None:
        """The action that a rule means by this result, or None."""
        if not self.has_action_values:
            is_index = isinstance(value, int | np.integer) and 0 <= value < self.n_actions
            return int(value) if is_index else None
        try:
            value = tuple(value) if isinstance(value, list | np.ndarray) else value
            if value in self._action_indices:
                return self._action_indices[value]
            if np.shape(value) != np.shape(self.action_arguments[0]):
                return None
            is_close = np.isclose(self.action_arguments, value, ACTION_TOLERANCE, 0)
        except (TypeError, ValueError):
            return None
        found = np.flatnonzero(is_close.reshape(self.n_actions, -1).all(axis=1))
        return int(found[0]) if len(found) else None
