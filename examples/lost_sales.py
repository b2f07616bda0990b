"""Zipkin's lost sales (2008): the optimal cost is 4.40, 4.60 and 4.73 for leads 2, 3 and 4."""

from scipy.stats import poisson

import agents
from madp_gym import Axis, Problem


def problem(lead=2, penalty=4.0, horizon=None):
    def step(t, state, order, demand):
        left, lost = max(state.stock - demand, 0), max(demand - state.stock, 0)
        return (min(left + state.due1, 30), *state[2:], order), left + penalty * lost

    return Problem(
        [Axis("stock", range(31)), *(Axis(f"due{k}", range(11)) for k in range(1, lead))],
        horizon=horizon,
        average=horizon is None,
        actions=range(11),
        event=poisson(5),
        step=step,
        minimize=True,
    )


if __name__ == "__main__":
    print("cost a period:", round(-agents.solve(problem()).gain, 2))
