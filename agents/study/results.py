"""A study's runs, gathered into curves and tidy tables."""

import math
from typing import Any, NamedTuple

import numpy as np

from agents.catalog import agent_title
from agents.scoring.evaluation import percent_of_optimal
from agents.study.design import Run, Study
from agents.study.paper import PRINTED
from agents.study.simple_rules import RULES

NEAR_OPTIMAL = 90
Row = dict[str, Any]


def label(agent: str) -> str:
    if agent == "exact":
        return "exact solve"
    return RULES[agent][0] if agent in RULES else agent_title(agent)


class Curve(NamedTuple):
    """Means over seeds at each stage. `score` is percent of optimal, or the value without one."""

    iterations: Any
    backups: Any
    seconds: Any
    value: Any
    score: Any
    margin: Any  # half the width of the score's 95% confidence interval
    n_seeds: int

    def cost_to_reach(self, level: float) -> tuple[float, float] | None:
        """The backups and seconds at which the score first reaches a level, on a log scale."""
        reached = np.flatnonzero(self.score >= level)
        if not len(reached):
            return None
        span = slice(max(reached[0] - 1, 0), reached[0] + 1)
        costs = (np.log(np.maximum(cost[span], 1e-9)) for cost in (self.backups, self.seconds))
        backups, seconds = (math.exp(np.interp(level, self.score[span], cost)) for cost in costs)
        return backups, seconds


class Results:
    def __init__(self, study: Study, points: dict[Run, list[Row]]) -> None:
        self.study, self._points = study, {run: rows for run, rows in points.items() if rows}
        self.optima = {
            r.target: p[0]["value"] for r, p in self._points.items() if r.agent == "exact"
        }
        self.curves: dict[str, dict[str, Curve]] = {target: {} for target in study.targets}
        for target, agent in dict.fromkeys(run[:2] for run in self._points):
            self.curves[target][agent] = self._curve(target, agent)

    def percent(self, target: str, value: float) -> float | None:
        return percent_of_optimal(value, self.optima[target]) if self.optima.get(target) else None

    def _curve(self, target: str, agent: str) -> Curve:
        from scipy.stats import t as student

        runs = [rows for run, rows in self._points.items() if run[:2] == (target, agent)]
        n, shared = len(runs), min(map(len, runs))
        columns = [
            np.array([[point[key] for point in rows[-shared:]] for rows in runs], float)
            for key in Curve._fields[:4]
        ]
        scores: Any = self.percent(target, columns[-1]) if self.optima.get(target) else columns[-1]  # type: ignore[arg-type]
        margin = (
            student.ppf(0.975, n - 1) * scores.std(0, ddof=1) / n**0.5 if n > 1 else 0 * scores[0]
        )
        iterations, backups, seconds, value = (column.mean(axis=0) for column in columns)
        return Curve(iterations, backups, seconds, value, scores.mean(axis=0), margin, n)

    def points(self) -> list[Row]:
        """One row for each stage of each run."""
        return [
            {"problem": run.target, "agent": label(run.agent), "seed": run.seed}
            | point
            | {"percent": self.percent(run.target, point["value"])}
            for run, rows in self._points.items()
            for point in rows
        ]

    def summary(self) -> list[Row]:
        """One row for each problem and agent: the end of its curve, and its cost to reach 90%."""
        rows = []
        for target, curves in self.curves.items():
            for agent, curve in curves.items():
                is_scored = bool(self.optima.get(target))
                is_learner = agent != "exact" and agent not in RULES
                cost = curve.cost_to_reach(NEAR_OPTIMAL) if is_scored and is_learner else None
                rows.append(
                    {
                        "problem": target,
                        "agent": label(agent),
                        "seeds": curve.n_seeds,
                        "iterations": int(curve.iterations[-1]),
                        "seconds": float(curve.seconds[-1]),
                        "value": float(curve.value[-1]),
                        "percent": float(curve.score[-1]) if is_scored else None,
                        "percent_margin": float(curve.margin[-1]) if is_scored else None,
                        "backups_to_90": cost and round(cost[0]),
                        "seconds_to_90": cost and cost[1],
                    }
                )
        return rows

    def instances(self) -> list[Row]:
        rows = []
        for target, problem in self.study.problems.items():
            solve, printed = self.curves[target].get("exact"), PRINTED.get(target)
            rows.append(
                {
                    "problem": target,
                    "states": problem.grid.size,
                    "actions": problem.n_actions,
                    "horizon": problem.horizon,
                    "optimal_value": self.optima.get(target),
                    "solve_seconds": solve and float(solve.seconds[0]),
                    "paper_states": printed and printed.states,
                    "paper_solve_seconds": printed and printed.solve_seconds,
                }
            )
        return rows
