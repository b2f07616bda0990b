"""The record through which kernels put questions to a problem's rules."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from madp_gym.engine.native.jit import inlined
from madp_gym.engine.native.pointers import call, copy
from madp_gym.engine.native.structs import Bytes, Floats, Ints, Struct, caster, method
from madp_gym.problem.grid import Grid

# Each question, and the fields that hold its answer.
DECIDE = 0  # carried, reward, count, weights, posts
CANDIDATES = 1  # n_candidates, candidates
MASK = 2  # mask
REPAIR = 3  # carried
TERMINAL = 4  # reward
SIMULATE = 5  # carried, reward, posts, ending
START = 6  # posts

GOES_ON, TERMINATED, TRUNCATED = 0, 1, 2

MOST_OUTCOMES = 2**16
# The most states in a `Span`. It holds whole rows of the grid, unless a row is longer than this.
TILE = 2**11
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


class RuleFault(Exception):
    """Raised by a kernel when a query fails. `Model.run` turns it into a full message."""


class Query(Struct):
    """One thread's question and answer. The engine is the callback at `engine`."""

    engine: int
    data: int
    ndim: int
    n_actions: int
    question: int
    t: int
    state: Ints
    action: int
    key: int
    answered: int
    carried: int
    reward: float
    count: int
    weights: Floats
    posts: Ints
    n_candidates: int
    candidates: Ints
    mask: Bytes
    ending: int

    def __init__(self, rules: Rules, most_outcomes: int = MOST_OUTCOMES) -> None:
        ndim = rules.grid.ndim
        super().__init__(
            ndim=ndim,
            n_actions=rules.n_actions,
            state=np.zeros(ndim, np.int64),
            weights=np.empty(most_outcomes),
            posts=np.empty((most_outcomes, ndim), np.int64),
            candidates=np.empty(rules.n_actions, np.int64),
            mask=np.ones(rules.n_actions, np.uint8),
        )
        self.error: BaseException | None = None
        # How to call a kernel that uses this query; an engine may need to stand in between.
        self.runner: Callable[..., Any] = operator.call

    @method
    def about(self, t: int, state: Ints) -> None:
        self.t = t
        copy(state, self.state, self.ndim)

    @method
    def ask(self, question: int, action: int) -> None:
        self.question, self.action, self.answered = question, action, 0
        call(self.engine, self)
        if not self.answered:
            raise RuleFault


class Span(Struct):
    """A run of consecutive states to back up in one period.

    `tables[a]` is the address of the next period's values with action a's noise averaged out.
    The engine writes `values[i]` and, unless it is to `follow` them, `actions[i]`.
    """

    query: Query
    t: int
    discount: float
    tables: Ints
    strides: Ints
    follow: int
    first: int
    count: int
    values: Floats
    actions: Ints


query_at, span_at = caster(Query), caster(Span)


@inlined
def beats(value: float, action: int, best: float, best_action: int) -> bool:
    """Whether an action displaces the best so far. Ties go to the lowest action."""
    margin = TIE * abs(value)
    return (value - margin > best) | ((value + margin >= best) & (action < best_action))
