"""Laws on the integers. Making an environment does not wait for `scipy.stats` to import."""

import math
from typing import Any

import numpy as np

from madp_gym.arguments import one_of, positive, whole
from madp_gym.arraytypes import Floats
from madp_gym.problem.laws import TAIL


def discrete_normal(name: str, deviation: float, reach: int) -> tuple[Any, Any]:
    """The steps -reach..reach, and the N(0, deviation^2) density normalised over them."""
    reach = whole(f"{name}_reach", reach, 0, 10**5)
    steps = np.arange(-reach, reach + 1)
    density = np.exp(-0.5 * (steps / positive(f"{name}_std", deviation)) ** 2)
    return steps, density / density.sum()


def counting_law(family: str, mean: float) -> Floats:
    """The chances of 0, 1, ... under a Poisson or a geometric law. The last takes the far tail."""
    counts = np.arange(int(30 * (mean + 1)))
    if one_of("demand", family, ("poisson", "geometric")) == "poisson":
        chances = np.exp([k * math.log(mean) - mean - math.lgamma(k + 1) for k in counts])
    else:
        chances = (mean / (1 + mean)) ** counts / (1 + mean)
    tails = np.cumsum(chances[::-1])[::-1]
    last = int(np.flatnonzero(tails > TAIL)[-1])
    return np.append(chances[:last], tails[last])
