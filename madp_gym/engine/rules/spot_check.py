"""Comparing compiled rules with plain Python, from which numba differs in corners like 2 ** -1."""

from typing import Any, NamedTuple

import numpy as np

from madp_gym.engine.rules.interpreted import Interpreter
from madp_gym.engine.rules.query import CANDIDATES, DECIDE, TERMINAL, Query
from madp_gym.engine.rules.ruleset import Rules
from madp_gym.errors import ProblemError

_N_STATES, _MOST_OUTCOMES = 8, 1024


class Probe(NamedTuple):
    """A question, and Python's answer to it."""

    question: int
    t: int
    state: Any
    action: int
    answer: Any

    def agrees_with(self, query: Query) -> bool:
        if not query.answered:
            return False
        answer = _answer(query)
        return answer.shape == self.answer.shape and np.allclose(answer, self.answer, 1e-6, 1e-9)


def _answer(query: Query) -> Any:
    if query.question == CANDIDATES:
        return query.candidates[: query.n_candidates].copy()
    n = query.count if query.question == DECIDE else 0
    return np.concatenate([[query.reward], query.weights[:n], query.posts[:n].ravel()])


def take_probes(rules: Rules, periods: int) -> list[Probe]:
    """Ask Python now, while the variables that the rules read are as they were frozen."""
    query, rng, probes = Query(rules, _MOST_OUTCOMES), np.random.default_rng(0), []
    interpreter = Interpreter(rules, query)
    for state in rules.grid.sample(rng, _N_STATES):
        query.t, query.state[:] = int(rng.integers(periods)), state
        for question in (CANDIDATES, DECIDE, TERMINAL)[: 3 if rules.terminal else 2]:
            query.question = question
            try:
                interpreter.answer()
            except ProblemError:
                break  # reported, with its place, when that state is used
            probes.append(Probe(question, query.t, state, query.action, _answer(query)))
            query.action = query.candidates[rng.integers(query.n_candidates)]
    return probes
