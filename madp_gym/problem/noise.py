"""The independent factors in which noise acts on a post-decision state."""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from madp_gym.arguments import brief, distribution, floats, wholes
from madp_gym.engine.noise.chain import clipped_steps
from madp_gym.errors import ProblemError
from madp_gym.memory import require_memory
from madp_gym.problem.grid import Axis


class Factor:
    """A random move along some axes, independent of the moves along all others."""

    axes: tuple[str, ...]
    probabilities: Any
    steps: tuple[Any, ...] = ()

    @functools.cached_property
    def identity(self) -> bytes:
        """Equal for factors with equal contents, so that their work is shared."""
        content = hashlib.sha256(repr((self.axes, self.probabilities.shape)).encode())
        for array in (self.probabilities, *self.steps):
            content.update(array.tobytes())
        return content.digest()

    def matrix(self, axis: Axis) -> Any:
        """A one-axis factor as a sparse matrix from level to level."""
        raise NotImplementedError


class Stencil(Factor):
    """Move several axes together by correlated steps, clipped at the ends of each axis.

    `steps[k]` lists the moves along `axes[k]`, counted in levels, and `probabilities[i, j, ...]`
    is the chance of the move `(steps[0][i], steps[1][j], ...)`.
    """

    def __init__(self, axes: Sequence[str], steps: Sequence[Any], probabilities: Any) -> None:
        self.axes = tuple(axes)
        name = f"the noise on {', '.join(map(str, self.axes))}"
        self.steps = tuple(wholes(f"the steps of {name}", moves).copy() for moves in steps)
        self.probabilities = distribution(f"the probabilities of {name}", probabilities)
        lengths = tuple(moves.size if moves.ndim == 1 else -1 for moves in self.steps)
        if len(self.steps) != len(self.axes) or lengths != self.probabilities.shape:
            raise ProblemError(
                f"{name} needs one list of steps for each axis and one probability for each "
                f"combination; got steps of shapes {[moves.shape for moves in self.steps]} and "
                f"probabilities of shape {self.probabilities.shape}"
            )

    def __repr__(self) -> str:
        steps = [moves.tolist() for moves in self.steps]
        return f"Stencil({list(self.axes)}, {brief(steps)}, {_shown(self.probabilities)})"

    def matrix(self, axis: Axis) -> Any:
        return clipped_steps(len(axis), self.steps[0], self.probabilities)


class Shift(Stencil):
    """Move one axis by `steps[i]` levels with chance `probabilities[i]`, clipped at its ends."""

    def __init__(self, axis: str, steps: Any, probabilities: Any) -> None:
        super().__init__([axis], [steps], probabilities)

    def __repr__(self) -> str:
        steps = brief(self.steps[0].tolist())
        return f"Shift({self.axes[0]!r}, {steps}, {_shown(self.probabilities)})"


class AxisMatrix(Factor):
    """Move one axis from level i to level j with chance `probabilities[i, j]`.

    A single row draws the next level afresh, whatever the current one.
    """

    def __init__(self, axis: str, probabilities: Any) -> None:
        self.axes = (axis,)
        name = f"the matrix on {axis}"
        rows = np.atleast_2d(floats(name, probabilities))
        self.probabilities = distribution(name, rows, by_row=True)

    def __repr__(self) -> str:
        return f"AxisMatrix({self.axes[0]!r}, {_shown(self.probabilities)})"

    def matrix(self, axis: Axis) -> Any:
        size = len(axis)
        if self.probabilities.shape not in ((1, size), (size, size)):
            raise ProblemError(
                f"the matrix on {self.axes[0]} has shape {self.probabilities.shape}, and the axis "
                f"has {size} levels; give {size} probabilities, or {size} rows of them"
            )
        require_memory(32 * size * size, f"the matrix on {self.axes[0]}")
        return scipy.sparse.csr_array(np.broadcast_to(self.probabilities, (size, size)))


def _shown(probabilities: Any) -> str:
    if probabilities.size > 12:
        return f"<{' x '.join(map(str, probabilities.shape))} probabilities>"
    return str(probabilities.round(4).tolist())
