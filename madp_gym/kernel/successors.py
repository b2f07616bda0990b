"""Listing transitions explicitly, for callers who ask for them."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from madp_gym.kernel.model import Model
from madp_gym.kernel.support import Support
from madp_gym.memory import require_memory
from madp_gym.native.jit import kernel
from madp_gym.native.pointers import at
from madp_gym.native.structs import Floats, Ints
from madp_gym.rules.query import DECIDE

if TYPE_CHECKING:
    from madp_gym.problem import Problem

_BYTES_PER_ENTRY = 32
_ENTRIES_PER_CHUNK = 2**21


@kernel
def _list(
    model: Model,
    support: Support,
    t: int,
    states: Ints,
    actions: Ints,
    rewards: Floats,
    ends: Ints,
    numbers: Ints,
    weights: Floats,
) -> None:
    """List each pair's successors, with repeats. Entries beyond the arrays are only counted."""
    query, count = model.query, 0
    for row in range(len(actions)):
        query.about(t, at(states, row * model.ndim))
        query.ask(DECIDE, actions[row])
        for outcome in range(query.count):
            post = at(query.posts, outcome * model.ndim)
            base = support.move_to(model.current_noise(), post, support.grid_place)
            if count + support.n_outer * support.n_inner > len(numbers):
                count += support.n_outer * support.n_inner
                continue
            for i in range(support.n_outer):
                weight = query.weights[outcome] * support.outer_weights[i]
                for j in range(support.n_inner):
                    numbers[count] = base + support.outer_offsets[i] + support.inner_offsets[j]
                    weights[count] = weight * support.inner_weights[j]
                    count += 1
        rewards[row], ends[row] = query.reward, count


def _run(problem: "Problem", t: int, states: Ints, actions: Ints, room: int) -> tuple[Any, ...]:
    rewards, bounds = np.empty(len(actions)), np.zeros(len(actions) + 1, np.int64)
    numbers, weights = np.empty(room, np.int64), np.empty(room)
    support = problem._dynamics.box.support
    problem._dynamics.run(_list, support, t, states, actions, rewards, bounds[1:], numbers, weights)
    return rewards, (weights, numbers, bounds)


def count_entries(problem: "Problem", t: int, states: Ints, actions: Ints) -> int:
    return int(_run(problem, t, states, actions, 0)[1][2][-1])


def successor_rows(problem: "Problem", t: int, states: Ints, actions: Ints) -> tuple[Floats, Any]:
    """The rewards of some pairs, and a sparse matrix with their distributions as rows."""
    room = count_entries(problem, t, states, actions)
    require_memory(_BYTES_PER_ENTRY * room, f"listing {room:,} transitions")
    rewards, entries = _run(problem, t, states, actions, room)
    rows = scipy.sparse.csr_matrix(entries, shape=(len(actions), problem.grid.size))
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rewards, rows


def feasible_pairs(problem: "Problem", t: int, states: Ints) -> tuple[Ints, Ints]:
    """Every feasible pair of these states: the state's row, and the action."""
    rows, actions = np.nonzero(problem._dynamics.masks(t, states))
    return np.ascontiguousarray(rows), np.ascontiguousarray(actions)


def whole_matrix(problem: "Problem", t: int) -> tuple[Floats, Any, Ints, Ints]:
    grid = problem.grid
    sample = grid.sample(np.random.default_rng(0), 32)
    rows, actions = feasible_pairs(problem, t, sample)
    per_state = (count_entries(problem, t, sample[rows], actions) + 2 * len(rows)) / len(sample)
    require_memory(
        int(24 * per_state * grid.size),
        f"the transition matrix of {problem.name} (about {per_state * grid.size:.2g} entries)",
        "The solvers here need no matrix; for another tool, export a smaller instance.",
    )
    step, parts = int(_ENTRIES_PER_CHUNK / (per_state + problem.n_actions)) + 1, []
    for first in range(0, grid.size, step):
        states = grid.states(np.arange(first, min(first + step, grid.size)))
        rows, actions = feasible_pairs(problem, t, states)
        parts.append((*successor_rows(problem, t, states[rows], actions), first + rows, actions))
    rewards, matrices, numbers, choices = zip(*parts, strict=True)
    matrix = scipy.sparse.vstack(matrices, format="csr")
    return np.concatenate(rewards), matrix, np.concatenate(numbers), np.concatenate(choices)


@kernel
def table_expectation(
    model: Model, support: Support, t: int, state: Ints, action: int, table: Floats
) -> float:
    model.query.about(t, at(state, 0))
    model.query.ask(DECIDE, action)
    return support.average(at(table, 0), support.grid_place, 0, model.query.count)
