"""The functions that define a problem, and the limits on what they may return."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

from madp_gym.engine.space import Grid

GOES_ON, TERMINATED, TRUNCATED = 0, 1, 2

MOST_OUTCOMES = 2**16
# 1 - p can round to just below zero.
LEAST_WEIGHT = -1e-12
# Action values this close, relative to their size, differ by rounding only.
TIE = 1e-12


@dataclasses.dataclass(frozen=True)
class Rules:
    """The functions that define a problem. `Problem` documents them."""

    grid: Grid
    n_actions: int
    sign: float = 1.0
    reward: Callable[..., Any] | None = None
    post_state: Callable[..., Any] | None = None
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
