"""Gathering evidence on which way a problem's optimal value moves along each axis."""

import dataclasses
from typing import Any

import numpy as np

from madp_gym.arraytypes import Floats, Ints
from madp_gym.engine.induction import backward, iterate
from madp_gym.engine.keys import random_keys
from madp_gym.engine.matrices import feasible_pairs
from madp_gym.memory import aligned_floats
from madp_gym.problem import Problem

_ROUNDING = 1e-9
_MOST_ENTRIES = 2 * 10**7
_MOST_SWEEPS = 10**5
_SIMULATIONS, _SIMULATED_PAIRS, _SIGNIFICANT = 100, 50, 6


@dataclasses.dataclass(frozen=True)
class Counterexample:
    """Two states, in natural units, where the one declared better is worth less."""

    axis: str
    t: int
    worse_state: dict[str, Any]
    better_state: dict[str, Any]
    worse_value: float
    better_value: float

    def __str__(self) -> str:
        worse, better = (
            ", ".join(f"{name}={value}" for name, value in state.items())
            for state in (self.worse_state, self.better_state)
        )
        return (
            f"at t={self.t}, ({better}) is declared no worse than ({worse}), "
            f"but its value is {self.better_value:.6g} against {self.worse_value:.6g}."
        )


class Evidence:
    """For each axis and direction, the largest step of the value against that direction."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._worst: dict[tuple[int, int], Counterexample] = {}

    def note(self, t: int, axis: int, state: Ints, low: float, high: float, slack: float) -> None:
        """Record the values at `state` and at one level above it on an axis."""
        grid, direction = self.problem.grid, 1 if high < low else -1
        known = self._worst.get((axis, direction))
        if abs(high - low) <= (known.worse_value - known.better_value if known else slack):
            return
        above = state + (np.arange(grid.ndim) == axis)
        named = [dict(zip(grid.names, grid.decode(s), strict=True)) for s in (state, above)]
        worse, better = named[::direction]
        values = float(max(low, high)), float(min(low, high))
        self._worst[axis, direction] = Counterexample(grid.names[axis], t, worse, better, *values)

    def counterexamples(self) -> tuple[Counterexample, ...]:
        declared = enumerate(self.problem.grid.directions)
        return tuple(self._worst[claim] for claim in declared if claim in self._worst)

    def directions(self) -> dict[str, int]:
        grid = self.problem.grid
        return {
            name: next((d for d in (declared or 1, 1, -1) if (axis, d) not in self._worst), 0)
            for axis, (name, declared) in enumerate(zip(grid.names, grid.directions, strict=True))
        }


def _note_table(evidence: Evidence, t: int, values: Floats, error: float = 0.0) -> None:
    table = values.reshape(evidence.problem.grid.shape)
    slack = 2 * error + _ROUNDING * max(values.max(), -values.min())
    for axis in np.flatnonzero(np.array(table.shape) > 1).tolist():
        steps = np.diff(table, axis=axis)
        for position in (steps.argmin(), steps.argmax()):
            state = np.unravel_index(position, steps.shape)
            low = table[state]
            evidence.note(t, axis, np.array(state), low, low + steps[state], slack)


def from_tables(evidence: Evidence) -> str:
    problem = evidence.problem
    if problem.horizon is not None:
        for t, values in backward(problem.dynamics):
            _note_table(evidence, t, values)
        return f"exactly, at all {problem.grid.size:,} states of every period"
    policy = np.empty(problem.grid.size, problem.dynamics.policy_dtype)
    rounds = iterate(problem.dynamics, aligned_floats(problem.grid.size), policy)
    for count, (values, shift, error) in enumerate(rounds):
        if error <= _ROUNDING * (np.abs(values).max() + abs(shift)) or count == _MOST_SWEEPS:
            break
    _note_table(evidence, 0, values + shift, error)
    return f"exactly, at all {problem.grid.size:,} states"


def _exact_values(problem: Problem, t: int, states: Ints, depth: int) -> Floats | None:
    """Optimal values with `depth` decisions left, or None where the tree of states is too big."""
    if depth == 0:
        return problem.dynamics.terminal_rewards(states)
    if len(states) * problem.n_actions > _MOST_ENTRIES // 10:
        return None
    rows, actions = feasible_pairs(problem.dynamics, t, states)
    share = -(-len(rows) // 100)
    sampled = problem.dynamics.count_successors(t, states[rows[::share]], actions[::share]).sum()
    needs_future = depth > 1 or problem.dynamics.has_terminal
    if needs_future and sampled * share > _MOST_ENTRIES:
        return None
    if not needs_future:
        q = problem.dynamics.decide(t, states[rows], actions).rewards
    else:
        rewards, matrix = problem.dynamics.matrix(t, states[rows], actions)
        numbers, columns = np.unique(matrix.indices, return_inverse=True)
        following = t + 1 if problem.horizon else 0
        future = _exact_values(problem, following, problem.grid.states(numbers), depth - 1)
        if future is None:
            return None
        expected = np.add.reduceat(matrix.data * future[columns], matrix.indptr[:-1])
        q = rewards + problem.discount * expected
    return np.maximum.reduceat(q, np.flatnonzero(np.diff(rows, prepend=-1)))


def _simulated_values(problem: Problem, t: int, states: Ints, keys: Ints) -> Floats:
    """Samples of the best action's last-period return, [state, simulation], on shared noise."""
    dynamics, (rows, actions) = problem.dynamics, feasible_pairs(problem.dynamics, t, states)
    returns = np.empty((len(rows), len(keys)))
    for column, key in enumerate(keys):
        following, rewards, _ = dynamics.sample(t, states[rows], actions, np.full(len(rows), key))
        returns[:, column] = rewards + problem.discount * dynamics.terminal_rewards(following)
    order = np.lexsort((-returns.mean(axis=1), rows))
    return returns[order[np.flatnonzero(np.diff(rows, prepend=-1))]]


