"""Anything that chooses actions, as one of two kinds: on states, or on observations."""

import inspect
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from agents.scoring.batches import each_array, size_of, take, unstack
from agents.scoring.networks import is_network, network_actions
from madp_gym import Problem
from madp_gym.arguments import brief, wholes
from madp_gym.arraytypes import Bools, Ints

_MOST_REMEMBERED = 2**22
_PROBE_SIZE = 37  # unlike the width of an observation, for which a batch could be mistaken


class Predictor(Protocol):
    def predict(self, observation: Any, /) -> Any: ...


# Anything with a batched `predict`, a function of observations, a torch module, or a table.
Policy: TypeAlias = Predictor | Callable[[Any], Any] | NDArray[Any] | list[Any]
# The actions for a batch of states in one period.
StatePolicy = Callable[[int, Ints], Ints]


class Batched:
    """Marks a function as one from a batch of observations to an action for each."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        if not callable(function):
            raise TypeError(f"Batched takes a function of observations, got {brief(function)}")
        self.function = function

    def predict(self, observations: Any) -> Any:
        return self.function(observations)


def is_agent(policy: Any) -> bool:
    """Whether it is one of ours, with `predict` unchanged, so that it may be asked directly."""
    return getattr(getattr(policy, "predict", None), "__module__", "") == "agents.base"


def is_table(policy: Any) -> bool:
    return isinstance(policy, np.ndarray | list | tuple)


def check_policy(policy: Any) -> None:
    if not hasattr(policy, "predict") and not callable(policy) and not is_table(policy):
        raise TypeError(
            "a policy has a predict method, or is a function of the observation, a torch module or "
            f"a table; got {brief(policy)}. The policy comes first, then the environment"
        )


def checked_actions(chosen: Any, count: int, problem: Problem) -> Ints:
    actions = wholes("the policy's actions", chosen).ravel()
    if len(actions) != count:
        raise ValueError(
            f"the policy gave {len(actions)} actions for {count} observations; predict "
            "gets a batch. For one observation at a time, pass a plain function"
        )
    for action in (actions.min(), actions.max()):
        problem.check_action(action)
    return actions


def agent_policy(agent: Any, problem: Problem) -> StatePolicy:
    """Asks the agent once about each state."""
    grid = agent.problem.grid
    sizes = [(p.grid.shape, p.n_actions, p.horizon) for p in (agent.problem, problem)]
    if sizes[0] != sizes[1]:
        raise ValueError(f"the agent is for {agent.problem!r}, which does not match {problem!r}")

    def ask(t: int, states: Ints) -> Ints:
        _, first, inverse = np.unique(grid.number(states), return_index=True, return_inverse=True)
        return agent.actions_at(t, states[first])[inverse]

    if problem.horizon is not None or grid.size > _MOST_REMEMBERED:
        return ask if grid.is_numbered else agent.actions_at
    known = np.full(grid.size, -1)

    def recall(t: int, states: Ints) -> Ints:
        numbers = grid.number(states)
        if (is_new := known[numbers] < 0).any():
            known[numbers[is_new]] = ask(t, states[is_new])
        return known[numbers]

    return recall


def table_policy(table: Any, problem: Problem) -> StatePolicy:
    """A table has the grid's shape or is flat, and may have one such for each period."""
    grid, periods = problem.grid, problem.periods
    is_compact = isinstance(table, np.ndarray) and table.dtype.kind in "iub"
    table = table if is_compact else wholes("a policy table", table)
    shapes = grid.shape, (grid.size,)
    if table.shape not in shapes and (
        table.shape[:1] != (periods,) or table.shape[1:] not in shapes
    ):
        by_period = f", or {(periods, *grid.shape)} by period" if periods > 1 else ""
        raise ValueError(
            f"a policy table has an action for each state: shape {grid.shape}{by_period}; "
            f"got {table.shape}"
        )
    checked_actions([table.min(), table.max()], 2, problem)
    rows = np.broadcast_to(table.reshape(-1, grid.size), (periods, grid.size))
    return lambda t, states: rows[t][grid.number(states)].astype(np.int64)


