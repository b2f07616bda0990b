"""Policies that need no learning, as a yardstick for those that do."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from agents.catalog import default_agent, make_agent
from madp_gym import IDS, Problem
from madp_gym.engine.induction import backward


class _Rule:
    def __init__(self, choose: Callable[[Any], Any]) -> None:
        self._choose = choose

    def predict(self, observations: Any) -> Any:
        return self._choose(observations[:, 1:])


def _myopic(problem: Problem) -> list[Any]:
    return [default_agent("fitted", problem)]  # before it learns, it values all next states at 0


def _threshold(problem: Problem) -> list[Any]:
    return [_Rule(lambda states: states[:, 0] <= 5)]


def _single_action(problem: Problem) -> list[Any]:
    return [_Rule(lambda states, a=a: np.full(len(states), a)) for a in range(problem.n_actions)]  # type: ignore[misc]


def _one_step_ahead(problem: Problem) -> list[Any]:
    _, (_, best_reward) = itertools.islice(
        backward(problem.dynamics), 2
    )  # the last period's values
    return [make_agent("avi", problem, initial=best_reward.reshape(problem.grid.shape))]


# Each rule's label, the ids that it is for, and its policies, of which the best counts.
RULES: dict[str, tuple[str, str, Callable[[Problem], list[Any]]]] = {
    "myopic": ("myopic", "", _myopic),
    "threshold": ("replace when X <= 5", "OptimalStopping", _threshold),
    "single": ("best single treatment", "GlycemicControl", _single_action),
    "lookahead": ("one step ahead", "GlycemicControl", _one_step_ahead),
}


def rules_for(target: str, problem: Problem) -> list[str]:
    """None for an average or a total, where a myopic policy is no yardstick and may never end."""
    if problem.criterion not in ("finite", "discounted"):
        return []
    is_registered = problem.name == target in IDS
    return [
        name
        for name, (_, prefix, _) in RULES.items()
        if not prefix or (is_registered and target.startswith(prefix))
    ]
