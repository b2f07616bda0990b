"""Lost-sales inventory with a lead time: the test bed of Zipkin, "Old and New Methods for
Lost-Sales Inventory Systems" (2008)."""

import functools
from collections.abc import Sequence

import numpy as np

from madp_gym.applications.laws import counting_law
from madp_gym.arguments import number, positive, whole
from madp_gym.arraytypes import Floats
from madp_gym.problem import Problem
from madp_gym.problem.grid import Axis, State


def lost_sales(
    *,
    lead_time: int = 2,
    penalty: float = 4,
    holding_cost: float = 1,
    demand: str = "poisson",
    mean_demand: float = 5,
    max_order: int | None = None,
    max_stock: int | None = None,
    horizon: int | None = None,
    discount: float = 1.0,
    start: Sequence[int] | None = None,
) -> Problem:
    """The state is (stock, due1, ...): the units on hand, and those due in 1, ... periods."""
    lead_time, penalty = whole("lead_time", lead_time, 1, 60), number("penalty", penalty, 0)
    holding_cost = positive("holding_cost", holding_cost)
    chances = counting_law(demand, positive("mean_demand", mean_demand, 10**3))
    # No optimal order, or inventory position, exceeds this fractile of the demand that it covers.
    service = penalty / (penalty + holding_cost)
    if max_order is None:
        max_order = _fractile(chances, service)
    if max_stock is None:
        max_stock = _fractile(functools.reduce(np.convolve, [chances] * (lead_time + 1)), service)
    max_order, room = whole("max_order", max_order), whole("max_stock", max_stock)

    def step(t: int, state: State, order: int, wanted: int) -> tuple[State, float]:
        left, lost = max(state[0] - wanted, 0), max(wanted - state[0], 0)
        due = state[1:] + (order,)  # noqa: RUF005
        return (min(left + due[0], room),) + due[1:], holding_cost * left + penalty * lost  # noqa: RUF005

    pipeline = [Axis(f"due{k}", range(max_order + 1)) for k in range(1, lead_time)]
    return Problem(
        [Axis("stock", range(room + 1)), *pipeline],
        horizon=horizon,
        actions=range(max_order + 1),
        step=step,
        event=dict(enumerate(chances.tolist())),
        minimize=True,
        discount=discount,
        average=horizon is None and discount == 1,
        start=start,
    )


def _fractile(chances: Floats, level: float) -> int:
    return min(int(np.cumsum(chances).searchsorted(level)), len(chances) - 1)
