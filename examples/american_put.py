"""An American put on a Cox-Ross-Rubinstein tree, with the figures of Hull's textbook example."""

import math

from agents import BackwardDP
from madp_gym import Axis, Problem, Shift

HOLD, EXERCISE = 0, 1


def problem(steps=100, spot=50.0, strike=50.0, rate=0.10, volatility=0.40, years=5 / 12):
    up, growth = math.exp(volatility * math.sqrt(years / steps)), math.exp(rate * years / steps)
    chance_up = (growth - 1 / up) / (up - 1 / up)

    def payoff(state):
        price, is_held = state
        return max(strike - price, 0.0) * is_held

    return Problem(
        [
            Axis("price", [spot * up**k for k in range(-steps, steps + 1)], -1),
            Axis("held", [0, 1], +1),
        ],
        horizon=steps,
        actions=["hold", "exercise"],
        reward=lambda t, state, action: payoff(state) if action == EXERCISE else 0.0,
        post_state=lambda t, state, action: (state[0], state[1] if action == HOLD else 0),
        noise=[Shift("price", [-1, +1], [1 - chance_up, chance_up])],
        terminal=payoff,
        discount=1 / growth,
        start=(spot, 1),
    )


if __name__ == "__main__":
    for steps in (5, 30, 50, 100):
        put = problem(steps)
        print(steps, "steps:", round(BackwardDP(put).learn().value(0, put.initial_state), 3))
