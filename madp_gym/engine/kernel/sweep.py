"""Backing up every state of a period at once."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from madp_gym.arraytypes import Floats, Ints
from madp_gym.engine.backend import Definition
from madp_gym.engine.kernel.batches import ask
from madp_gym.engine.kernel.model import Model
from madp_gym.engine.kernel.passes import Passes
from madp_gym.engine.kernel.policy_rows import policy_rows
from madp_gym.engine.native.jit import callback, inner, kernel
from madp_gym.engine.native.pointers import at, call, floats_at
from madp_gym.engine.rules.query import CANDIDATES, DECIDE, MASK, TILE, Span, beats, span_at
from madp_gym.engine.threads import in_parallel
from madp_gym.errors import ProblemError
from madp_gym.memory import aligned_floats

_TASK_STATES = 2**19


class KernelSweep:
    """The Bellman operator on flat tables. `engine(follow)` is the address of the rules' loop.

    `data` is the address of the merged outcomes that the loop reads, or 0.
    """

    def __init__(
        self,
        definition: Definition,
        thread_model: Callable[[], Model],
        passes: Callable[[int], list[Passes]],
        engine: Callable[[bool], int],
        is_fast: bool,
        data: int = 0,
    ) -> None:
        self._definition, self._thread_model, self._passes = definition, thread_model, passes
        self._engine, self._is_fast, self._data = engine, is_fast, data
        self._averages: list[Floats] = []
        self._local = threading.local()

    def _average(self, t: int, following: Floats) -> Ints:
        """Average out each noise of period t, and return the table's address for each action."""
        choice = self._definition.noise.choice[t]
        addresses, used = np.full(len(choice), following.ctypes.data), 0
        if following[0] == following[-1] and not np.ptp(following):
            return addresses  # a constant, such as no terminal reward, is its own average
        for noise in np.unique(choice).tolist():
            source = following
            for passes in self._passes(noise):
                if used == len(self._averages):
                    self._averages.append(aligned_floats(len(following)))
                target = self._averages[used] if source is following else np.empty(len(following))
                passes.apply(source, target)
                self._averages[used] = source = target
            addresses[choice == noise] = source.ctypes.data
            used += source is not following
        return addresses

    def rows(self, policy: Any) -> Any:
        return policy_rows(self._data, policy) if self._data else None

    def _span(self, model: Model) -> Span:
        """The calling thread's. Making one takes as long as backing up thousands of states."""
        if not hasattr(self._local, "span"):
            span = Span(query=model.query, data=self._data, discount=self._definition.discount)
            span.strides, span.actions = model.strides, np.empty(TILE, np.int64)
            self._local.span = span
        return self._local.span

    def run(self, t: int, following: Floats, values: Floats, policy: Any, follow: bool) -> None:
        rules = self._definition.rules
        grid, engine, tables = rules.grid, self._engine(follow), self._average(t, following)
        # Decisions mostly move the first axis. Taking a tile at all of its levels before the
        # next tile finds their successors in cache.
        n_slabs = grid.shape[0] if grid.strides[0] >= 4 * TILE else 1
        slab = grid.size // n_slabs
        tile = TILE // grid.shape[-1] * grid.shape[-1] or TILE

        def task(first: int, stop: int) -> None:
            model = self._thread_model()
            span = self._span(model)
            span.t, span.tables, span.follow = t, tables, follow
            failed = model.run(_back_up, span, engine, values, policy, first, stop, tile, slab)
            if failed >= 0:
                _explain(model, t, grid.states(range(failed, failed + span.count)))

        per_task = min(2 * _TASK_STATES // min(rules.n_actions, 64), grid.size // 4 + TILE)
        step = tile * max(per_task // (n_slabs * tile), 1) if self._is_fast else tile
        in_parallel(task, slab, step, serial=not self._is_fast)


def _explain(model: Model, t: int, states: Ints) -> None:
    query = model.query
    if query.error is not None:
        raise model.fault()
    for state in states:
        model.run(ask, model, CANDIDATES, t, state, 0)
        model.run(ask, model, MASK, t, state, 0)
        for action in np.flatnonzero(query.mask).tolist():
            model.run(ask, model, DECIDE, t, state, action)
    raise ProblemError(f"the sweep fails at t={t}: the values overflow, or the rules are not pure")


@kernel
def _back_up(
    span: Span,
    engine: int,
    values: Floats,
    policy: Any,
    first: int,
    stop: int,
    tile: int,
    slab: int,
) -> int:
    """Back up positions [first, stop) of every slab. Return where a tile failed, or -1."""
    actions, chosen = span.actions, at(policy, 0)
    for corner in range(first, stop, tile):
        count = span.count = min(tile, stop - corner)
        for start in range(corner, len(values), slab):
            span.first, span.values = start, at(values, start)
            if span.follow:
                for i in range(count):
                    actions[i] = chosen[start + i]
            if not call(engine, span):
                return start
            if not span.follow:
                for i in range(count):
                    chosen[start + i] = actions[i]
    return -1


@inner
def _action_value(span: Span, action: int) -> float:
    query = span.query
    query.ask(DECIDE, action)
    table, future = floats_at(span.tables[query.carried]), 0.0
    for outcome in range(query.count):
        position = 0
        for k in range(query.ndim):
            position += query.posts[outcome * query.ndim + k] * span.strides[k]
        future += query.weights[outcome] * table[position]
    return query.reward + span.discount * future


@inner
def _back_up_by_queries(span: Span) -> None:
    query = span.query
    query.t = span.t
    for index in range(span.count):
        rest = span.first + index
        for k in range(query.ndim):
            query.state[k], rest = rest // span.strides[k], rest % span.strides[k]
        if span.follow:
            span.values[index] = _action_value(span, span.actions[index])
            continue
        query.ask(CANDIDATES, 0)
        best, best_action = -np.inf, -1
        for slot in range(query.n_candidates):
            action = query.candidates[slot]
            value = _action_value(span, action)
            if beats(value, action, best, best_action):
                best_action = action
            best = max(best, value)
        span.values[index], span.actions[index] = best, best_action


def _sweep_by_queries(address: int) -> int:
    try:
        _back_up_by_queries(span_at(address))
    except Exception:
        return 0
    return 1


@functools.cache
def sweep_by_queries() -> Any:
    """The sweep for engines that have no inlined one."""
    return callback(_sweep_by_queries)