class Actor:
    """A policy that acts on observations, asked about a batch at a time.

    Attributes:
        takes_masks: Whether its `predict` takes `action_masks`.
        memory: What a recurrent policy carries from one step to the next, or None.
    """

    def __init__(self, policy: Any, actions: gym.Space[Any]) -> None:
        self.policy, self.memory = policy, None
        self._actions, self._action_shape = actions, actions.shape
        self._predict = getattr(policy, "predict", None)
        self._parameters = inspect.signature(self._predict).parameters if self._predict else {}
        self.takes_masks = "action_masks" in self._parameters
        self.is_network = not self._predict and is_network(policy)
        self._is_batched: bool | None = None

    @property
    def may_remember(self) -> bool:
        return "state" in self._parameters or self.is_network

    def forget(self) -> None:
        self.memory = None

    def act(self, observations: Any, masks: Bools | None = None) -> Any:
        """An action for each observation, unchecked."""
        if self._predict:
            return self._ask_predictor(observations, masks)
        if self.is_network:
            actions, self.memory = network_actions(
                self.policy, observations, self.memory, self._actions
            )
            return actions
        if self._is_batched is None:
            return self._ask_for_the_first_time(observations)
        if self._is_batched:
            return _plain(self.policy(observations))
        return [_plain(self.policy(row)) for row in unstack(observations)]

    def act_once(self, observation: Any, mask: Bools | None = None) -> Any:
        """The action for one observation, which is passed on as it is to whatever takes one."""
        if self._predict and not isinstance(self.policy, Batched):
            takes_any = any(p.kind is p.VAR_KEYWORD for p in self._parameters.values())
            extra = {"deterministic": True} if takes_any else {}
            return self._ask_predictor(observation, mask, **extra)
        if self._is_batched is False:
            return _plain(self.policy(observation))
        batch = each_array(lambda part: np.asarray(part)[None], observation)
        if self._predict or self.is_network or self._is_batched:
            return self.act(batch)[0]
        return self._ask_for_the_first_time(batch, [observation])[0]

    def _ask_predictor(self, observations: Any, masks: Bools | None, **extra: Any) -> Any:
        offered = {"deterministic": True, "action_masks": masks, "state": self.memory}
        options = {k: v for k, v in offered.items() if k in self._parameters and v is not None}
        chosen = self.policy.predict(observations, **options | extra)
        if not isinstance(chosen, tuple):
            return _plain(chosen)
        if "state" in self._parameters and len(chosen) == 2:
            self.memory = chosen[1]
        return _plain(chosen[0])

    def _ask_for_the_first_time(self, observations: Any, rows: list[Any] | None = None) -> Any:
        """A function takes one observation, unless it works only on a batch."""
        rows = rows or unstack(observations)
        try:
            first = _plain(self.policy(rows[0]))
        except Exception:
            if not self._takes_batches(observations):
                raise
        else:
            is_one = np.size(first) == 1 or self._action_shape != ()
            if is_one or not self._takes_batches(observations):
                self._is_batched = False
                return [first, *(_plain(self.policy(row)) for row in rows[1:])]
        self._is_batched = True
        return _plain(self.policy(observations))

    def _takes_batches(self, observations: Any) -> bool:
        for size in (_PROBE_SIZE, _PROBE_SIZE + 1):
            probe = take(observations, np.arange(size) % size_of(observations))
            try:
                shape = np.shape(_plain(self.policy(probe)))
            except Exception:
                return False
            if shape not in ((size, *(self._action_shape or ())), (size, 1)):
                return False
        return True


def _plain(value: Any) -> Any:
    if isinstance(value, tuple) and len(value) == 2 and value[1] is None:  # as `predict` answers
        value = value[0]
    return value.detach().cpu().numpy() if hasattr(value, "detach") else value
