"""Rust's bus engine (1996): replace from state 53, at an expected cost of 110,298.94."""

from scipy.stats import expon

import agents
from madp_gym import Axis, Problem


def problem(upkeep=200.0, price=1e5, discount=0.95):
    def step(t, state, replace, driven):
        miles, cost = (0, price) if replace else (state.miles, upkeep * state.miles)
        return min(miles + min(round(driven), 11), 99), cost

    return Problem(
        [Axis("miles", range(100), -1)],
        horizon=None,
        discount=discount,
        actions=["keep", "replace"],
        event=expon(scale=2),
        step=step,
        minimize=True,
    )


if __name__ == "__main__":
    solution = agents.solve(problem())
    print(
        "replace from",
        solution.policy_table().argmax(),
        "at a cost of",
        round(-solution.value_of(), 2),
    )
