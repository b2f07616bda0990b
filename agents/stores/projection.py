"""The monotonicity projection of Jiang and Powell, at a cost that follows what it changes."""

import numba

from madp_gym.arraytypes import Floats, Ints
from madp_gym.engine.native.jit import inner
from madp_gym.engine.native.pointers import on_stack
from madp_gym.engine.space import MOST_AXES

one_per_axis = on_stack(numba.int64, MOST_AXES)


@inner
def flood(values: Floats, n_axes: int, steps: Ints, room: Ints, level: float, sign: float) -> None:
    """Lift (sign +1) or lower (sign -1) an orthant of a monotone table to `level`.

    The orthant's corner is `values[0]`; it runs `room[k]` times by `steps[k]` along axis k.
    Once an entry agrees with `level`, so do all beyond it, and the walk turns back.
    """
    if not sign * (level - values[0]) > 0:
        return
    values[0] = level
    taken = one_per_axis()
    for k in range(n_axes):
        taken[k] = 0
    position, k, last = 0, n_axes - 1, n_axes - 1
    while k >= 0:
        if k == last:
            step, ahead = steps[k], position
            for _ in range(room[k]):
                ahead += step
                if not sign * (level - values[ahead]) > 0:
                    break
                values[ahead] = level
            k -= 1
        elif taken[k] < room[k] and sign * (level - values[position + steps[k]]) > 0:
            position += steps[k]
            values[position] = level
            taken[k] += 1
            k = last
        else:
            position -= taken[k] * steps[k]
            taken[k] = 0
            k -= 1
