"""Noise as a chain of sparse matrices, one for each axis.

A one-axis factor is its own matrix. A stencil is split by singular value decompositions into a
short sum of separable terms (a tensor train), carried from axis to axis as extra channels. After
axis k the table is laid out as [i_0..i_k, channel, i_k+1, ...], so the link for that axis is a
plain matrix from (channel, level) to (level, channel).
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from madp_gym.engine.noise.schedule import NoiseSchedule
from madp_gym.engine.space import Factor
from madp_gym.memory import require_memory

# A term is dropped only if it moves less probability than this.
_NEGLIGIBLE_MASS = 1e-13


class Link(NamedTuple):
    matrix: Any  # None for the identity
    channels_out: int


def _tensor_train(mass: Any) -> list[Any]:
    """Cores [channel in, step, channel out] whose product is `mass`, to rounding error."""
    cores, rest = [], mass.reshape(1, -1)
    for size in mass.shape[:-1]:
        left, scale, right = np.linalg.svd(rest.reshape(len(rest) * size, -1), full_matrices=False)
        keep = scale * np.abs(left).sum(axis=0) * np.abs(right).sum(axis=1) > _NEGLIGIBLE_MASS
        cores.append(left[:, keep].reshape(len(rest), size, -1))
        rest = scale[keep, None] * right[keep]
    cores.append(rest[:, :, None])
    flows = [np.abs(core).sum(axis=1) for core in cores]
    for k, core in enumerate(cores):
        before, after = np.ones(1), np.ones(1)
        for flow in flows[:k]:
            before = before @ flow
        for flow in flows[:k:-1]:
            after = flow @ after
        core *= (before[:, None] * flows[k] * after > _NEGLIGIBLE_MASS / 10)[:, None, :]
    return cores


def _link(blocks: dict[tuple[int, int], Any], size: int, n_in: int, n_out: int) -> Link:
    """Assemble the level-to-level matrices for each (channel in, channel out)."""
    parts = [(a, b, block.tocoo()) for (a, b), block in blocks.items()]
    rows = np.concatenate([part.row * n_out + b for _, b, part in parts])
    columns = np.concatenate([a * size + part.col for a, _, part in parts])
    weights = np.concatenate([part.data for _, _, part in parts])
    shape = size * n_out, n_in * size
    return Link(scipy.sparse.csr_array((weights, (rows, columns)), shape), n_out)


def _chain(schedule: NoiseSchedule, stencil: Factor | None, singles: list[Factor]) -> list[Link]:
    matrices = {schedule.axes_of(f)[0]: schedule.matrices[f.identity] for f in singles}
    cores = {}
    if stencil is not None:
        axes = schedule.axes_of(stencil)
        order = np.argsort(axes)
        train = _tensor_train(stencil.probabilities.transpose(order))
        cores = {axes[k]: (core, stencil.steps[k]) for k, core in zip(order, train, strict=True)}
    links, channels = [], 1
    for axis, size in enumerate(schedule.grid.shape):
        if axis in cores:
            core, steps = cores[axis]
            pairs = np.argwhere(core.any(axis=1))
            blocks = {(a, b): clipped_steps(size, steps, core[a, :, b]) for a, b in pairs}
            links.append(_link(blocks, size, channels, core.shape[2]))
        elif channels > 1:
            matrix = matrices.get(axis, scipy.sparse.eye_array(size))
            links.append(_link({(a, a): matrix for a in range(channels)}, size, channels, channels))
        else:
            links.append(Link(matrices.get(axis), 1))
        channels = links[-1].channels_out
    return links


def chains(schedule: NoiseSchedule, noise: int) -> list[list[Link]]:
    """The chains that, applied in turn, average out a noise: one for each of its stencils."""
    factors = schedule.noises[noise]
    singles = [factor for factor in factors if len(factor.axes) == 1]
    stencils: list[Any] = [factor for factor in factors if len(factor.axes) > 1] or [None]
    return [
        _chain(schedule, s, singles if k == 0 else []) for k, s in enumerate(stencils) if factors
    ]


def clipped_steps(size: int, steps: Any, weights: Any) -> Any:
    """The sparse matrix that puts `weights[k]` on `clip(level + steps[k])` in each row."""
    require_memory(64 * size * len(steps), f"noise with {len(steps):,} steps on {size:,} levels")
    levels = np.repeat(np.arange(size), len(steps))
    targets = np.clip(levels + np.tile(steps, size), 0, size - 1)
    matrix = scipy.sparse.csr_array((np.tile(weights, size), (levels, targets)), (size, size))
    matrix.eliminate_zeros()
    return matrix
