"""Applying a chain of matrices to a whole table, depth first so that it stays in cache.

Leading axes are walked one level at a time. Each level yields a slab for the next axis to work
on, until a slab (a leaf) is small enough to take all remaining axes in cache. So the table is
read once and written once, however many factors there are.
"""

import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from madp_gym.kernel.chain import Link
from madp_gym.kernel.schedule import joined, starts
from madp_gym.memory import aligned_floats
from madp_gym.native.jit import inner, kernel
from madp_gym.native.pointers import at
from madp_gym.native.structs import Floats, Ints, Struct
from madp_gym.native.threads import in_parallel
from madp_gym.native.tiles import PANEL, TALL, across_rows, eight_rows, four_rows, one_row

_LEAF_CELLS = 2**16
_TASK_CELLS = 2**21
_SMALL_TABLE = 2**15
_STRIP_CELLS = 2**12


class Plan(Struct):
    """A chain cut into blocks: a few rows of a matrix, with the columns that any of them uses.

    A walked axis has one group of blocks for each level, any other axis a single group.
    """

    n_walked: int
    last_axis: int
    shape: Ints
    width: Ints
    channels: Ints
    is_identity: Ints
    leaves_below: Ints
    first_group: Ints
    block_start: Ints
    write_start: Ints
    writes: Ints
    read_start: Ints
    reads: Ints
    weight_start: Ints
    weights: Floats
    buffer_start: Ints


def _columns(matrix: Any, rows: Any) -> Any:
    return np.unique(joined(matrix.indices[matrix.indptr[r] : matrix.indptr[r + 1]] for r in rows))


def _cut(rows: Any, tallest: int) -> list[Any]:
    blocks = []
    for height in (TALL, 4, 1):
        while height <= tallest and len(rows) >= height:
            blocks.append(rows[:height])
            rows = rows[height:]
    return blocks


