"""Noise on a batch of post-decision states: one draw for each, or all their successors."""

from typing import Any

import numpy as np

from madp_gym.arraytypes import Floats, Ints
from madp_gym.engine.keys import uniforms
from madp_gym.engine.noise.schedule import NoiseSchedule
from madp_gym.engine.space import Factor


def runs(first: Any, counts: Any) -> tuple[Ints, Ints]:
    """Run i is `counts[i]` numbers from `first[i]` on. Give each number's run, and itself."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (first - (np.cumsum(counts) - counts))[owners]


def groups(noises: Ints) -> list[tuple[int, Any]]:
    """Each noise that occurs, and where."""
    kinds = np.flatnonzero(np.bincount(noises)).tolist()
    return [(k, np.flatnonzero(noises == k) if len(kinds) > 1 else slice(None)) for k in kinds]


def _moved(schedule: NoiseSchedule, stencil: Factor, posts: Ints, entries: Ints) -> list[Ints]:
    """The level of each of a stencil's axes after its outcomes with these positions in C order."""
    picks = np.unravel_index(entries, stencil.probabilities.shape)
    return [
        np.clip(posts[:, axis] + steps[pick], 0, schedule.grid.shape[axis] - 1)
        for axis, steps, pick in zip(schedule.axes_of(stencil), stencil.steps, picks, strict=True)
    ]


def draw(schedule: NoiseSchedule, noises: Ints, posts: Ints, keys: Ints) -> Ints:
    """One next state for each post-decision state: the same draw as in compiled code."""
    packed, following = schedule.packed, posts.copy()
    for noise, chosen in groups(noises):
        numbers = packed.factor[packed.factor_start[noise] : packed.factor_start[noise + 1]]
        for factor, number in zip(schedule.noises[noise], numbers, strict=True):
            axes = schedule.axes_of(factor)
            rows = packed.first_row[number] + posts[chosen, axes[0]] * (len(axes) == 1)
            first, last = packed.row_start[rows], packed.row_start[rows + 1] - 1
            draws = uniforms(keys[chosen], 1 + axes[0])
            entries = packed.guide[first + (draws * (last + 1 - first)).astype(np.int64)]
            while (is_short := (entries < last) & (packed.cumulative[entries] <= draws)).any():
                entries += is_short
            levels = [packed.target[entries]]
            if len(axes) > 1:
                levels = _moved(schedule, factor, posts[chosen], entries - first)
            for axis, column in zip(axes, levels, strict=True):
                following[chosen, axis] = column
    return following


def count(schedule: NoiseSchedule, noises: Ints, posts: Ints) -> Floats:
    """How many successors `spread` lists for each post-decision state."""
    counts = np.ones(len(posts))
    for noise, chosen in groups(noises):
        for factor in schedule.noises[noise]:
            if len(factor.axes) > 1:
                counts[chosen] *= factor.probabilities.size
            else:
                lengths = np.diff(schedule.matrices[factor.identity].indptr)
                counts[chosen] *= lengths[posts[chosen, schedule.axes_of(factor)[0]]]
    return counts


def spread(
    schedule: NoiseSchedule, noises: Ints, posts: Ints, *, numbered: bool
) -> tuple[Ints, Ints, Floats]:
    """Every successor, with repeats: its row of `posts`, its state or number, and its chance."""
    grid = schedule.grid
    places = grid.number(posts) if numbered else posts
    units = np.array(grid.strides) if numbered else np.eye(grid.ndim, dtype=np.int64)
    parts = [(np.empty(0, np.int64), places[:0], np.empty(0))]
    for noise, chosen in groups(noises):
        origins = np.arange(len(posts))[chosen]
        found, chances = places[chosen], np.ones(len(origins))
        for factor in schedule.noises[noise]:
            axes = schedule.axes_of(factor)
            if len(axes) == 1:
                matrix, rows = schedule.matrices[factor.identity], posts[origins, axes[0]]
                owners, entries = runs(matrix.indptr[rows], np.diff(matrix.indptr)[rows])
                origins, levels, weights = origins[owners], [matrix.indices[entries]], matrix.data
            else:
                weights = factor.probabilities.ravel()
                owners, entries = runs(0, np.full(len(origins), len(weights)))
                origins = origins[owners]
                levels = _moved(schedule, factor, posts[origins], entries)
            found, chances = found[owners], chances[owners] * weights[entries]
            for axis, column in zip(axes, levels, strict=True):
                found += np.multiply.outer(column - posts[origins, axis], units[axis])
        parts.append((origins, found, chances))
    if len(parts) == 2:
        return parts[1]
    origins, found, chances = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(origins, kind="stable")
    return origins[order], found[order], chances[order]
