"""The reward a period of each path, once the start has worn off.

Paths are measured over windows that double in length, until two in a row agree on the reward and
on the mean state; the last one counts. Weights that fall smoothly to 0 at a window's edges keep a
periodic chain's phase from mattering.
"""

import itertools
import math
import warnings
from collections.abc import Iterator

import numpy as np

from agents.scoring.walks import Moves, Walker
from madp_gym import ConvergenceWarning
from madp_gym.arraytypes import Floats

_ENDS = [16, 31, 62, *(125 * 2**k for k in range(10))]
_FEWEST_PERIODS = 1000
_FEWEST_PATHS = 32  # to tell a drift from noise
_STANDARD_ERRORS = 3.5
_NEGLIGIBLE = 1e-6


def long_run_rewards(walker: Walker, first: int, count: int) -> Floats:
    width = max(count, min(_FEWEST_PATHS, walker.batch_size))
    earlier, rewards, is_settled, periods = None, None, False, 0
    for periods, means in _windows(walker.walk(first, width), width):
        is_settled = earlier is not None and _agree(earlier, means)
        earlier, rewards = means, means[:count, 0].copy()
        if is_settled and periods >= _FEWEST_PERIODS:
            break
    if rewards is None:
        raise ValueError(
            f"the environment ends its episodes within {_ENDS[1]} steps, too soon to show a "
            "long-run average; pass it without the wrapper that cuts them"
        )
    if not is_settled:
        warnings.warn(
            f"the paths still drift after {periods:,} periods, so their start biases this average; "
            "exact_policy_value has no such bias",
            ConvergenceWarning,
            stacklevel=4,
        )
    return rewards


def _windows(walk: Iterator[Moves], count: int) -> Iterator[tuple[int, Floats]]:
    """The end of each whole window, and each path's mean `[reward, *state]` in it."""
    walk = itertools.islice(walk, _ENDS[0], None)
    for start, end in itertools.pairwise(_ENDS):
        sums, weights = np.zeros(0), np.zeros(count)
        for weight in np.sin(np.pi * (np.arange(end - start) + 0.5) / (end - start)) ** 4:
            moves = next(walk, None)
            if moves is None or not (steps := np.bincount(moves.paths, minlength=count)).all():
                return
            terms = weight * np.column_stack([moves.rewards, moves.states])
            sums = sums if len(sums) else np.zeros((count, terms.shape[1]))
            if len(terms) == count:
                sums[moves.paths] += terms
            else:  # a wrapper repeats actions
                np.add.at(sums, moves.paths, terms)
            weights += weight * steps
        yield end, sums / weights[:, None]


def _agree(earlier: Floats, later: Floats) -> bool:
    changes = later - earlier
    noise = changes.std(axis=0) / math.sqrt(max(len(changes) - 1, 1))
    allowed = _STANDARD_ERRORS * noise + _NEGLIGIBLE * np.abs(later).mean(axis=0)
    return bool((np.abs(changes.mean(axis=0)) <= allowed).all())
