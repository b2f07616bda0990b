"""Problems given as reward and transition arrays."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from madp_gym.arguments import PROBABILITY_TOLERANCE, distribution, flag, floats, whole, wholes
from madp_gym.arraytypes import Floats, Ints
from madp_gym.engine.listing import Table
from madp_gym.errors import ProblemError
from madp_gym.problem import Problem
from madp_gym.problem.grid import Grid, State, anonymous_grid
from madp_gym.sources.array_forms import (
    Form,
    Stack,
    check_assumed_order,
    pair_form,
    product_form,
    stack,
)
from madp_gym.sources.listed import TableProblem

_FLOAT32_ROUNDING, _WIDEST_TOLERANCE = 2.0**-24, 1e-3


def from_arrays(
    rewards: Any,
    transitions: Any,
    *,
    horizon: int | None,
    discount: float = 1.0,
    average: bool = False,
    minimize: bool = False,
    layout: str | None = None,
    s_indices: Any = None,
    a_indices: Any = None,
    terminal: Any = None,
    shape: Sequence[int] | None = None,
    monotone: Sequence[int] | int | None = None,
    initial_state: Sequence[int] | int | None = None,
    start: Any = None,
) -> Problem:
    """A problem from `rewards[S, A]` and `transitions[S, A, S]`.

    Args:
        rewards: [S, A], [S], or one for each next state in the shape of `transitions`. -inf
            marks an infeasible action, whose transitions are ignored.
        transitions: Dense or SciPy sparse, as [S, A, S] or [S * A, S]; or a list of one sparse
            [S, S] matrix for each action. Sparse input stays sparse.
        horizon: The number of decisions, or None for no limit.
        discount: The factor for each period. With no horizon, 1 asks for the total reward until
            a state that is never left and pays nothing.
        average: With no horizon, maximise the long-run reward a period.
        minimize: Whether `rewards` and `terminal` are costs. Then +inf marks an infeasible action.
        layout: "state-first", or "action-first" for [A, S, S] and [A * S, S]. Left out, it is
            the first, with a warning where the arrays would fit either.
        s_indices, a_indices: The state and action of each row of `rewards[L]` and
            `transitions[L, S]`. Other pairs are infeasible.
        terminal: The contribution of each state at the horizon.
        shape: Lays the states out on a grid, in C order.
        monotone: One direction for each axis of that grid; unordered by default.
        initial_state: Its grid indices, or its position in C order; by default the first.
        start: A random start in its place: `{state: probability}`, or a probability for each state.
    """
    sign, moves = -1.0 if flag("minimize", minimize) else 1.0, stack("transitions", transitions)
    has_pairs = s_indices is not None or a_indices is not None
    if has_pairs and layout is not None:
        raise TypeError("s_indices and a_indices give the order of the rows; drop layout=")
    form = pair_form(moves, s_indices, a_indices) if has_pairs else product_form(moves, layout)
    matrix = scipy.sparse.csr_array(moves.rows, dtype=np.float64, copy=True)
    matrix.check_format()
    matrix = form.arranged(matrix)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    means, paid = _read_rewards(stack("rewards", rewards), moves, form, matrix, sign, has_pairs)
    _check_rewards(means, sign)
    check_assumed_order(form, matrix, means)
    matrix = _checked_rows(matrix, means, form, -sign * np.inf)
    payoffs = None
    if paid is not None:
        pairs = _rows_of_entries(matrix)
        payoffs = sign * paid[pairs, matrix.indices]
        means[np.isfinite(means)] = np.bincount(pairs, matrix.data * payoffs)[np.unique(pairs)]
    grid = _grid(form.n_states, shape, monotone)
    if terminal is not None:
        terminal = sign * floats("terminal", terminal).ravel()
        if len(terminal) != grid.size or not np.isfinite(terminal).all():
            raise ProblemError(f"terminal needs one finite number for each of {grid.size} states")
    return TableProblem(
        grid,
        _table(means, matrix, terminal, payoffs),
        horizon=horizon,
        discount=discount,
        average=average,
        minimize=minimize,
        start=_starts(grid, initial_state, start),
        name="arrays",
    )


def _table(rewards: Floats, matrix: Any, terminal: Floats | None, payoffs: Floats | None) -> Table:
    starts, targets = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
    return Table(rewards[None], starts, targets, matrix.data, payoffs, terminal=terminal)


def _rows_of_entries(matrix: Any) -> Ints:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _read_rewards(
    given: Stack, moves: Stack, form: Form, matrix: Any, sign: float, has_pairs: bool
) -> tuple[Floats, Any]:
    """The rewards as [state, action], and as given for each next state if they depend on that."""
    n_states, n_actions = sizes = form[:2]
    is_flat = given.shape == moves.rows.shape[:1]
    if is_flat or (given.shape in (sizes, (n_states,)) and not has_pairs):
        values = sign * (given.rows.toarray() if scipy.sparse.issparse(given.rows) else given.rows)
        if is_flat:
            return form.spread(values.ravel(), -np.inf), None
        return values.reshape(n_states, -1) + np.zeros(sizes), None
    if given.shape == (n_actions, n_states) and form.pairs is not None and not has_pairs:
        return _read_rewards(Stack(sizes, given.rows.T), moves, form, matrix, sign, has_pairs)
    is_whole = given.shape == moves.shape or (len(moves.shape) == 2 and len(given.shape) == 3)
    is_unclear = given.shape == (n_states, n_states) and not has_pairs  # [S, A], with one matrix?
    if not is_whole or given.rows.shape != moves.rows.shape or is_unclear:
        plain = f"[pairs] = {moves.shape[:1]}" if has_pairs else f"[states, actions] = {sizes}, [S]"
        raise ProblemError(
            f"rewards must have shape {plain}, or that of transitions, {moves.shape}; "
            f"got {given.shape}"
        )
    paid = form.arranged(scipy.sparse.csr_array(given.rows, dtype=np.float64))
    pairs = _rows_of_entries(matrix)
    # Only whether each is finite counts here: the means wait until the rows are normalised.
    with np.errstate(invalid="ignore"):
        sums = np.bincount(pairs, sign * paid[pairs, matrix.indices], matrix.shape[0])
    sums = sums.astype(np.float64)
    is_barred = np.bincount(_rows_of_entries(paid)[sign * paid.data == -np.inf], None, len(sums))
    sums[(np.diff(matrix.indptr) == 0) & (is_barred > 0)] = -np.inf
    return sums.reshape(sizes) + form.spread(np.zeros(moves.rows.shape[0]), -np.inf), paid


def _check_rewards(rewards: Floats, sign: float) -> None:
    barred = f"{-sign * np.inf:+}"
    bad = np.argwhere(~(rewards < np.inf))
    if len(bad):
        s, a = bad[0]
        advice = f"use a finite number, or {barred} for an infeasible action"
        raise ProblemError(f"rewards[{s}, {a}] is {sign * rewards[s, a]}; {advice}")
    stuck = np.flatnonzero(np.isinf(rewards).all(axis=1))
    if len(stuck):
        raise ProblemError(
            f"state {stuck[0]} has no feasible action: each is left out, or its reward is {barred}"
        )


def _checked_rows(matrix: Any, rewards: Floats, form: Form, barred: float) -> Any:
    def place(row: Any) -> str:
        return "{}, {}".format(*divmod(int(row), form.n_actions))

    is_feasible = np.isfinite(rewards).ravel()
    matrix.data[~np.repeat(is_feasible, np.diff(matrix.indptr))] = 0
    matrix.eliminate_zeros()
    bad = np.flatnonzero(~(matrix.data > 0))
    if len(bad):
        row, column = matrix.indptr.searchsorted(bad[0], "right") - 1, matrix.indices[bad[0]]
        entry = f"transitions[{place(row)}, {column}] is {matrix.data[bad[0]]}"
        raise ProblemError(f"{entry} (state, action, next state); probabilities must be 0 or more")
    totals = matrix.sum(axis=1)
    wrong = np.flatnonzero(is_feasible & (np.abs(totals - 1) > _tolerance(matrix)))
    if len(wrong):
        row = f"transitions[{place(wrong[0])}] (state, action) sums to {totals[wrong[0]]:.8g}"
        hint = '. For one matrix for each action, pass layout="action-first"' * form.is_assumed
        raise ProblemError(
            f"{row}, not 1; normalise it, or mark the action with a {barred:+} reward{hint}"
        )
    matrix.data /= np.repeat(totals, np.diff(matrix.indptr))
    return matrix


def _tolerance(matrix: Any) -> Any:
    """A sum in float32 may be off by one rounding for each of its terms."""
    if (np.minimum(matrix.data, 2).astype(np.float32) != matrix.data).any():
        return PROBABILITY_TOLERANCE
    drift = _FLOAT32_ROUNDING * np.diff(matrix.indptr)
    return np.minimum(PROBABILITY_TOLERANCE + drift, _WIDEST_TOLERANCE)


def _grid(n_states: int, shape: Any, monotone: Any) -> Grid:
    sizes = [whole("shape", n, 1) for n in np.atleast_1d(n_states if shape is None else shape)]
    if math.prod(sizes) != n_states:
        raise ValueError(f"shape holds {math.prod(sizes)} states; the arrays have {n_states}")
    return anonymous_grid(sizes, monotone)


def _starts(grid: Grid, initial_state: Any, start: Any) -> dict[State, float]:
    def state(name: str, given: Any) -> State:
        levels = wholes(name, given)
        if levels.ndim == 0:
            levels = grid.states(whole(name, levels, 0, grid.size - 1))
        return tuple(grid.check_state(levels).tolist())

    if start is None:
        return {state("initial_state", 0 if initial_state is None else initial_state): 1.0}
    if initial_state is not None:
        raise TypeError("give start= or initial_state=, not both")
    if isinstance(start, Mapping):
        return {state("a state of start", key): chance for key, chance in start.items()}
    if np.shape(start) in ((), (grid.ndim,)) and np.shape(start) != (grid.size,):
        return {state("start", start): 1.0}
    if np.shape(start) not in (grid.shape, (grid.size,)):
        raise ValueError(f"start needs a probability for each of the {grid.size} states, or a dict")
    chances = distribution("the probabilities of start", start).ravel()
    return {state("start", number): chances[number] for number in np.flatnonzero(chances)}


def _ArrayProblem(grid: Grid, rewards: Floats, matrix: Any, terminal: Any, **options: Any) -> Any:
    """What the first release's pickles call."""
    return TableProblem(grid, _table(rewards, matrix, terminal, None), name="arrays", **options)
