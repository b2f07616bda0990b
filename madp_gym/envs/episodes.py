"""Some episodes of one problem, stepped together. Both kinds of environment are built on this."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from madp_gym.arguments import one_of
from madp_gym.arraytypes import Ints
from madp_gym.engine.dynamics import Dynamics
from madp_gym.engine.keys import subkeys
from madp_gym.engine.rules.ruleset import TERMINATED, TRUNCATED
from madp_gym.problem import Problem

# NumPy steps a tabulated problem until that has cost about as much as loading the compiled loop.
_NUMPY_CALLS, _COPIES_PER_CALL = 2000, 8
_calls: weakref.WeakKeyDictionary[Dynamics, int] = weakref.WeakKeyDictionary()
# The uses of an episode's key.
STEP, NEXT_KEY, START, KEY_AFTER_START = range(4)


class Episodes:
    """Row i of `rows` is episode i's `[t, *state]`; the other arrays describe its last step.

    Each episode has its own random key, so it does not depend on the others in its batch.
    `ended` is 0, TERMINATED or TRUNCATED.
    """

    _ARRAYS = ("rows", "keys", "clocks", "actions", "rewards", "repaired", "ended", "masks")

    def __init__(self, problem: Problem, count: int, arrays: dict[str, Any] | None = None) -> None:
        self.problem, self.count = problem, count
        self.rows = np.zeros((count, 1 + problem.grid.ndim), np.int64)
        self.keys, self.clocks, self.actions = np.zeros((3, count), np.int64)
        self.rewards = np.zeros(count)
        self.repaired, self.ended = np.zeros((2, count), np.uint8)
        self.masks = np.ones((count, problem.n_actions), np.uint8)
        for name, array in (arrays or {}).items():
            getattr(self, name)[:] = array
        self._first_mask: Any = None
        # Take `actions`, which are within the action space, in each episode that is not over.
        self.advance: Callable[[], None] = self._advance

    def __reduce__(self) -> Any:
        return Episodes, (self.problem, self.count, self._arrays())

    def restart(self, which: Any, t: int = 0, state: Ints | None = None) -> None:
        """Put the episodes with these indices at a state, or at one drawn from the starts."""
        dynamics = self.problem.dynamics
        is_usual = state is None and not t and len(dynamics.starts.states) == 1
        if is_usual or state is not None:
            states = dynamics.starts.states if state is None else state[None]
        else:
            states = dynamics.sample_starts(subkeys(self.keys[which], START))
            self.keys[which] = subkeys(self.keys[which], KEY_AFTER_START)
        if is_usual and self._first_mask is None:
            self._first_mask = dynamics.feasible(0, states)
        self.masks[which] = self._first_mask if is_usual else dynamics.feasible(t, states)
        self.rows[which, 1:], self.rows[which, 0], self.clocks[which] = states, t, t
        self.ended[which] = self.repaired[which] = 0

    def _arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._ARRAYS}

    def _advance(self) -> None:
        dynamics = self.problem.dynamics
        _calls[dynamics] = _calls.get(dynamics, 0) + 1 + self.count // _COPIES_PER_CALL
        if _calls[dynamics] > _NUMPY_CALLS or dynamics.table is None:
            from madp_gym.envs.compiled_steps import stepper

            self.advance = stepper(self.problem, self._arrays())
            return self.advance()
        running, periods = self.ended == 0, self.rows[:, 0].copy()
        self.rewards[~running] = 0
        for t in set(periods[running].tolist()):
            self._step(t, np.flatnonzero(running & (periods == t)))
        return None

    def _step(self, t: int, which: Ints) -> None:
        """The same step as in `compiled_steps`, draw for draw."""
        problem, dynamics, states = self.problem, self.problem.dynamics, self.rows[which, 1:]
        actions = dynamics.repair(t, states, self.actions[which])
        states, rewards, ended = dynamics.sample(
            t, states, actions, subkeys(self.keys[which], STEP)
        )
        self.keys[which] = subkeys(self.keys[which], NEXT_KEY)
        self.repaired[which], self.actions[which] = actions != self.actions[which], actions
        self.rows[which, 0], self.rows[which, 1:] = (t + 1) * bool(problem.horizon), states
        self.clocks[which] += 1
        is_last = t + 1 == problem.horizon
        if is_last:
            rewards[~ended] += problem.discount * dynamics.terminal_rewards(states[~ended])
        is_cut = self.clocks[which] == problem.episode_length
        self.ended[which] = np.where(ended | is_last, TERMINATED, TRUNCATED * is_cut)
        self.rewards[which] = rewards
        if dynamics.has_constraints:
            self.masks[which[~ended]] = dynamics.feasible(t + (not is_last), states[~ended])


def starting_point(problem: Problem, options: dict[str, Any] | None) -> tuple[int, Ints | None]:
    """The period, and the state if one is given, in the options of `reset`."""
    if not options:
        return 0, None
    for name in options:
        one_of("reset option", name, ("t", "state"))
    state = problem.grid.check_state(options["state"]) if "state" in options else None
    return problem.dynamics.check_period(options.get("t", 0)), state
