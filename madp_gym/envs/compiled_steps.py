"""Stepping a batch of episodes in one compiled call."""

import functools
from collections.abc import Callable
from typing import Any

from madp_gym.arraytypes import Bytes, Floats, Ints
from madp_gym.engine.kernel.model import Model
from madp_gym.engine.native.jit import inner, kernel
from madp_gym.engine.native.pointers import at, copy
from madp_gym.engine.native.random import subkey
from madp_gym.engine.native.structs import Struct
from madp_gym.engine.rules.ruleset import TERMINATED, TRUNCATED
from madp_gym.problem import Problem


class _Batch(Struct):
    """The arrays of `Episodes`."""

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


def stepper(problem: Problem, arrays: dict[str, Any]) -> Callable[[], None]:
    model = problem.dynamics.handle().new_model()
    batch = _Batch(model=model, count=len(arrays["rows"]), length=problem.episode_length, **arrays)
    return functools.partial(model.run, _advance.entry_point(batch), batch)


@inner
def _advance_one(episodes: _Batch, i: int) -> None:
    model = episodes.model
    row = at(episodes.rows, i * (model.ndim + 1))
    t, state = row[0], at(row, 1)
    action = model.repaired(t, state, episodes.actions[i])
    episodes.rewards[i] = model.step(t, state, action, subkey(episodes.keys[i], 0), state)
    episodes.keys[i] = subkey(episodes.keys[i], 1)
    episodes.repaired[i], episodes.actions[i] = action != episodes.actions[i], action
    row[0] = model.period_after(t)
    episodes.clocks[i] += 1
    if model.query.ending == TERMINATED:
        episodes.ended[i] = TERMINATED
        return
    if t + 1 == model.horizon:
        episodes.rewards[i] += model.discount * model.terminal_reward(state)
        episodes.ended[i] = TERMINATED
    else:
        t, episodes.ended[i] = row[0], TRUNCATED * (episodes.clocks[i] == episodes.length)
    if model.has_constraints:
        mask = model.feasible_mask(t, state)
        copy(mask, at(episodes.masks, i * model.n_actions), model.n_actions)


@kernel
def _advance(episodes: _Batch) -> None:
    for i in range(episodes.count):
        if episodes.ended[i]:
            episodes.rewards[i] = 0.0
        else:
            _advance_one(episodes, i)
