"""The exact expectation from one post-decision state."""

import math

import numpy as np

from madp_gym.kernel.model import Model
from madp_gym.kernel.schedule import NoiseSchedule, starts
from madp_gym.memory import require_memory
from madp_gym.native.jit import inner
from madp_gym.native.pointers import address_of, at
from madp_gym.native.structs import Floats, Ints, Struct, method

_MOST_INNER = 256


def inner_factor_count(counts: list[int]) -> int:
    """How many of the trailing factors make up the inner list."""
    sizes = np.cumprod(counts[::-1], dtype=np.float64)
    return min(max(int((sizes <= _MOST_INNER).sum()), 1), len(counts))


class Support(Struct):
    """The successors of a post-decision state, as the product of an outer and an inner list.

    Each list holds offsets into a table, with weights. Level l of axis k lies at offset
    `place[axis_start[k] + l]`, so the table may be the whole grid or a small box cut from it.
    The lists cover only the noisy axes, and are reused while the state stays put on those.
    """

    model: Model
    axis_start: Ints
    grid_place: Ints
    first_inner: Ints
    noise: int
    place: int
    origin: Ints
    n_outer: int
    outer_offsets: Ints
    outer_weights: Floats
    n_inner: int
    inner_offsets: Ints
    inner_weights: Floats
    offsets: Ints

    def __init__(self, model: Model, schedule: NoiseSchedule) -> None:
        grid = schedule.grid
        counts = [schedule.outcome_counts(noise) for noise in range(len(schedule.noises))]
        cuts = [len(sizes) - inner_factor_count(sizes) for sizes in counts]
        outer = max(math.prod(sizes[:cut]) for sizes, cut in zip(counts, cuts, strict=True))
        inner = max(math.prod(sizes[cut:]) for sizes, cut in zip(counts, cuts, strict=True))
        require_memory(24 * (outer + inner), "listing the successors of one state")
        places = [np.arange(n) * stride for n, stride in zip(grid.shape, grid.strides, strict=True)]
        super().__init__(
            model=model,
            axis_start=starts(grid.shape),
            grid_place=np.concatenate(places),
            first_inner=schedule.packed.factor_start[:-1] + cuts,
            noise=-1,
            origin=np.zeros(grid.ndim, np.int64),
            outer_offsets=np.empty(outer, np.int64),
            outer_weights=np.empty(outer),
            inner_offsets=np.empty(inner, np.int64),
            inner_weights=np.empty(inner),
            offsets=np.empty(max(outer, inner), np.int64),
        )

    @method
    def move_to(self, noise: int, post: Ints, place: Ints) -> int:
        """Make the lists describe `post`, and return the offset of its noiseless axes."""
        packed, ndim = self.model.noise, self.model.ndim
        is_noisy, origin = at(packed.is_noisy, noise * ndim), self.origin
        base, is_stale = 0, noise != self.noise or address_of(place) != self.place
        for k in range(ndim):
            if is_noisy[k]:
                is_stale |= origin[k] != post[k]
                origin[k] = post[k]
            else:
                base += place[self.axis_start[k] + post[k]]
        if is_stale:
            self.noise, self.place = noise, address_of(place)
            first, cut = packed.factor_start[noise], self.first_inner[noise]
            stop = packed.factor_start[noise + 1]
            self.n_outer = _list(self, first, cut, place, self.outer_offsets, self.outer_weights)
            self.n_inner = _list(self, cut, stop, place, self.inner_offsets, self.inner_weights)
        return base

    @method
    def average(self, table: Floats, place: Ints, first: int, stop: int) -> float:
        """The part of E table[next state] that comes from these outcomes of the decision."""
        model = self.model
        query, noise, total = model.query, model.current_noise(), 0.0
        for outcome in range(first, stop):
            base = self.move_to(noise, at(query.posts, outcome * model.ndim), place)
            total += query.weights[outcome] * _weighted_sum(self, at(table, base))
        return total


@inner
def _list(
    support: Support, first: int, stop: int, place: Ints, offsets: Ints, weights: Floats
) -> int:
    """List the joint outcomes of a run of factors, and return their number."""
    noise, own = support.model.noise, support.offsets
    offsets[0], weights[0], count = 0, 1.0, 1
    for slot in range(stop - 1, first - 1, -1):
        factor = noise.factor[slot]
        row = _factor_offsets(support, factor, place)
        chances = at(noise.weight, noise.row_start[row])
        n_own = noise.row_start[row + 1] - noise.row_start[row]
        if count == 1:
            offset, weight = offsets[0], weights[0]
            for i in range(n_own):
                offsets[i], weights[i] = offset + own[i], weight * chances[i]
        else:
            for i in range(n_own - 1, -1, -1):  # backwards: the first block is the source
                shift, chance = own[i], chances[i]
                for j in range(count):
                    offsets[i * count + j] = offsets[j] + shift
                    weights[i * count + j] = weights[j] * chance
        count *= n_own
    return count


@inner
def _factor_offsets(support: Support, factor: int, place: Ints) -> int:
    """Write one factor's offsets into `support.offsets`, and return the row of its weights."""
    noise, own = support.model.noise, support.offsets
    first, last = noise.part_start[factor], noise.part_start[factor + 1] - 1
    if first == last:
        axis = noise.axis[first]
        row, levels = noise.first_row[factor] + support.origin[axis], support.axis_start[axis]
        targets = at(noise.target, noise.row_start[row])
        for i in range(noise.row_start[row + 1] - noise.row_start[row]):
            own[i] = place[levels + targets[i]]
        return row
    own[0], count = 0, 1
    for part in range(last, first - 1, -1):
        axis, steps = noise.axis[part], at(noise.step, noise.step_start[part])
        n_steps = noise.step_start[part + 1] - noise.step_start[part]
        for i in range(n_steps - 1, -1, -1):
            level = min(max(support.origin[axis] + steps[i], 0), support.model.shape[axis] - 1)
            shift = place[support.axis_start[axis] + level]
            for j in range(count):
                own[i * count + j] = own[j] + shift
        count *= n_steps
    return noise.first_row[factor]


@inner
def _weighted_sum(support: Support, table: Floats) -> float:
    offsets, weights, count = support.inner_offsets, support.inner_weights, support.n_inner
    outer_offsets, outer_weights, total = support.outer_offsets, support.outer_weights, 0.0
    for i in range(support.n_outer):
        line = at(table, outer_offsets[i])
        a = b = c = d = 0.0  # four sums hide the latency of an addition
        for j in range(0, count - 3, 4):
            a += weights[j] * line[offsets[j]]
            b += weights[j + 1] * line[offsets[j + 1]]
            c += weights[j + 2] * line[offsets[j + 2]]
            d += weights[j + 3] * line[offsets[j + 3]]
        for j in range(count & ~3, count):
            a += weights[j] * line[offsets[j]]
        total += outer_weights[i] * ((a + b) + (c + d))
    return total
