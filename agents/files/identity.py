"""Telling whether a saved agent is for a given problem.

Code changes between releases, so a problem is known by what it does: its sizes, and its rewards
and mean next states at some recorded places.
"""

import json
import weakref
from typing import Any

import numpy as np

from madp_gym import Problem, make_problem

_PLACES, _MOST_SUCCESSORS = 48, 3 * 10**5
_described: weakref.WeakKeyDictionary[Problem, dict[str, Any]] = weakref.WeakKeyDictionary()


def _outline(problem: Problem) -> dict[str, Any]:
    return {
        "shape": list(problem.grid.shape),
        "directions": list(problem.grid.directions),
        "horizon": problem.horizon,
        "discount": problem.discount,
        "actions": problem.n_actions,
        "has_kernel": problem.has_kernel,
    }


def _facts(problem: Problem, t: int, state: Any, action: int, *, moments: bool) -> list[float]:
    feasible = problem.feasible_actions(t, state)
    if action not in feasible:
        return []
    facts = [len(feasible), problem.reward(t, state, action), problem.terminal_reward(state)]
    if moments:
        following, chances = problem.transitions(t, state, action)
        facts += [np.sum(chances * levels**power) for levels in following.T for power in (1, 2)]
    return [float(fact) for fact in facts]


def _checksums(problem: Problem) -> list[float]:
    """For arrays, where one entry can differ and no few places would show it."""
    table = problem.dynamics.handle().table
    arrays = (table.rewards, table.terminal, table.weights, table.targets) if table else ()
    finite = (np.nan_to_num(array.ravel(), neginf=0.5) for array in arrays)
    return [float(np.sum(array * np.sin(np.arange(1, len(array) + 1)))) for array in finite]


def describe(problem: Problem) -> dict[str, Any]:
    if problem in _described:
        return _described[problem]
    grid, rng, places = problem.grid, np.random.default_rng(0), []
    states = grid.sample(rng, _PLACES)
    states[-8:] = rng.integers(2, size=(8, grid.ndim)) * (np.array(grid.shape) - 1)
    n_with_moments = _MOST_SUCCESSORS // problem.dynamics.noise.most_outcomes
    for index, state in enumerate(states.tolist() if problem.has_kernel else ()):
        t = int(rng.integers(problem.horizon or 1))
        feasible = problem.feasible_actions(t, state)
        action = int(feasible[index % len(feasible)])
        places.append(
            [t, state, action, _facts(problem, t, state, action, moments=index < n_with_moments)]
        )
    factory, arguments = problem.recipe or (None, {})
    recipe = json.dumps(arguments, default=_plain) if factory is make_problem else "null"
    _described[problem] = {
        "name": problem.name,
        "registered": json.loads(recipe),
        "outline": _outline(problem),
        "places": places,
        "checksums": _checksums(problem),
    }
    return _described[problem]


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else list(value)


def difference(saved: dict[str, Any], problem: Problem) -> str | None:
    """How `problem` differs from the one described, or None if it does not."""
    for key, value in _outline(problem).items():
        if saved["outline"][key] != value:
            return f"the {key} was {saved['outline'][key]} and is {value}"
    for t, state, action, facts in saved["places"]:
        if not _close(facts, _facts(problem, t, state, action, moments=len(facts) > 3)):
            place = f"t={t}, state ({problem.grid.describe(state)}), action {action}"
            return f"the rewards or transitions differ at {place}"
    checksums = _checksums(problem)
    if checksums and saved["checksums"] and not _close(saved["checksums"], checksums):
        return "the arrays differ"
    if problem.dynamics.is_external and saved["name"] != problem.name:
        return "the environments differ"
    return None


def _close(one: list[float], other: list[float]) -> bool:
    return len(one) == len(other) and bool(np.allclose(one, other, rtol=1e-8, atol=1e-10))
