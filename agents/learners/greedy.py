"""Agents that act greedily on a store of values."""

from typing import Any

import numpy as np

from agents.base import Agent
from agents.learners.forms import PreDecision, SampleAverage, back_up, value_pairs
from agents.stores.tables import read_values
from madp_gym.engine.induction import rolling_bytes
from madp_gym.engine.kernel.box import Box
from madp_gym.engine.kernel.sweep import Sweep, policy_dtype, terminal_table
from madp_gym.engine.native.structs import Floats, Ints
from madp_gym.engine.threads import in_timed_chunks


class GreedyAgent(Agent):
    """`_store` holds the values, and `_form` says what they are the values of."""

    _store: Any
    _form: Any = PreDecision()

    def _box(self) -> Box:
        box = self.problem._dynamics.box
        box.reserve(self._store.scratch_words)
        return box

    def _run(self, function: Any, t: int, states: Ints, values: Floats, actions: Ints) -> None:
        dynamics = self.problem._dynamics

        def task(first: int, stop: int) -> None:
            arrays = states[first:stop], values[first:stop], actions[first:stop]
            dynamics.run(function, self._box(), self._form, self._store, t, *arrays)

        in_timed_chunks(task, len(states), serial=not dynamics.is_compiled)

    def _back_up(self, t: int, states: Ints) -> tuple[Floats, Ints]:
        """The greedy action's value in each state, and that action."""
        values, actions = np.empty(len(states)), np.empty(len(states), np.int64)
        self._run(back_up, t, states, values, actions)
        return values, actions

    @property
    def _stores_state_values(self) -> bool:
        return isinstance(self._form, PreDecision | SampleAverage)

    def _greedy(self, t: int, states: Ints) -> Ints:
        return self._back_up(t, states)[1]

    def _action_values(self, t: int, states: Ints, actions: Ints) -> Floats:
        values = np.empty(len(states))
        self._run(value_pairs, t, states, values, actions)
        return values

    def _values(self, t: int, states: Ints) -> Floats:
        if not self._stores_state_values:
            return self._back_up(t, states)[0]
        values = np.empty(len(states))
        read_values(self._store, t, states, values)
        return values

    def _table(self, t: int) -> Floats:
        return self._store.table(t) if self._stores_state_values else super()._table(t)

    def _policy(self, t: int, sweep: Sweep) -> Any:
        problem = self.problem
        if not isinstance(self._form, PreDecision):
            return super()._policy(t, sweep)
        is_last = t + 1 == problem.horizon
        following = terminal_table(problem) if is_last else self._table((t + 1) % self._periods)
        return self._swept_policy(t, sweep, following)

    def _swept_policy(self, t: int, sweep: Sweep, following: Floats) -> Any:
        """The policy that is greedy for a table of the next period's values."""
        policy = np.empty(len(following), policy_dtype(self.problem))
        sweep.optimal(t, following, np.empty(len(following)), policy)
        return policy

    def _policy_bytes(self) -> int:
        return rolling_bytes(self.problem) if isinstance(self._form, PreDecision) else 0
