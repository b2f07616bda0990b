"""Problems given as reward and transition arrays."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from madp_gym.arguments import PROBABILITY_TOLERANCE, floats, whole, wholes
from madp_gym.arraytypes import Floats
from madp_gym.engine.table.layout import Table
from madp_gym.errors import ProblemError
from madp_gym.problem import Problem
from madp_gym.problem.grid import Grid, anonymous_grid
from madp_gym.sources.listed import TableProblem


def from_arrays(
    rewards: Any,
    transitions: Any,
    *,
    horizon: int | None,
    discount: float = 1.0,
    terminal: Any = None,
    shape: Sequence[int] | None = None,
    monotone: Sequence[int] | int | None = None,
    initial_state: Sequence[int] | int | None = None,
) -> Problem:
    """A problem from `rewards[S, A]` and `transitions[S, A, S]`.

    Args:
        rewards: -inf marks an infeasible action, whose transitions are ignored.
        transitions: Dense; or SciPy sparse, as [S, A, S], as [S * A, S], or as a list of one
            [S, S] matrix for each action. Sparse input stays sparse.
        horizon: The number of decisions, or None for no end.
        discount: The factor for each period.
        terminal: The contribution of each state at the horizon.
        shape: Lays the states out on a grid, in C order.
        monotone: One direction for each axis of that grid; unordered by default.
        initial_state: Its grid indices, or its position in C order; by default the first.
    """
    rewards = _checked_rewards(rewards)
    n_states, n_actions = rewards.shape
    matrix = _checked_rows(_as_rows(transitions, n_states, n_actions), rewards)
    sizes = [whole("shape", n, 1) for n in np.atleast_1d(n_states if shape is None else shape)]
    if math.prod(sizes) != n_states:
        raise ValueError(f"shape {shape} holds {math.prod(sizes)} states; rewards has {n_states}")
    grid = anonymous_grid(sizes, monotone)
    start = wholes("initial_state", 0 if initial_state is None else initial_state)
    if start.ndim == 0:
        start = grid.states(whole("initial_state", start, 0, n_states - 1))
    if terminal is not None:
        terminal = floats("terminal", terminal).flatten()
        if len(terminal) != n_states or not np.isfinite(terminal).all():
            raise ProblemError(f"terminal needs one finite number for each of {n_states} states")
    return _ArrayProblem(
        grid, rewards, matrix, terminal, horizon, discount, grid.check_state(start)
    )


def _checked_rewards(given: Any) -> Floats:
    rewards = floats("rewards", given.toarray() if scipy.sparse.issparse(given) else given).copy()
    if rewards.ndim != 2 or not rewards.size:
        raise ProblemError(f"rewards must have shape [states, actions], got {rewards.shape}")
    bad = np.argwhere(~(rewards < np.inf))
    if len(bad):
        s, a = bad[0]
        advice = "use a finite number, or -inf for an infeasible action"
        raise ProblemError(f"rewards[{s}, {a}] is {rewards[s, a]}; {advice}")
    stuck = np.flatnonzero(np.isinf(rewards).all(axis=1))
    if len(stuck):
        raise ProblemError(f"state {stuck[0]} has no feasible action: all its rewards are -inf")
    return rewards


def _as_rows(given: Any, n_states: int, n_actions: int) -> Any:
    """A new CSR matrix with one row for each (state, action)."""
    flat = n_states * n_actions, n_states
    if isinstance(given, list | tuple) and len(given) and all(map(scipy.sparse.issparse, given)):
        if [matrix.shape for matrix in given] != [(n_states, n_states)] * n_actions:
            raise ProblemError(f"give {n_actions} sparse matrices of shape {(n_states, n_states)}")
        by_state = np.arange(flat[0]).reshape(n_actions, n_states).T.ravel()
        return scipy.sparse.csr_array(scipy.sparse.vstack(given), dtype=np.float64)[by_state]
    array = given if scipy.sparse.issparse(given) else floats("transitions", given)
    if array.shape not in (flat, (n_states, n_actions, n_states)):
        is_by_action = array.shape == (n_actions, n_states, n_states)
        hint = ". That is pymdptoolbox's [A, S, S] order: pass np.transpose(transitions, (1, 0, 2))"
        raise ProblemError(
            f"transitions must have shape [S, A, S] = {(n_states, n_actions, n_states)} to match "
            f"rewards, got {array.shape}{hint if is_by_action else ''}"
        )
    return scipy.sparse.csr_array(array.reshape(flat), dtype=np.float64, copy=True)


def _checked_rows(matrix: Any, rewards: Floats) -> Any:
    def place(row: Any) -> str:
        return "{}, {}".format(*divmod(int(row), rewards.shape[1]))

    matrix.check_format()
    is_feasible = np.isfinite(rewards).ravel()
    matrix.data[~np.repeat(is_feasible, np.diff(matrix.indptr))] = 0
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    bad = np.flatnonzero(~(matrix.data > 0))
    if len(bad):
        row, column = matrix.indptr.searchsorted(bad[0], "right") - 1, matrix.indices[bad[0]]
        entry = f"transitions[{place(row)}, {column}] is {matrix.data[bad[0]]}"
        raise ProblemError(f"{entry}; probabilities must be 0 or more")
    totals = matrix.sum(axis=1)
    wrong = np.flatnonzero(is_feasible & (np.abs(totals - 1) > PROBABILITY_TOLERANCE))
    if len(wrong):
        row = f"transitions[{place(wrong[0])}] (state, action) sums to {totals[wrong[0]]:.8g}"
        raise ProblemError(f"{row}, not 1; normalise it, or mark the action with a -inf reward")
    matrix.data /= np.repeat(totals, np.diff(matrix.indptr))
    return matrix


class _ArrayProblem(TableProblem):
    def __init__(
        self,
        grid: Grid,
        rewards: Floats,
        matrix: Any,
        terminal: Floats | None,
        horizon: int | None,
        discount: float,
        start: Any,
    ) -> None:
        starts, targets = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        table = Table(rewards[None], starts, targets, matrix.data, terminal=terminal)
        super().__init__(
            grid, table, horizon=horizon, discount=discount, start=start, name="arrays"
        )
