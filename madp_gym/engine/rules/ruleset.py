"""The functions that define a problem, and the limits on what they may return."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from madp_gym.engine.events import MOST_EVENTS, Events
from madp_gym.engine.rules.names import knowing_names
from madp_gym.engine.space import Grid

GOES_ON, TERMINATED, TRUNCATED = 0, 1, 2

MOST_OUTCOMES = 2**16
# 1 - p can round to just below zero.
LEAST_WEIGHT = -1e-12
# Action values this close, relative to their size, differ by rounding only.
TIE = 1e-12
# A computed action this close to a listed one, relative to its size, is that action.
ACTION_TOLERANCE = 1e-9

_TAKING_ACTIONS = "reward post_state step ends feasible override repair simulate".split()  # noqa: SIM905


@dataclasses.dataclass(frozen=True)
class Rules:
    """The functions that define a problem. `Problem` documents them."""

    grid: Grid
    n_actions: int
    # What the rules get for each action: its index, or with `has_action_values` its value.
    action_arguments: Sequence[Any]
    has_action_values: bool = False
    # None unless the rules hold text, with which they might compare an action's index.
    action_names: Sequence[str] | None = None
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
        function: Any = self.post_state
        candidates = function, type(function).__call__, getattr(function, "__wrapped__", None)
        return any(map(inspect.isgeneratorfunction, candidates))

    @functools.cached_property
    def for_python(self) -> "Rules":
        """The rules as plain Python calls them."""
        if self.action_names is None:
            return self
        given = {name: getattr(self, name) for name in _TAKING_ACTIONS if getattr(self, name)}
        wrapped = {name: knowing_names(rule, self.action_names) for name, rule in given.items()}
        rules = dataclasses.replace(self, action_names=None, **wrapped)
        vars(rules)["yields_outcomes"] = self.yields_outcomes
        return rules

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