def _tallest(matrix: Any, rows: Any) -> int:
    """The block height that does the least work, counting the zeros that a block multiplies."""
    middle = max(len(rows) // 2 - TALL, 0)

    def work(tallest: int) -> int:
        blocks = _cut(rows[middle : middle + 2 * TALL], tallest)
        return sum(len(_columns(matrix, block)) * (len(block) + 2) + 8 for block in blocks)

    return min((TALL, 4, 1), key=work)


def _groups(link: Link, size: int, width: int, walked: bool) -> list[list[Any]]:
    rows = np.arange(size * link.channels_out).reshape(size, -1)
    if link.matrix is None:
        return []
    if width == 1:
        return [np.array_split(rows.ravel(), range(PANEL, rows.size, PANEL))]
    if walked:
        return [_cut(level, TALL) for level in rows]
    by_channel = rows.T.ravel()  # rows of one channel use the same columns
    return [_cut(by_channel, _tallest(link.matrix, by_channel))]


def _block(matrix: Any, rows: Any) -> tuple[Any, Any]:
    columns = _columns(matrix, rows)
    weights = np.zeros((len(columns), len(rows)))
    for slot, row in enumerate(rows):
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        weights[columns.searchsorted(matrix.indices[entries]), slot] = matrix.data[entries]
    return columns, weights


class Passes:
    """One chain, ready to be applied to tables of one shape."""

    def __init__(self, shape: Sequence[int], links: Sequence[Link]) -> None:
        ndim, self.size = len(shape), math.prod(shape)
        widths = [math.prod(shape[k + 1 :]) for k in range(ndim)]
        channels = [1, *(link.channels_out for link in links)]
        active = [k for k, link in enumerate(links) if link.matrix is not None]

        def leaf_cells(depth: int) -> int:
            return math.prod(shape[depth:]) * max(channels[depth:])

        depth = 0
        while depth <= active[-1] and widths[depth] > 1:
            is_shared = self.size < _SMALL_TABLE or math.prod(shape[:depth]) >= 8
            if leaf_cells(depth) <= _LEAF_CELLS and is_shared:
                break
            depth += 1
        groups = [_groups(links[k], shape[k], widths[k], k < depth) for k in range(ndim)]
        writes, reads, weights = [], [], []
        for k in active:
            for rows in (rows for group in groups[k] for rows in group):
                columns, block = _block(links[k].matrix, rows)
                writes.append((rows % channels[k + 1] if k < depth else rows) * widths[k])
                reads.append(columns * widths[k])
                weights.append(block)
        slabs = [channels[k + 1] * widths[k] * (k in active[:-1]) for k in range(depth)]
        leaf = leaf_cells(depth) * (active[-1] >= depth)
        self._plan = Plan(
            n_walked=depth,
            last_axis=active[-1],
            shape=np.array(shape),
            width=np.array(widths),
            channels=np.array(channels),
            is_identity=np.array([k not in active for k in range(ndim)], np.int64),
            leaves_below=np.array([math.prod(shape[k + 1 : depth]) for k in range(ndim)]),
            first_group=starts(map(len, groups)),
            block_start=starts(len(group) for axis in groups for group in axis),
            write_start=starts(map(len, writes)),
            writes=joined(writes),
            read_start=starts(map(len, reads)),
            reads=joined(reads),
            weight_start=starts(block.size for block in weights),
            weights=joined(weights, np.float64),
            buffer_start=starts([*slabs, leaf, leaf]),
        )
        self._n_leaves = math.prod(shape[:depth])
        # A task starts at a fresh slab of the first noisy axis, so that none is computed twice.
        unit = math.prod(shape[active[0] + 1 : depth])
        n_tasks = max(self.size * max(channels) // _TASK_CELLS, 4)
        self._step = unit * -(-self._n_leaves // (unit * n_tasks))

    def apply(self, source: Floats, target: Floats) -> None:
        """Write the averaged `source` into `target`; both are flat, and they do not overlap."""
        plan = self._plan

        def task(first: int, stop: int) -> None:
            _apply(plan, source, target, _thread_buffer(plan.buffer_start[-1]), first, stop)

        in_parallel(task, self._n_leaves, self._step)


_local = threading.local()


def _thread_buffer(cells: int) -> Floats:
    if len(getattr(_local, "buffer", ())) <= cells:
        _local.buffer = aligned_floats(cells + 1)
    return _local.buffer


@inner
def _multiply(plan: Plan, axis: int, group: int, source: Floats, out: Floats, repeats: int) -> None:
    """Apply one group of blocks to `repeats` consecutive slabs."""
    width, n_lines = plan.width[axis], plan.channels[axis] * plan.shape[axis]
    source_step, out_step = n_lines * width, plan.channels[axis + 1] * plan.shape[axis] * width
    first, stop = plan.block_start[group], plan.block_start[group + 1]
    # Columns go in strips, so that the blocks of a group find their source in the L1 cache.
    strip = width if stop - first == 1 else (_STRIP_CELLS // (n_lines * PANEL) + 1) * PANEL
    for left in range(0, width, strip):
        right = min(left + strip, width)
        for block in range(first, stop):
            weights = at(plan.weights, plan.weight_start[block])
            reads = at(plan.reads, plan.read_start[block])
            writes = at(plan.writes, plan.write_start[block])
            n = plan.read_start[block + 1] - plan.read_start[block]
            height = plan.write_start[block + 1] - plan.write_start[block]
            for slab in range(repeats):
                given, target = at(source, slab * source_step), at(out, slab * out_step)
                if width == 1:
                    across_rows(weights, reads, n, given, at(target, writes[0]), height)
                    continue
                for column in range(left, right, PANEL):
                    lines, sums, lanes = at(given, column), at(target, column), right - column
                    if height == 1:
                        one_row(weights, reads, n, lines, writes, sums, lanes)
                    elif height == 4:
                        four_rows(weights, reads, n, lines, writes, sums, lanes)
                    else:
                        eight_rows(weights, reads, n, lines, writes, sums, lanes)


@kernel
def _apply(plan: Plan, source: Floats, out: Floats, buffer: Floats, first: int, stop: int) -> None:
    depth = plan.n_walked
    leaf_cells = plan.width[depth - 1] if depth else len(source)
    for leaf in range(first, stop):
        slab, target = at(source, 0), at(out, leaf * leaf_cells)
        for axis in range(depth):
            level = leaf // plan.leaves_below[axis] % plan.shape[axis]
            if plan.is_identity[axis]:
                slab = at(slab, level * plan.width[axis])
                continue
            result = target if axis == plan.last_axis else at(buffer, plan.buffer_start[axis])
            if leaf == first or leaf % plan.leaves_below[axis] == 0:
                _multiply(plan, axis, plan.first_group[axis] + level, slab, result, 1)
            slab = result
        repeats, spare = 1, 0
        for axis in range(depth, plan.last_axis + 1):
            if not plan.is_identity[axis]:
                is_last = axis == plan.last_axis
                result = target if is_last else at(buffer, plan.buffer_start[depth + spare])
                _multiply(plan, axis, plan.first_group[axis], slab, result, repeats)
                slab, spare = result, 1 - spare
            repeats *= plan.shape[axis]
