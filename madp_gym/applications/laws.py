"""Continuous laws on the integers, discretised as the paper does it."""

from typing import Any

import numpy as np

from madp_gym.arguments import positive, whole


def discrete_normal(name: str, deviation: float, reach: int) -> tuple[Any, Any]:
    """The steps -reach..reach, and the N(0, deviation^2) density normalised over them."""
    reach = whole(f"{name}_reach", reach, 0, 10**5)
    steps = np.arange(-reach, reach + 1)
    density = np.exp(-0.5 * (steps / positive(f"{name}_std", deviation)) ** 2)
    return steps, density / density.sum()
