"""One run of a study: train in stages, and value the policy after each."""

import math
from typing import Any

import numpy as np

from agents.catalog import find_problem, make_agent
from agents.exact.optimum import is_quick_to_solve
from agents.scoring.evaluation import evaluate_policy, exact_policy_value
from agents.study.design import Run
from agents.study.simple_rules import RULES
from madp_gym import Problem

# Exact evaluation is affordable up to here: of a rule, and of every stage of a learner.
_CHEAP_BACKUPS = 5 * 10**7
_CHEAP_WORK = 2 * 10**8
_LOOKUPS_PER_EVALUATION = 2e9
_RULE_PATHS = 200_000
_FIELDS = ("iterations", "backups", "seconds", "value", "method")


def stages(total: int) -> list[int]:
    """10, 30, 100, 300, ... and the total."""
    series = (digit * 10**power for power in range(1, 18) for digit in (1, 3))
    return [*(count for count in series if 1.2 * count < total), total]


def measure(run: Run) -> list[dict[str, Any]]:
    problem = find_problem(run.target)
    if run.agent == "exact":
        points = _solve(problem)
    elif run.agent in RULES:
        points = _rule(problem, run.agent)
    else:
        points = _learn(problem, run)
    return [dict(zip(_FIELDS, point, strict=True)) for point in points]


def _solve(problem: Problem) -> list[tuple[Any, ...]]:
    if not is_quick_to_solve(problem):
        return []
    solver = make_agent("exact", problem, **({"keep_values": False} if problem.horizon else {}))
    value = solver.learn().value(0, problem.initial_state)
    return [(solver.iterations, solver.num_timesteps, solver.training_seconds, value, "exact")]


def _rule(problem: Problem, name: str) -> list[tuple[Any, ...]]:
    policies = RULES[name][2](problem)
    if is_quick_to_solve(problem) and _n_backups(problem) < _CHEAP_BACKUPS:
        return [(0, 0, 0.0, max(exact_policy_value(p, problem) for p in policies), "exact")]
    n_paths = min(_RULE_PATHS, 50 * _n_paths(problem))
    return [
        (0, 0, 0.0, max(evaluate_policy(p, problem, n_paths).mean for p in policies), "sampled")
    ]


def _n_backups(problem: Problem) -> int:
    return problem.grid.size * problem.episode_length


def _n_paths(problem: Problem) -> int:
    lookups = problem.dynamics.noise.most_outcomes * min(problem.n_actions, 10)
    most = 5000 if problem.dynamics.is_fast else 200
    return int(np.clip(_LOOKUPS_PER_EVALUATION / (lookups * problem.episode_length), 200, most))


def _learn(problem: Problem, run: Run) -> list[tuple[Any, ...]]:
    agent, is_solvable = make_agent(run.agent, problem, run.seed), is_quick_to_solve(problem)
    sweep_cost = math.sqrt(problem.dynamics.noise.most_outcomes)
    is_exact = is_solvable and _n_backups(problem) * sweep_cost < _CHEAP_WORK
    efforts, values = [], []
    for count in stages(run.iterations or agent.default_iterations):
        before = agent.training_seconds
        agent.learn(iterations=count - agent.iterations)
        # KBRL starts over at each stage, so its earlier stages are no part of this one's cost.
        seconds = agent.training_seconds - before * (run.agent == "kbrl")
        backups = agent.timesteps_used
        if backups > agent.num_timesteps and count < (run.iterations or agent.default_iterations):
            continue  # the first round costs more than this stage allows
        efforts.append((count, backups, seconds))
        if is_exact:
            values.append(exact_policy_value(agent, problem))
        else:
            values.append(evaluate_policy(agent, problem, _n_paths(problem), run.seed).mean)
    methods = ["exact" if is_exact else "sampled"] * len(values)
    if is_solvable and not is_exact:
        # All stages share their paths, so the last one's sampling error corrects the others.
        error = values[-1] - exact_policy_value(agent, problem)
        values, methods[-1] = [value - error for value in values], "exact"
    return [(*effort, v, m) for effort, v, m in zip(efforts, values, methods, strict=True)]
