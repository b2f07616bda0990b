"""Checking a problem: its rules, its simulator, and the monotonicity that it declares."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from madp_gym.arguments import brief, whole
from madp_gym.checking.monotonicity import Counterexample, Evidence
from madp_gym.checking.optional_rules import check_candidates, compare_simulator
from madp_gym.checking.sampled_pairs import from_pairs
from madp_gym.checking.whole_tables import from_tables, tables_fit
from madp_gym.engine.keys import new_seed, random_keys
from madp_gym.errors import ProblemError
from madp_gym.problem import Problem
from madp_gym.registry import make_problem

__all__ = ["CheckReport", "Counterexample", "check_problem"]

_COMPARISONS_A_SAMPLE = 200
_SIGNS = {1: "+1", -1: "-1", 0: "0"}


@dataclasses.dataclass(frozen=True)
class CheckReport:
    """What `check_problem` found. It is true when nothing is wrong, and prints as a summary.

    Attributes:
        errors: Faults in the rules, each with its place.
        counterexamples: For each axis whose declared direction fails, the worst case found.
        suggested_directions: For each axis, the direction that the values support.
        exact: Whether every state of every period was checked, rather than a sample.
        method: How, in words.
    """

    errors: tuple[str, ...]
    counterexamples: tuple[Counterexample, ...]
    suggested_directions: dict[str, int]
    exact: bool
    method: str

    @property
    def monotone(self) -> bool:
        """Whether the values could be checked, and no declared direction failed."""
        return bool(self.suggested_directions) and not self.counterexamples

    @property
    def ok(self) -> bool:
        return not self.errors and not self.counterexamples

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        lines = [f"Error {error}" for error in self.errors] or ["The rules are valid."]
        lines += [f"Not monotone: {example}" for example in self.counterexamples]
        if self.monotone:
            verdict = "The declared directions hold." if self.exact else "No counterexample found."
            lines.append(verdict)
        if self.suggested_directions:
            pairs = (f"{name} {_SIGNS[sign]}" for name, sign in self.suggested_directions.items())
            lines.append(f"Suggested directions: {', '.join(pairs)}")
        return "\n".join([*lines, f"Checked {self.method}."])


def check_problem(problem: Any, *, samples: int = 500, seed: int | None = 0) -> CheckReport:
    """Check a problem, or the problem of an environment or an id.

    Where the table fits, the problem is solved and every state is checked. Beyond that,
    `samples` pairs of neighbouring states on each axis are compared in the last periods.
    """
    problem = make_problem(problem) if isinstance(problem, str) else problem
    problem = getattr(getattr(problem, "unwrapped", None), "problem", problem)
    if not isinstance(problem, Problem) or problem.dynamics.is_external:
        wanted = "a Problem, its environment or an id"
        raise TypeError(f"check_problem takes {wanted}, got {brief(problem)}")
    samples, rng = whole("samples", samples, 1, 10**6), np.random.default_rng(new_seed(seed))
    exact, evidence = tables_fit(problem), Evidence(problem)
    try:
        _play(problem, samples, rng)
        errors = tuple(_kernel_errors(problem, samples, rng))
        method = from_tables(evidence) if exact else from_pairs(evidence, samples, rng)
    except ProblemError as error:
        return CheckReport((str(error),), (), {}, exact, "up to the first error")
    return CheckReport(errors, evidence.counterexamples(), evidence.directions(), exact, method)


def _kernel_errors(problem: Problem, samples: int, rng: np.random.Generator) -> Iterator[str]:
    count, seed = _COMPARISONS_A_SAMPLE * samples, int(rng.integers(2**31))
    if difference := problem.dynamics.compare_with_python(count, seed):
        yield f"in the compiled rules, which differ from Python's: {difference}; pass compile=False"
    rules = problem.dynamics.definition.rules
    if problem.has_kernel and rules.simulate:
        yield from compare_simulator(problem, rng)
    if problem.has_kernel and rules.candidates:
        yield from check_candidates(problem, rng)


def _play(problem: Problem, samples: int, rng: np.random.Generator) -> None:
    """Take random steps from the starts, the corners and random states; a fault raises."""
    grid, dynamics = problem.grid, problem.dynamics
    periods = np.unique(np.linspace(0, (problem.horizon or 1) - 1, 25).astype(int)).tolist()
    for t in periods:
        corners = rng.integers(2, size=(32, grid.ndim)) * (np.array(grid.shape) - 1)
        states = np.vstack([dynamics.starts.states[:samples], corners, grid.sample(rng, samples)])
        keys = random_keys(rng, (3, len(states)))
        dynamics.sample(t, states, dynamics.random_actions(t, states, keys[0]), keys[1])
        dynamics.repair(t, states, keys[2] % problem.n_actions)
        dynamics.terminal_rewards(states)