def from_pairs(evidence: Evidence, samples: int, rng: np.random.Generator) -> str:
    problem, grid = evidence.problem, evidence.problem.grid
    last, deepest = problem.horizon or 0, 0
    samples = samples if problem.has_kernel else min(samples, _SIMULATED_PAIRS)
    for axis in np.flatnonzero(np.array(grid.shape) > 1).tolist():
        lower = grid.sample(rng, samples)
        lower[:, axis] = rng.integers(grid.shape[axis] - 1, size=samples)
        lower[0, axis], lower[-1, axis] = grid.shape[axis] - 2, 0
        pairs = np.stack([lower, lower + (np.arange(grid.ndim) == axis)], axis=1)
        if not problem.has_kernel:
            t, keys = max(last - 1, 0), random_keys(rng, _SIMULATIONS)
            returns = _simulated_values(problem, t, pairs.reshape(-1, grid.ndim), keys)
            for state, low, high in zip(lower, returns[::2], returns[1::2], strict=True):
                noise = _SIGNIFICANT * np.std(high - low) / np.sqrt(_SIMULATIONS)
                slack = noise + _ROUNDING * np.abs(low).max()
                evidence.note(t, axis, state, low.mean(), high.mean(), slack)
            continue
        for depth in range(min(problem.horizon or 3, 3) + 1):
            t, chosen = max(last - depth, 0), pairs[-max(samples // 8 ** max(depth - 1, 0), 1) :]
            values = _exact_values(problem, t, chosen.reshape(-1, grid.ndim), depth)
            if values is None:
                break
            deepest, slack = max(deepest, depth), _ROUNDING * np.abs(values).max()
            for (state, _), (low, high) in zip(chosen, values.reshape(-1, 2), strict=True):
                evidence.note(t, axis, state, low, high, slack)
    how = (
        f"exact values up to {deepest} decisions" if problem.has_kernel else "simulation 1 decision"
    )
    cut = "the horizon" if problem.horizon else "a cut-off, which only indicates the endless values"
    return f"on up to {samples} sampled pairs of neighbours for each axis, by {how} from {cut}"
