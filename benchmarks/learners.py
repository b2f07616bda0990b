"""The approximate agents against the exact solve, and how they grow with the problem."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from agents import (
    BackwardDP,
    FittedMonotoneADP,
    MonotoneADP,
    MonotoneTable,
    evaluate_policy,
    exact_policy_value,
    optimality_bound,
)
from benchmarks.harness import (
    Row,
    duration,
    in_new_process,
    instance,
    seconds,
    solve_seconds,
    versus,
)

_SEEDS = range(3)


def _seconds_to_reach(agent: Any, value: float, budgets: list[int]) -> float:
    """The training time up to the first budget whose policy is exactly worth this much."""
    for budget in budgets:
        agent.learn(iterations=budget - agent.iterations)
        if exact_policy_value(agent, agent.problem) >= value:
            return agent.training_seconds
    return np.inf


def against_exact() -> Iterator[Row]:
    cases = [
        ("R7", FittedMonotoneADP, 99, [300, 600, 1200, 2400], 1 / 5),
        ("R8", FittedMonotoneADP, 99, [300, 600, 1200, 2400], 1 / 50),
        ("R7", MonotoneADP, 90, [2000, 3000, 4000, 5000, 7000], 1),
    ]
    for label, cls, percent, budgets, share in cases:
        problem = instance(label)
        exact = solve_seconds(problem, 1)
        optimum = BackwardDP(problem, keep_values=False).learn().value(0, problem.initial_state)
        cls(problem).learn(iterations=300)
        times = [
            _seconds_to_reach(cls(problem, s), optimum * percent / 100, budgets) for s in _SEEDS
        ]
        what = (
            f"{label}: {cls.__name__} to {percent}% (slowest of {len(times)} seeds) / exact solve"
        )
        yield Row(what, *versus(max(times), exact), at_most=share)


def _fit(label: str) -> tuple[float, Any, Any]:
    agent = FittedMonotoneADP(instance(label)).learn()
    return (
        agent.training_seconds,
        evaluate_policy(agent, agent.problem, 20_000),
        optimality_bound(agent),
    )


def growth() -> Iterator[Row]:
    """The ratio is the policy's value over the bound on the optimum."""
    for n in range(3, 13):
        in_new_process(_warm_up, f"R{n}")
        (time_, value, bound), peak = in_new_process(_fit, f"R{n}")
        facts = f"{duration(time_)}, {peak:.2f} GB, value {value}, bound {bound}"
        yield Row(f"R{n}, {11**n:.1e} states", facts, value.mean / bound.mean, at_least=0.95)


def _warm_up(label: str) -> None:
    optimality_bound(FittedMonotoneADP(instance(label)).learn(iterations=200), n_paths=2)


def hot_paths() -> Iterator[Row]:
    for label in ("R5", "S1", "G1"):
        problem = instance(label)
        agent = MonotoneADP(problem, store="dense").learn(iterations=50)
        states = problem.grid.sample(np.random.default_rng(0), 500 if label == "G1" else 20_000)
        single = seconds(lambda: agent.actions_at(3, states)) / len(states)  # noqa: B023
        swept = solve_seconds(problem) / (problem.grid.size * problem.episode_length)
        yield Row(f"{label}: a single backup / one in a sweep", *versus(single, swept))

    def updates(table: MonotoneTable, state: tuple[int, ...], count: int) -> float:
        def job() -> None:
            for _ in range(count):
                table.update(state, table[state] + 1)

        return seconds(job) / count

    small, large = MonotoneTable((11,) * 3), MonotoneTable((11,) * 7)
    table = np.zeros(large.shape)
    whole = updates(large, (0,) * 7, 3), seconds(lambda: np.maximum(table, 1, out=table))
    yield Row("projection that changes all 11^7 entries / numpy.maximum", *versus(*whole))
    for store in (small, large):  # now only the corner itself can change
        for axis in np.eye(len(store.shape), dtype=int):
            store.update(axis.tolist(), 1e9)
    single_entry = updates(large, (0,) * 7, 1000), updates(small, (0,) * 3, 1000)
    yield Row(
        "projection that changes one entry, of 11^7 / of 11^3", *versus(*single_entry), at_most=2
    )
