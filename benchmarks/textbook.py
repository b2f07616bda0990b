"""Models in the textbook's form against the same models with their expectations done by hand."""

import runpy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import poisson

from benchmarks.harness import Row, solve_seconds, versus
from madp_gym import Axis, Problem, Shift

_HORIZON = 60


def _example(name: str) -> Any:
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))["problem"]


def _lost_sales_by_hand() -> Problem:
    """Demand is cut at 18, and each stock's expected cost is worked out beforehand."""
    chances = np.append(poisson(5).pmf(range(18)), poisson(5).sf(17))
    left = np.subtract.outer(np.arange(31), np.arange(19))
    costs = np.where(left > 0, left, -4.0 * left) @ chances

    def post_state(t: int, s: Any, order: int) -> Iterator[Any]:
        for demand in range(19):
            yield chances[demand], (min(max(s[0] - demand, 0) + s[1], 30), s[2], s[3], order)

    axes = [Axis("stock", range(31)), *(Axis(f"due{k}", range(11)) for k in (1, 2, 3))]
    return Problem(
        axes, horizon=_HORIZON, actions=11, cost=lambda t, s, a: costs[s[0]], post_state=post_state
    )


def _max_call_by_hand() -> Problem:
    """A lattice of log prices, and an axis that says whether the option is still held."""
    deviation, steps = 0.2 / 3**0.5, np.arange(-13, 14)
    density = np.exp(-0.5 * (steps / 3 + 0.07 / 3 / deviation) ** 2)
    prices = 100 * np.exp(deviation / 3 * np.arange(-36, 37))

    def payoff(s: Any) -> float:
        return max(max(s[:3]) - 100, 0.0) * s[3]

    return Problem(
        [*(Axis(name, prices, +1) for name in "xyz"), Axis("held", [0, 1], +1)],
        horizon=9,
        actions=2,
        reward=lambda t, s, exercise: exercise * payoff(s),
        post_state=lambda t, s, exercise: (s[0], s[1], s[2], s[3] * (1 - exercise)),
        noise=[Shift(name, steps, density / density.sum()) for name in "xyz"],
        terminal=payoff,
        discount=np.exp(-0.05 / 3),
    )


def against_hand_written() -> Iterator[Row]:
    for what, new, by_hand in (
        ("lost sales, lead 4", _example("lost_sales")(4, horizon=_HORIZON), _lost_sales_by_hand()),
        ("max-call, 3 assets", _example("max_call")(3), _max_call_by_hand()),
    ):
        times = versus(solve_seconds(new), solve_seconds(by_hand))
        yield Row(f"{what}: the example / by hand", *times, at_most=1.5)
