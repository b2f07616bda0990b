"""States packed into machine words, so that one subtraction compares all their axes."""

import numba
import numpy as np

from madp_gym.arraytypes import Ints
from madp_gym.engine.native.pointers import on_stack
from madp_gym.engine.native.structs import Struct, method
from madp_gym.problem.grid import Grid

# A grid has under 2^62 states, which bounds the bits of all fields together.
MOST_WORDS = 8
one_key = on_stack(numba.int64, MOST_WORDS)


class Order(Struct):
    """A key has a field for each ordered axis, larger where the state is better.

    An unordered axis has two fields that run opposite ways, so only equal levels compare. Above
    each field is a guard bit: `(b | guards) - a` keeps all guards exactly when a <= b everywhere.
    """

    n_fields: int
    n_words: int
    axis: Ints
    way: Ints
    top: Ints
    word: Ints
    shift: Ints
    guards: Ints
    ndim: int
    directions: Ints
    first_field: Ints
    masks: Ints

    def __init__(self, grid: Grid) -> None:
        grid.require_numbers()
        fields: list[tuple[int, ...]] = []
        guards, used = [0], 0
        first_field = np.full(grid.ndim, -1)
        for axis, (size, direction) in enumerate(zip(grid.shape, grid.directions, strict=True)):
            bits = (size - 1).bit_length()
            for way in ((direction,) if direction else (1, -1)) if bits else ():
                if used + bits + 1 > 63:
                    guards, used = [*guards, 0], 0
                first_field[axis] = len(fields) if first_field[axis] < 0 else first_field[axis]
                fields.append((axis, way, size - 1, len(guards) - 1, used, 2**bits - 1))
                guards[-1] |= 1 << (used + bits)
                used += bits + 1
        columns = np.array(fields, np.int64).reshape(-1, 6).T.copy()
        super().__init__(
            n_fields=len(fields),
            n_words=len(guards),
            guards=np.array(guards),
            ndim=grid.ndim,
            directions=np.array(grid.directions),
            first_field=first_field,
            **dict(zip(("axis", "way", "top", "word", "shift", "masks"), columns, strict=True)),
        )

    @method
    def pack(self, low: Ints, high: Ints, sign: int, key: Ints) -> None:
        """The largest key in the box from `low` to `high`; sign -1 reverses the order."""
        for word in range(self.n_words):
            key[word] = 0
        for f in range(self.n_fields):
            axis = self.axis[f]
            field = high[axis] if sign * self.way[f] > 0 else self.top[f] - low[axis]
            key[self.word[f]] |= field << self.shift[f]

    @method
    def level(self, keys: Ints, word_stride: int, sign: int, axis: int) -> int:
        """One coordinate of the packed state whose first word is `keys[0]`."""
        f = self.first_field[axis]
        if f < 0:
            return 0
        field = (keys[self.word[f] * word_stride] >> self.shift[f]) & self.masks[f]
        return field if sign * self.way[f] > 0 else self.top[f] - field
