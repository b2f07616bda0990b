"""Fitting a monotone trend by non-negative least squares."""

import itertools

import numpy as np

from agents.learners.rounds import normal_equations
from agents.stores.trend import Trend
from madp_gym import Grid
from madp_gym.arraytypes import Floats, Ints

_RIDGE = 1e-4
# How much more an error in the difference between two rival states counts than one in a value.
_CONTRAST = 10


class TrendFitter:
    """Features that are each monotone, so that any non-negative mix of them is too.

    With x_k in [0, 1] rising toward the better end of axis k, they are a few ramps of each x_k,
    and for each pair both x_k x_l (complements) and x_k + x_l - x_k x_l (substitutes). The
    ramps of an unordered axis come with both signs.
    """

    def __init__(self, grid: Grid, ramps: int, *, pairwise: bool) -> None:
        from scipy.optimize import nnls  # slow to import, and no other agent needs it

        self._nnls = nnls
        pieces, self._axis_start = [], np.cumsum([0, *grid.shape[:-1]])
        self._x = np.concatenate(
            [
                np.linspace(0, 1, n)[:: d or 1]
                for n, d in zip(grid.shape, grid.directions, strict=True)
            ]
        )
        self._axis_of_level = np.repeat(np.arange(grid.ndim), grid.shape)
        for k, (size, direction) in enumerate(zip(grid.shape, grid.directions, strict=True)):
            # Knots crowd toward the ends, where clipping and forced actions bend the value.
            spread = (1 - np.cos(np.linspace(0, np.pi, ramps + 1))) / 2
            levels = (
                np.arange(size) if size <= ramps + 1 else np.unique(np.rint(spread * (size - 1)))
            )
            knots = levels / max(size - 1, 1)
            for low, high in itertools.pairwise(knots):
                ramp = np.clip((self._x - low) / (high - low), 0, 1) * (self._axis_of_level == k)
                pieces += [(k, sign * ramp) for sign in ((1,) if direction else (1, -1))]
        self._ramp_axes = np.array([k for k, _ in pieces], np.int64)
        self._ramps = np.array([ramp for _, ramp in pieces]).reshape(-1, len(self._x))
        self._pairs = np.triu_indices(grid.ndim if pairwise else 0, 1)

    def fit(self, trend: Trend, layer: int, states: Ints, values: Floats, rivals: Ints) -> None:
        """Fit `values` at `states`, and above all their differences across each row of `rivals`."""
        levels, (first, second) = states + self._axis_start, self._pairs
        x, n_ramps = self._x[levels], len(self._ramps)
        both = x[:, first] * x[:, second]
        ramps = self._ramps[np.arange(n_ramps), levels[:, self._ramp_axes]]
        features = np.hstack([ramps, both, x[:, first] + x[:, second] - both])
        centre, mean = features.mean(axis=0), values.mean()
        weights = np.zeros(len(centre))
        if len(weights):
            rows = np.column_stack([features - centre, values - mean])
            rows = np.vstack([rows, _CONTRAST * (rows[rivals[:, 0]] - rows[rivals[:, 1]])])
            gram, moment = normal_equations(rows, _RIDGE * len(values))
            root = np.linalg.cholesky(gram)
            weights = self._nnls(root.T, np.linalg.solve(root, moment), maxiter=50 * len(moment))[0]
        slopes, complements, substitutes = np.split(weights, [n_ramps, n_ramps + len(first)])
        linear = np.bincount(np.append(first, second), np.tile(substitutes, 2), x.shape[1])
        constant = (mean - np.sum(centre * weights)) / x.shape[1]
        curves = np.einsum("r,rl", slopes, self._ramps) + linear[self._axis_of_level] * self._x
        trend.curves[layer], trend.shapes[layer] = curves + constant, self._x
        trend.pairs[layer][first, second] = complements - substitutes
