"""A Bermudan call on the dearest of some assets.

Becker, Cheridito and Jentzen (2019) give 13.880 to 13.910 for two, and 18.673 to 18.699 for three.
"""

import numpy as np
from scipy.stats import lognorm

import agents
from madp_gym import Axis, Move, Problem


def problem(assets=2, strike=100.0, rate=0.05, dividend=0.10, sigma=0.2, dt=1 / 3):
    growth = lognorm(sigma * dt**0.5, scale=np.exp((rate - dividend - sigma**2 / 2) * dt))
    prices, names = 100 * np.exp(np.linspace(-1.4, 1.4, 73)), [f"S{k}" for k in range(assets)]
    return Problem(
        [Axis(name, prices, +1, interpolate=True) for name in names],
        horizon=9,
        discount=np.exp(-rate * dt),
        actions=["hold", "exercise"],
        reward=lambda t, state, exercise: exercise * max(max(state) - strike, 0.0),
        ends=lambda t, state, exercise: exercise == 1,
        noise=[Move(name, lambda price, factor: price * factor, growth) for name in names],
        terminal=lambda state: max(max(state) - strike, 0.0),
        start=[100] * assets,
    )


if __name__ == "__main__":
    print("price:", round(agents.solve(problem()).value_of(), 3))
