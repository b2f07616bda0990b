"""The engine for a model given as arrays. It is compiled once for all such models."""

import functools
from typing import Any

import numpy as np

from madp_gym.arraytypes import Floats, Ints
from madp_gym.engine.native.jit import callback, inner
from madp_gym.engine.native.structs import Struct, caster
from madp_gym.engine.rules.query import CANDIDATES, DECIDE, MASK, REPAIR, Query, query_at


class Table(Struct):
    """Rewards by pair, and a CSR matrix of transitions; pair (s, a) is row s * n_actions + a."""

    shape: Ints
    rewards: Floats
    terminal: Floats
    row_start: Ints
    targets: Ints
    weights: Floats
    longest_row: int


_table_at = caster(Table)


@inner
def _decide(query: Query, table: Table, pair: int) -> None:
    first = table.row_start[pair]
    query.carried, query.reward = query.action, table.rewards[pair]
    query.count = table.row_start[pair + 1] - first
    for outcome in range(query.count):
        query.weights[outcome] = table.weights[first + outcome]
        rest = table.targets[first + outcome]
        for k in range(query.ndim - 1, 0, -1):
            query.posts[outcome * query.ndim + k] = rest % table.shape[k]
            rest //= table.shape[k]
        query.posts[outcome * query.ndim] = rest


@inner
def _respond(query: Query, table: Table) -> None:
    position = 0
    for k in range(query.ndim):
        position = position * table.shape[k] + query.state[k]
    if query.question == DECIDE:
        _decide(query, table, position * query.n_actions + query.action)
    elif query.question in (CANDIDATES, MASK, REPAIR):
        count, nearest = 0, -1
        for action in range(query.n_actions):
            is_feasible = table.rewards[position * query.n_actions + action] > -np.inf
            query.mask[action] = is_feasible
            if is_feasible:
                query.candidates[count], count = action, count + 1
                if nearest < 0 or abs(action - query.action) < abs(nearest - query.action):
                    nearest = action
        query.n_candidates, query.carried = count, nearest
    else:
        query.reward = table.terminal[position]


def _answer(address: int) -> int:
    query = query_at(address)
    _respond(query, _table_at(query.data))
    query.answered = 1  # the arrays were checked when the problem was made
    return 0


@functools.cache
def engine() -> Any:
    return callback(_answer)
