"""A Bermudan call on the dearest of several assets."""

import math

import numpy as np

from madp_gym.arguments import number, positive, whole
from madp_gym.problem import Problem
from madp_gym.problem.grid import Axis
from madp_gym.problem.noise import Shift

HOLD, EXERCISE = 0, 1
# In standard deviations: how far one step reaches, and how far the grid does by the last date.
_STEP_REACH, _GRID_REACH = 5.0, 4.0


def max_call(
    *,
    assets: int = 2,
    spot: float = 100,
    strike: float = 100,
    rate: float = 0.05,
    dividend: float = 0.10,
    volatility: float = 0.2,
    years: float = 3,
    horizon: int = 9,
    resolution: float = 4,
) -> Problem:
    """The state is (S1, S2, ...): prices that follow independent geometric Brownian motions."""
    assets, horizon = whole("assets", assets, 1, 64), whole("horizon", horizon, 1, 10**4)
    spot, strike = positive("spot", spot), number("strike", strike, 0)
    rate, volatility = number("rate", rate, 0), positive("volatility", volatility)
    period, resolution = (
        positive("years", years) / horizon,
        number("resolution", resolution, 1, 100),
    )
    # Levels are evenly spaced in the log price, `resolution` to one step's standard deviation.
    spacing = volatility * math.sqrt(period) / resolution
    drift = (rate - number("dividend", dividend) - volatility**2 / 2) * period / spacing
    steps = np.arange(
        round(drift - _STEP_REACH * resolution), round(drift + _STEP_REACH * resolution) + 1
    )
    density = np.exp(-0.5 * ((steps - drift) / resolution) ** 2)
    # The payoff weighs high prices more, as if the log price drifted up by its variance.
    spread, lift = _GRID_REACH * resolution * math.sqrt(horizon), spacing * resolution**2
    lowest, highest = -spread, max((drift + lift) * horizon, 0) + spread
    prices = spot * np.exp(spacing * np.arange(round(lowest), round(highest) + 1))

    def payoff(state: tuple[float, ...]) -> float:
        return max(max(state) - strike, 0.0)

    names = [f"S{k}" for k in range(1, assets + 1)]
    return Problem(
        [Axis(name, prices, +1) for name in names],
        horizon=horizon,
        actions=["hold", "exercise"],
        reward=lambda t, state, action: payoff(state) if action == EXERCISE else 0.0,
        ends=lambda t, state, action: action == EXERCISE,
        noise={HOLD: [Shift(name, steps, density / density.sum()) for name in names]},
        terminal=payoff,
        discount=math.exp(-rate * period),
        start=(spot,) * assets,
    )
