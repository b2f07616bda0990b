"""An American put on a Cox-Ross-Rubinstein tree, with the figures of Hull's textbook example."""

import math

import agents
from madp_gym import Axis, Problem, Shift

HOLD, EXERCISE = 0, 1


def problem(steps=100, spot=50.0, strike=50.0, rate=0.10, volatility=0.40, years=5 / 12):
    up, growth = math.exp(volatility * math.sqrt(years / steps)), math.exp(rate * years / steps)
    chance_up = (growth - 1 / up) / (up - 1 / up)

    def payoff(state):
        return max(strike - state.price, 0.0)

    return Problem(
        [Axis("price", [spot * up**k for k in range(-steps, steps + 1)], -1)],
        horizon=steps,
        actions=["hold", "exercise"],
        reward=lambda t, state, action: payoff(state) if action == EXERCISE else 0.0,
        ends=lambda t, state, action: action == EXERCISE,
        noise=[Shift("price", [-1, +1], [1 - chance_up, chance_up])],
        terminal=payoff,
        discount=1 / growth,
        start=spot,
    )


if __name__ == "__main__":
    for steps in (5, 30, 50, 100):
        print(steps, "steps:", round(agents.solve(problem(steps)).value_of(), 3))
