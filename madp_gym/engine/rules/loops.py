"""The loops into which `compiled` inlines a problem's functions.

`rules` is a module that holds those functions. A fault here only has to be noticed: the
interpreter replays the query to say what went wrong.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from madp_gym.arguments import PROBABILITY_TOLERANCE
from madp_gym.engine.native.jit import NO_WRAPPERS, inlined, renamed
from madp_gym.engine.native.pointers import copy, floats_at, on_stack
from madp_gym.engine.rules.levels import as_tuple
from madp_gym.engine.rules.query import (
    CANDIDATES,
    DECIDE,
    MASK,
    REPAIR,
    SIMULATE,
    TILE,
    Query,
    RuleFault,
    beats,
    query_at,
    span_at,
)
from madp_gym.engine.rules.ruleset import GOES_ON, LEAST_WEIGHT, TERMINATED

three_floats = on_stack(numba.float64, 3)
row_floats, row_ints = on_stack(numba.float64, TILE), on_stack(numba.int64, TILE)


def _compiler(rules: Any, **options: Any) -> Callable[[Any], Any]:
    options.update(NO_WRAPPERS, fastmath={"contract"})
    return lambda function: numba.njit(renamed(function, rules.__name__), **options)


def emitting(grid: dict[str, Any], ndim: int, n_corners: int) -> Callable[..., None]:
    """What happens to each weighted post-decision state.

    A sink is (sums, averaging, table, query, drawing). When averaging, the state's value in the
    table joins `sums[1]`; otherwise the state is written into the query. `sums[0]` totals the
    weights, and `sums[2]` is the reward. When drawing, only one event is followed.
    """
    locate, corner_of, number = grid["locate"], grid["corner_of"], grid["number"]

    def put(sink: Any, weight: float, levels: Any) -> None:
        sums, averaging, table, query, _ = sink
        position, is_on_grid = number(levels)
        is_valid = (weight >= LEAST_WEIGHT) & (is_on_grid | (weight <= 0))
        sums[0] += weight if is_valid else np.nan
        if averaging:
            sums[1] += weight * floats_at(table)[position if is_on_grid else 0]
        elif weight > 0:
            count = query.count
            is_new = count == 0
            for k in range(0 if is_new else ndim):
                is_new |= query.posts[(count - 1) * ndim + k] != levels[k]
            if not is_new:
                query.weights[count - 1] += weight
                return
            if count == query.room:
                raise ValueError
            query.weights[count], query.count = weight, count + 1
            for k in range(ndim):
                query.posts[count * ndim + k] = levels[k]

    def emit(sink: Any, pair: Any) -> None:
        state = as_tuple(pair[1])
        if len(pair) != 2 or len(state) != ndim:
            raise ValueError
        put(sink, pair[0], locate(state)[0])

    def emit_corners(sink: Any, pair: Any) -> None:
        state = as_tuple(pair[1])
        if len(pair) != 2 or len(state) != ndim:
            raise ValueError
        levels, shares = locate(state)
        for corner in range(n_corners):
            share, moved = corner_of(levels, shares, corner)
            if share > 0:
                put(sink, pair[0] * share, moved)

    return emit if n_corners == 1 else emit_corners


def emitting_steps(emit: Any, may_end: bool) -> Callable[..., None]:
    """What happens to each weighted result of a `step` rule."""

    def emit_step(sink: Any, weight: float, result: Any, has_ended: bool) -> None:
        sums, _, _, query, drawing = sink
        if len(result) == 3:
            if not (result[-1] == 0 or (result[-1] == 1 and may_end)):
                raise ValueError
            has_ended |= result[-1] == 1
        elif len(result) != 2:
            raise ValueError
        sums[2] += weight * result[1]
        if has_ended and not drawing:
            sums[0] += weight
            return
        emit(sink, (weight, result[0]))
        if has_ended:
            query.ending = TERMINATED
            if sums[0] != sums[0]:  # the last state is only shown, so it may be off the grid
                sums[0], query.count = 1.0, 0

    return emit_step


def _deciding(rules: Any) -> Any:
    @_compiler(rules, forceinline=True)
    def decide(t: int, state: Any, action: int, tables: Any, query: Query, drawing: bool) -> Any:
        """The action carried out, its reward, the value that follows (given tables), its weight."""
        carried = rules.override(t, state, action)
        if not 0 <= carried < rules.N_ACTIONS:
            raise RuleFault
        sums = three_floats()
        sums[0] = sums[1] = sums[2] = 0.0
        averaging, table = False, 0
        if tables is not None:
            averaging, table = True, tables[carried]
        sink, has_ended = (sums, averaging, table, query, drawing), rules.ends(t, state, carried)
        rules.outcomes(t, state, carried, rules.argument(carried), bool(has_ended), sink)
        # Near 1, multiplying by 2 - total divides by it. 0 * reward is NaN for an infinite reward.
        return carried, rules.SIGN * sums[2], sums[1] * (2 - sums[0]), sums[0] + 0 * sums[2]

    return decide


@inlined
def _is_whole(total: float) -> bool:
    """With no branch, so that callers' loops can vectorise."""
    return abs(total - 1) <= PROBABILITY_TOLERANCE


