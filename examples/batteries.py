"""Three batteries behind one grid connection trade against a price with a daily cycle.

The price's chain is Tauchen's, from the quantecon package.
"""

import itertools
import math

import numpy as np
from quantecon.markov import tauchen

import agents
from madp_gym import Axis, AxisMatrix, Problem


def problem(levels=10, horizon=48, line=4, efficiency=(0.97, 0.92, 0.85)):
    def step(t, s, flows, event):
        bought = sum(x / efficiency[k] if x > 0 else x * efficiency[k] for k, x in enumerate(flows))
        price = s.price * (40 + 12 * math.sin(2 * math.pi * t / 24))
        return (s.b0 + flows[0], s.b1 + flows[1], s.b2 + flows[2], s.price), -bought * price

    chain, moves = tauchen(11, 0.8, 0.2), itertools.product(range(-1, 2), *[range(-2, 3)] * 2)
    return Problem(
        [
            *(Axis(f"b{k}", range(levels + 1), +1) for k in range(3)),
            Axis("price", np.exp(chain.state_values)),
        ],
        horizon=horizon,
        actions=[flows for flows in moves if abs(sum(flows)) <= line],
        feasible=lambda t, s, flows: all(0 <= s[k] + flows[k] <= levels for k in range(3)),
        step=step,
        noise=[AxisMatrix("price", chain.P)],
        start=(0, 0, 0, 1),
    )


if __name__ == "__main__":
    print("expected profit:", round(agents.solve(problem()).value_of(), 2))
