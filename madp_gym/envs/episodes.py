"""Some episodes of one problem, stepped together. Both kinds of environment are built on this."""

from typing import Any

import numpy as np

from madp_gym.arguments import one_of
from madp_gym.arraytypes import Bytes, Floats, Ints
from madp_gym.engine.kernel.model import Model
from madp_gym.engine.native.jit import inner, kernel
from madp_gym.engine.native.pointers import at, copy
from madp_gym.engine.native.random import subkey
from madp_gym.engine.native.structs import Struct
from madp_gym.problem import Problem


class Episodes(Struct):
    """Row i of `rows` is episode i's `[t, *state]`; the other arrays describe its last step.

    Each episode has its own random key, so it does not depend on the others in its batch.
    """

    model: Model
    count: int
    length: int
    rows: Ints
    keys: Ints
    clocks: Ints
    actions: Ints
    rewards: Floats
    repaired: Bytes
    ended: Bytes
    masks: Bytes

    _ARRAYS = ("rows", "keys", "clocks", "actions", "rewards", "repaired", "ended", "masks")

    def __init__(self, problem: Problem, count: int, arrays: dict[str, Any] | None = None) -> None:
        self.problem = problem
        super().__init__(
            model=problem.dynamics.handle().new_model(),
            count=count,
            length=problem.episode_length,
            rows=np.zeros((count, 1 + problem.grid.ndim), np.int64),
            rewards=np.zeros(count),
            masks=np.ones((count, problem.n_actions), np.uint8),
            **{name: np.zeros(count, np.int64) for name in ("keys", "clocks", "actions")},
            **{name: np.zeros(count, np.uint8) for name in ("repaired", "ended")},
        )
        for name, array in (arrays or {}).items():
            getattr(self, name)[:] = array
        self._advance = _advance.entry_point(self)

    def __reduce__(self) -> Any:
        arrays = {name: getattr(self, name) for name in self._ARRAYS}
        return Episodes, (self.problem, self.count, arrays)

    def restart(self, which: Any, start: list[int]) -> None:
        """Put the episodes with these indices at `[t, *state]`."""
        t, state = start[0], np.array([start[1:]])
        self.masks[which] = self.problem.dynamics.feasible(t, state)[0]
        self.rows[which], self.clocks[which] = start, t
        self.ended[which] = self.repaired[which] = 0

    def advance(self) -> None:
        """Take `actions`, which are within the action space, in each episode that is not over."""
        self.model.run(self._advance, self)


def starting_point(problem: Problem, options: dict[str, Any] | None) -> list[int]:
    """`[t, *state]` for the options of `reset`."""
    if not options:
        return [0, *problem.initial_state]
    for name in options:
        one_of("reset option", name, ("t", "state"))
    state = problem.grid.check_state(options.get("state", problem.initial_state))
    return [problem.dynamics.check_period(options.get("t", 0)), *state.tolist()]


@inner
def _advance_one(episodes: Episodes, i: int) -> None:
    model = episodes.model
    row = at(episodes.rows, i * (model.ndim + 1))
    t, state = row[0], at(row, 1)
    action = model.repaired(t, state, episodes.actions[i])
    reward = model.step(t, state, action, subkey(episodes.keys[i], 0), state)
    episodes.keys[i] = subkey(episodes.keys[i], 1)
    episodes.repaired[i], episodes.actions[i] = action != episodes.actions[i], action
    row[0] = model.period_after(t)
    episodes.clocks[i] += 1
    episodes.ended[i] = episodes.clocks[i] == episodes.length
    if episodes.ended[i] and model.horizon:
        reward += model.discount * model.terminal_reward(state)
    else:
        t = row[0]
    episodes.rewards[i] = reward
    if model.has_constraints:
        mask = model.feasible_mask(t, state)
        copy(mask, at(episodes.masks, i * model.n_actions), model.n_actions)


@kernel
def _advance(episodes: Episodes) -> None:
    for i in range(episodes.count):
        if episodes.ended[i]:
            episodes.rewards[i] = 0.0
        else:
            _advance_one(episodes, i)
