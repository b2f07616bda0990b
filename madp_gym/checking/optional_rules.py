"""Checks that the optional rules of a problem agree with its kernel."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from madp_gym.engine.keys import random_keys
from madp_gym.engine.rules.python import PythonRules
from madp_gym.problem import Problem

_PLACES, _DRAWS = 30, 1000
_FALSE_ALARM = 1e-7
_MOST_ENTRIES = 10**7


def _places(problem: Problem, rng: np.random.Generator) -> Iterator[tuple[int, Any, str]]:
    for state in problem.grid.sample(rng, _PLACES):
        t = int(rng.integers(problem.horizon or 1))
        yield t, state, f"at t={t}, state ({problem.grid.describe(state)})"


def _is_unlikely(counts: Any, chances: Any) -> bool:
    """A chi-square test, with the rare outcomes pooled."""
    from scipy.stats import chi2

    expected = chances * counts.sum()
    is_common = expected >= 10
    if (rare := expected[~is_common].sum()) > 0:
        counts = np.append(counts[is_common], counts[~is_common].sum())
        expected = np.append(expected[is_common], rare)
    statistic = ((counts - expected) ** 2 / np.maximum(expected, 10)).sum()
    return bool(chi2.sf(statistic, max(len(expected) - 1, 1)) < _FALSE_ALARM)


def compare_simulator(problem: Problem, rng: np.random.Generator) -> Iterator[str]:
    """Yield the first place where `simulate` does not sample from the kernel."""
    grid, python = problem.grid, PythonRules(problem.dynamics.definition.rules)
    for t, state, place in _places(problem, rng):
        action = int(rng.choice(problem.feasible_actions(t, state)))
        natural = python.state(state)
        carried, draws = python.carried(t, natural, action), []
        for key in random_keys(rng, _DRAWS).tolist():
            outcomes = python.simulate(t, natural, carried, key)[1]
            draws.append(outcomes[rng.choice(len(outcomes), p=[o[0] for o in outcomes])])
        rewards = np.array([reward for _, _, reward, _ in draws])
        drawn = np.array([levels for _, levels, _, ended in draws if not ended], np.int64)
        if not len(drawn):
            continue
        following, chances = problem.transitions(t, state, action)
        chances = chances / chances.sum()
        numbers, seen = grid.number(following), grid.number(drawn)
        stray, reward = drawn[~np.isin(seen, numbers)], problem.reward(t, state, action)
        slots = numbers.searchsorted(seen)
        if len(stray):
            cause = f"reached ({grid.describe(stray[0])}), which the kernel rules out"
        elif _is_unlikely(np.bincount(slots, minlength=len(numbers)), chances) or any(
            _is_unlikely(np.bincount(drawn[:, k]), np.bincount(following[:, k], chances))
            for k in range(grid.ndim)
            if drawn[:, k].max() == following[:, k].max()
        ):
            cause = "draws next states with other probabilities than the kernel's"
        elif abs(rewards.mean() - reward) > 6 * rewards.std() / _DRAWS**0.5 + 1e-6 * abs(reward):
            if np.ptp(rewards) == 0 and abs(rewards[0] - reward) < 0.01 * abs(reward):
                continue  # perhaps a rare reward that was not drawn
            cause = f"pays {rewards.mean():.6g} on average, and the kernel {reward:.6g}"
        else:
            continue
        yield f"{place}, action {action}: simulate {cause}"
        return


def check_candidates(problem: Problem, rng: np.random.Generator) -> Iterator[str]:
    """Yield the first place where an action beats all candidates for the same transitions."""
    for t, state, place in _places(problem, rng):
        actions = problem.feasible_actions(t, state)
        is_listed = np.isin(actions, problem.dynamics.candidates(t, [state])[1])
        states = np.tile(state, (len(actions), 1))
        if problem.dynamics.count_successors(t, states, actions).sum() > _MOST_ENTRIES:
            return
        rewards, matrix = problem.dynamics.matrix(t, states, actions)
        # Equal distributions give equal averages of an arbitrary function of the next state.
        marks = np.add.reduceat(matrix.data * np.sin(matrix.indices + 0.5), matrix.indptr[:-1])
        for action, reward, mark in zip(actions, rewards, marks, strict=True):
            rivals = rewards[is_listed & (np.abs(marks - mark) < 1e-12)]
            if len(rivals) and reward - rivals.max() > 1e-9 * abs(reward):
                yield f"{place}: candidates omits action {action}, which beats one that it lists"
                return
