"""Longstaff and Schwartz's American put (2001, table 1), with 50 exercise dates a year.

It is worth 4.478 and 4.840 over one and two years at volatility 0.2, and 7.101 and 8.508 at 0.4.
"""

import numpy as np
from scipy.stats import lognorm

import agents
from madp_gym import Axis, Move, Problem


def problem(sigma=0.2, years=1, spot=36.0, strike=40.0, rate=0.06, dt=1 / 50):
    growth = lognorm(sigma * dt**0.5, scale=np.exp((rate - sigma**2 / 2) * dt))
    prices = spot * np.exp(sigma * years**0.5 * np.linspace(-5, 5, 601))
    return Problem(
        [Axis("price", prices, -1, interpolate=True)],
        horizon=round(years / dt),
        discount=np.exp(-rate * dt),
        actions=["hold", "exercise"],
        reward=lambda t, state, exercise: exercise * max(strike - state.price, 0),
        ends=lambda t, state, exercise: exercise,
        noise=[Move("price", lambda price, factor: price * factor, growth)],
        terminal=lambda state: max(strike - state.price, 0),
        start=spot,
    )


if __name__ == "__main__":
    print("price:", round(agents.solve(problem()).value_of(), 3))
