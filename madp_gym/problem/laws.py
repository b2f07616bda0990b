"""Laws of chance, from SciPy or from a dict, as a finite list of values."""

import functools
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from madp_gym.arguments import brief, distribution, positive, whole
from madp_gym.arraytypes import Floats

NODES, TAIL = 256, 1e-10
_MOST_VALUES = 10**6
# Normal scores beyond this one have a chance of 1e-17.
_FARTHEST = 8.5
_POINTS_PER_CELL = 16
_ROUNDED_TAIL = 1e-7


class Law(dict[Any, float]):
    """`{value: probability}`. If `is_continuous`, the values are the nodes of a quadrature."""

    is_continuous = False


def discretize(law: Any, nodes: int = NODES, tail: float = TAIL) -> Law:
    """A law as `{value: probability}`. Pass the result in its place to set the accuracy.

    Args:
        law: A frozen `scipy.stats` distribution, or a dict.
        nodes: About how many values stand for a continuous law. They keep its mean, variance
            and skewness, and none has a probability above 4 / nodes.
        tail: The most probability that is cut from an endless tail of a discrete law. It goes to
            the last value kept.
    """
    nodes, tail = whole("nodes", nodes, 2, _MOST_VALUES), positive("tail", tail, 0.5)
    if isinstance(law, Mapping):
        return _listed(list(law), list(law.values()), getattr(law, "is_continuous", False))
    family = getattr(law, "dist", law)
    if not hasattr(law, "support") or not (hasattr(law, "ppf") or hasattr(law, "icdf")):
        raise TypeError(
            "a law is a frozen scipy.stats distribution of one variable, such as poisson(5), or "
            f"{{value: probability}}; independent laws go in a tuple. Got {brief(law)}"
        )
    if family is law and getattr(law, "shapes", None) and not hasattr(law, "xk"):
        raise TypeError(f"give {law.name} its parameters, as in {law.name}({law.shapes})")
    low, high = law.support()
    if np.ndim(low) or np.ndim(law.mean()):
        raise ValueError("a law has one variable; put independent laws in a tuple")
    if math.isnan(low):
        raise ValueError(f"the parameters of {describe(law)} are not valid")
    if hasattr(family, "xk"):
        return _listed(_plain(family.xk + (low - family.xk.min())), family.pk, False)
    if is_continuous(law):
        return _listed(*_quadrature(law, nodes), True)
    return _listed(*_truncated(law, low, high, tail), False)


def is_continuous(law: Any) -> bool:
    """Whether it is a SciPy law that still has to be integrated."""
    kinds = [cls.__name__ for cls in type(getattr(law, "dist", law)).__mro__]
    return not isinstance(law, Mapping) and not {"rv_discrete", "DiscreteDistribution"} & {*kinds}


def describe(law: Any) -> str:
    if not hasattr(law, "dist"):
        return brief(dict(law) if isinstance(law, Mapping) else law, 60)
    keywords = (f"{name}={brief(value)}" for name, value in law.kwds.items())
    return f"{law.dist.name}({', '.join([*map(brief, law.args), *keywords])})"


def _listed(values: list[Any], chances: Any, continuous: bool) -> Law:
    if not values:
        raise ValueError("a law needs at least one value")
    law, checked = Law(), distribution("the probabilities of a law", chances)
    if checked.ndim != 1:
        raise ValueError("a law is {value: probability}, with one number for each probability")
    for value, chance in zip(values, checked.tolist(), strict=True):
        if chance > 0:
            value = value.item() if isinstance(value, np.generic) else value
            law[value] = law.get(value, 0.0) + chance
    law.is_continuous = continuous
    return law


def _plain(values: Any) -> list[Any]:
    return (values.astype(np.int64) if (values % 1 == 0).all() else values).tolist()


def _methods(law: Any) -> tuple[Any, Any, Any]:
    """The quantiles from below and from above, and the survival function, in either interface."""
    return (law.ppf, law.isf, law.sf) if hasattr(law, "ppf") else (law.icdf, law.iccdf, law.ccdf)


