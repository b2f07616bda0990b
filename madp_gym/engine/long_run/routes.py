"""What some policy can reach or avoid, found by sweeps, so with no matrix."""

from typing import Any

import numpy as np

from madp_gym.arraytypes import Bools
from madp_gym.engine.long_run.bellman import HUGE, Bellman

# A route this much less likely than another waits, in case a better one opens.
_UNLIKELY = 0.01


def lead_out(bellman: Bellman, states: Bools, policy: Any) -> tuple[Bools, Any]:
    """The states that no policy leaves or ends from, and `policy` changed to leave the others."""
    inside, policy = states.copy(), policy.copy()
    while inside.any():
        values, actions = bellman.best(np.where(inside, -HUGE, 0.0))
        chances = (1 + values / HUGE) * inside
        leaving = chances > max(bellman.least_chance, _UNLIKELY * chances.max())
        if not leaving.any():
            break
        policy[leaving] = actions[leaving]
        inside &= ~leaving
    return inside, policy


def free_of_cost(bellman: Bellman) -> tuple[Bools, Any]:
    """The states from which a policy never meets a negative reward, and that policy."""
    is_costly = np.zeros(bellman.size, bool)
    while True:
        values, policy = bellman.best_avoiding(is_costly)
        found = (values < 0) & ~is_costly
        is_costly |= found
        if not found.any() or is_costly.all():
            return ~is_costly, policy
