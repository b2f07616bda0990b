"""Regenerative optimal stopping: when to replace an asset that wears out."""

from collections.abc import Iterator, Sequence

from madp_gym.arguments import number, whole
from madp_gym.problem import Problem
from madp_gym.problem.grid import Axis, State
from madp_gym.problem.noise import Shift

KEEP, REPLACE = 0, 1


def optimal_stopping(
    *,
    dimensions: int = 3,
    horizon: int | None = 25,
    max_level: int = 10,
    revenue: float = 100,
    penalty: float = 1000,
    max_drop: int = 5,
    replacement_cost: float = 400,
    wear_cost: float = 2,
    decay: Sequence[float] | None = None,
    discount: float = 1.0,
    start: Sequence[int] | None = None,
) -> Problem:
    """The state is (X, Y1, ...): the asset's value, and the factors that slow its fall."""
    n, top = whole("dimensions", dimensions, 1, 62), whole("max_level", max_level, 1, 10**7)
    revenue, penalty = number("revenue", revenue, 0), number("penalty", penalty, 0)
    max_drop = whole("max_drop", max_drop, 1, 10**4)
    replacement_cost = number("replacement_cost", replacement_cost, 0)
    cost_per_wear = number("wear_cost", wear_cost, 0) / n
    decay = [i / (2 * n) for i in range(1, n)] if decay is None else decay
    if not hasattr(decay, "__len__") or len(decay) != n - 1:
        raise ValueError(f"decay needs one probability for each of the {n - 1} factors")
    new, most_wear = (top,) * n, n * top**2
    per_wear, per_drop = 1 / most_wear, 1 / max_drop

    def wear(state: State) -> int:
        total = most_wear
        for k in range(n):
            total -= state[k] * state[k]
        return total

    def worthless_is_replaced(t: int, state: State, action: int) -> int:
        return REPLACE if state[0] == 0 else action

    def reward(t: int, state: State, action: int) -> float:
        if action == KEEP:
            return revenue
        earned = revenue if state[0] > 0 else -penalty
        return earned - replacement_cost - cost_per_wear * wear(state)

    def post_state(t: int, state: State, action: int) -> Iterator[tuple[float, State]]:
        if action == REPLACE:
            yield 1.0, new
            return
        falls = wear(state) * per_wear
        yield 1 - falls, state
        for drop in range(1, max_drop + 1):
            yield falls * per_drop, (max(state[0] - drop, 0),) + state[1:]  # noqa: RUF005

    chances = [number("decay", p, 0, 1) for p in decay]
    ageing = [Shift(f"Y{i}", [-1, 0], [p, 1 - p]) for i, p in enumerate(chances, 1)]
    return Problem(
        [Axis(f"Y{i}" if i else "X", range(top + 1), +1) for i in range(n)],
        horizon=horizon,
        actions=["keep", "replace"],
        override=worthless_is_replaced,
        reward=reward,
        post_state=post_state,
        noise={KEEP: ageing},
        discount=discount,
        start=new if start is None else start,
    )