def _truncated(law: Any, low: float, high: float, tail: float) -> tuple[list[Any], Floats]:
    middle, survival = float(_methods(law)[0](0.5)), _methods(law)[2]
    # Doubling a window is safe where SciPy's own search for a far quantile may never end.
    reach = 32
    while reach <= _MOST_VALUES:
        values = np.arange(max(middle - reach, low), min(middle + reach, high) + 1)
        chances = law.pmf(values)
        is_whole = values[0] == low and values[-1] == high
        if is_whole or max(law.cdf(values[0] - 1), survival(values[-1])) <= tail / 2:
            break
        reach *= 2
    else:
        raise ValueError(
            f"{describe(law)} has over {_MOST_VALUES:,} likely values; pass discretize(law, "
            "tail=...) with a larger tail, or use a continuous law"
        )
    if not (is_whole and len(values) <= NODES):
        is_kept = (np.cumsum(chances) > tail / 2) & (np.cumsum(chances[::-1])[::-1] > tail / 2)
        values, chances = values[is_kept], chances[is_kept]
    chances[0] += law.cdf(values[0] - 1)
    chances[-1] += survival(values[-1])
    return _plain(values), chances


def _edges(law: Any, nodes: int) -> Floats:
    """Where the cells of a continuous law meet, as normal scores.

    They are cut as a normal law is best quantised: narrower in probability toward the ends. Then,
    if there are few enough, each multiple of 0.01, 0.05 or 0.5 takes the place of the nearest edge,
    so that a model that rounds the event, or compares it with such a number, is exact.
    """
    from scipy.special import ndtri

    lower, upper, _ = _methods(law)
    edges = np.clip(3**0.5 * ndtri(np.linspace(0, 1, nodes // 2 + 1)), -_FARTHEST, _FARTHEST)
    low, high = lower(_ROUNDED_TAIL), upper(_ROUNDED_TAIL)
    parts = next((n for n in (100, 20) if n * (high - low) < nodes / 2), 2)
    first, last = np.ceil(parts * low), np.floor(parts * high)
    if not 0 <= last - first < nodes or len(edges) < 3:
        return edges
    rounds = ndtri(law.cdf(np.arange(first, last + 1) / parts))
    nearest = 1 + np.abs(edges[1:-1] - rounds[:, None]).argmin(axis=1)
    return np.union1d(np.delete(edges, nearest), rounds[np.abs(rounds) < _FARTHEST])


def _cells(edges: Floats) -> tuple[Floats, Floats, Floats]:
    """Points to integrate over each cell, [cell, point]: normal scores, their tails, weights."""
    from scipy.special import ndtr

    points, weights = _gauss_legendre(_POINTS_PER_CELL * (1 + 8 // len(edges)))
    widths = np.diff(edges)[:, None] / 2
    scores = edges[:-1, None] + widths * (1 + points)
    weights = widths * weights * np.exp(-(scores**2) / 2)
    return scores, ndtr(-np.abs(scores)), weights / weights.sum()


@functools.cache
def _gauss_legendre(count: int) -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(count)


def _quadrature(law: Any, nodes: int) -> tuple[list[float], Floats]:
    """Gauss's two-point rule in each cell, which keeps that cell's first three moments."""
    scores, tails, weights = _cells(_edges(law, nodes))
    lower, upper, _ = _methods(law)
    values = np.empty(scores.shape)
    values[scores < 0], values[scores >= 0] = lower(tails[scores < 0]), upper(tails[scores >= 0])
    # SciPy loses the farthest quantiles of some laws, and of cells that have no width.
    weights = np.where(np.isfinite(values), weights, 0)
    values, weights = (
        np.nan_to_num(values, posinf=0, neginf=0)[weights.any(1)],
        weights[weights.any(1)],
    )
    mass = weights.sum(axis=1)
    mean = (weights * values).sum(axis=1) / mass
    gaps = values - mean[:, None]
    spread = np.sqrt((weights * gaps**2).sum(axis=1) / mass)
    skew = (weights * (gaps / np.where(spread, spread, 1)[:, None]) ** 3).sum(axis=1) / mass
    above = skew / 2 + np.sqrt(1 + skew**2 / 4)
    found = np.column_stack([mean - spread / above, mean + spread * above]).ravel()
    chances = np.column_stack([above**2, np.ones(len(mass))]) * (mass / (1 + above**2))[:, None]
    scale = np.sum(np.abs(found) * chances.ravel())
    if not abs(np.sum(found * chances.ravel()) - law.mean()) <= 1e-3 * scale:
        warnings.warn(
            f"{describe(law)} has so heavy a tail that its nodes miss its mean; results are right "
            "only if the model caps what it does with the event",
            stacklevel=4,
        )
    return np.clip(found, *law.support()).tolist(), chances.ravel()