def answering(rules: Any) -> Callable[[int], int]:
    decide = _deciding(rules)

    @_compiler(rules)
    def repaired(t: int, state: Any, action: int) -> int:
        if rules.feasible(t, state, action):
            return action
        for attempt in range(1 if rules.HAS_REPAIR else 2 * rules.N_ACTIONS):
            distance = (attempt // 2 + 1) * (1 if attempt % 2 else -1)
            other = rules.repair(t, state, action) if rules.HAS_REPAIR else action + distance
            if 0 <= other < rules.N_ACTIONS and rules.feasible(t, state, other):
                return other
        raise RuleFault

    @_compiler(rules)
    def respond(query: Query) -> bool:
        t, state, question = query.t, rules.decode(query.state), query.question
        if question in (DECIDE, SIMULATE):
            query.count, query.ending, drawing = 0, GOES_ON, question == SIMULATE
            query.carried, query.reward, _, total = decide(
                t, state, query.action, None, query, drawing
            )
            for outcome in range(query.count * (total != 1)):
                query.weights[outcome] /= total
            return _is_whole(total)
        elif question == CANDIDATES:
            count = 0
            for listed in rules.candidates(t, state):
                action = rules.candidate_index(listed)
                if not 0 <= action < rules.N_ACTIONS or count == rules.N_ACTIONS:
                    return False
                if rules.feasible(t, state, action):
                    query.candidates[count] = action
                    count += 1
                elif rules.HAS_CANDIDATES:
                    return False
            query.n_candidates = count
            return count > 0
        elif question == MASK:
            mask, any_feasible = query.mask, False
            for action in range(rules.N_ACTIONS):
                allowed = bool(rules.feasible(t, state, action))
                mask[action] = allowed
                any_feasible |= allowed
            return any_feasible
        elif question == REPAIR:
            query.carried = repaired(t, state, query.action)
        else:
            query.reward = rules.SIGN * rules.terminal(state)
            return abs(query.reward) < np.inf
        return True

    rules.respond = respond

    def answer(address: int) -> int:
        query = query_at(address)
        try:
            query.answered = rules.respond(query)
        except Exception:
            query.answered = 0
        return 0

    return answer


def sweeping(rules: Any) -> Callable[[int], int]:
    decide = _deciding(rules)

    @_compiler(rules)
    def back_up(span: Any) -> bool:
        t, discount, tables, query = span.t, span.discount, span.tables, span.query
        values, actions, follow = span.values, span.actions, span.follow
        first, stop, all_valid = span.first, span.first + span.count, True
        # On the stack, these cannot alias the tables, so the loop over a row can be vectorised.
        best_values, best_actions = row_floats(), row_ints()
        if rules.N_ACTIONS <= 16:
            tables = row_ints()
            copy(span.tables, tables, rules.N_ACTIONS)
        for row in range(first // rules.WIDTH, (stop - 1) // rules.WIDTH + 1):
            head, origin = rules.head(row), row * rules.WIDTH - first
            low, count = 0, rules.WIDTH
            if rules.WIDTH > TILE:
                low = max(0, -origin)
                count = min(rules.WIDTH, stop - first - origin) - low
            if follow:
                for level in range(low, low + count):
                    state, index = head + rules.tail(level), origin + level
                    _, reward, future, total = decide(
                        t, state, actions[index], tables, query, False
                    )
                    values[index] = reward + discount * future
                    all_valid &= _is_whole(total)
                continue
            for i in range(count):
                state, best, best_action = head + rules.tail(low + i), -np.inf, -1
                for listed in rules.candidates(t, state):
                    action = rules.candidate_index(listed)
                    if not 0 <= action < rules.N_ACTIONS:
                        return False
                    if rules.HAS_CANDIDATES or rules.feasible(t, state, action):
                        _, reward, future, total = decide(t, state, action, tables, query, False)
                        value = reward + discount * future
                        all_valid &= _is_whole(total)
                        if beats(value, action, best, best_action):
                            best, best_action = value, action
                all_valid &= best_action >= 0
                if rules.HAS_CANDIDATES and not (
                    all_valid and rules.feasible(t, state, best_action)
                ):
                    return False
                best_values[i], best_actions[i] = best, best_action
            for i in range(count):
                values[origin + low + i] = best_values[i]
                actions[origin + low + i] = best_actions[i]
        return all_valid

    rules.back_up = back_up

    def sweep(address: int) -> int:
        try:
            return int(rules.back_up(span_at(address)))
        except Exception:
            return 0

    return sweep
