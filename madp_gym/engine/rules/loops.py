"""The loops into which `compiled` inlines a problem's functions.

`rules` is a module that holds those functions. A fault here only has to be noticed: the
interpreter replays the query to say what went wrong.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from madp_gym.arguments import PROBABILITY_TOLERANCE
from madp_gym.engine.native.jit import NO_WRAPPERS, renamed
from madp_gym.engine.native.pointers import copy, floats_at, on_stack
from madp_gym.engine.rules.levels import as_tuple
from madp_gym.engine.rules.query import (
    CANDIDATES,
    DECIDE,
    MASK,
    REPAIR,
    TILE,
    Query,
    RuleFault,
    beats,
    query_at,
    span_at,
)
from madp_gym.engine.rules.ruleset import LEAST_WEIGHT, MOST_OUTCOMES

two_floats = on_stack(numba.float64, 2)
row_floats, row_ints = on_stack(numba.float64, TILE), on_stack(numba.int64, TILE)


def _compiler(rules: Any, **options: Any) -> Callable[[Any], Any]:
    options.update(NO_WRAPPERS, fastmath={"contract"})
    return lambda function: numba.njit(renamed(function, rules.__name__), **options)


def emitting(locate: Any, number: Any, ndim: int) -> Callable[..., None]:
    """What happens to each weighted post-decision state.

    A sink is (sums, averaging, table, query). When averaging, the state's value in the table
    joins `sums[1]`; otherwise the state is written into the query. `sums[0]` totals the weights.
    """

    def emit(sink: Any, pair: Any) -> None:
        sums, averaging, table, query = sink
        weight, state = pair[0], as_tuple(pair[1])
        if len(pair) != 2 or len(state) != ndim:
            raise ValueError
        levels = locate(state)
        position, is_on_grid = number(levels)
        is_valid = (weight >= LEAST_WEIGHT) & (is_on_grid | (weight <= 0))
        sums[0] += weight if is_valid else np.nan
        if averaging:
            sums[1] += weight * floats_at(table)[position if is_on_grid else 0]
        elif weight > 0:
            if query.count == MOST_OUTCOMES:
                raise ValueError
            query.weights[query.count] = weight
            for k in range(ndim):
                query.posts[query.count * ndim + k] = levels[k]
            query.count += 1

    return emit


def _deciding(rules: Any) -> Any:
    @_compiler(rules, forceinline=True)
    def decide(t: int, state: Any, action: int, tables: Any, query: Query) -> Any:
        """The action carried out, its reward, the value that follows (given tables), validity."""
        carried = rules.override(t, state, action)
        if not 0 <= carried < rules.N_ACTIONS:
            raise RuleFault
        reward = rules.SIGN * rules.reward(t, state, carried)
        sums = two_floats()
        sums[0] = sums[1] = 0.0
        averaging, table = False, 0
        if tables is not None:
            averaging, table = True, tables[carried]
        rules.outcomes(t, state, carried, (sums, averaging, table, query))
        # 0 * reward is NaN for an infinite reward. With no branch, callers' loops can vectorise.
        return carried, reward, sums[1], abs(sums[0] - 1 + 0 * reward) <= PROBABILITY_TOLERANCE

    return decide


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
        if question == DECIDE:
            query.count = 0
            query.carried, query.reward, _, is_valid = decide(t, state, query.action, None, query)
            return is_valid
        elif question == CANDIDATES:
            count = 0
            for action in rules.candidates(t, state):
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
                    _, reward, future, is_valid = decide(t, state, actions[index], tables, query)
                    values[index] = reward + discount * future
                    all_valid &= is_valid
                continue
            for i in range(count):
                state, best, best_action = head + rules.tail(low + i), -np.inf, -1
                for action in rules.candidates(t, state):
                    if not 0 <= action < rules.N_ACTIONS:
                        return False
                    if rules.HAS_CANDIDATES or rules.feasible(t, state, action):
                        _, reward, future, is_valid = decide(t, state, action, tables, query)
                        value = reward + discount * future
                        all_valid &= is_valid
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
