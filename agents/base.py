"""What every agent shares: learn, predict, values, save and load."""

import abc
import contextlib
import os
import sys
import time
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from agents.files import saved_agent
from agents.files.saved_arrays import Saved
from agents.targets import Target, obs_type_of, problem_of
from agents.training import Callback, Callbacks, CurvePoint, as_callbacks
from madp_gym import Problem
from madp_gym.arguments import brief, number, one_of, whole
from madp_gym.arraytypes import Floats, Ints
from madp_gym.engine.activity import compile_clock
from madp_gym.engine.dynamics import first_best
from madp_gym.engine.keys import new_seed
from madp_gym.engine.matrices import feasible_pairs
from madp_gym.engine.rules.ruleset import TIE
from madp_gym.engine.sweeper import Sweeper
from madp_gym.envs.observations import OBS_TYPES, observations_of
from madp_gym.memory import require_memory

# What each criterion is called in a message, and the agents to try for it.
_CRITERIA = {
    "finite": ("a finite horizon", "BackwardDP, AutoADP or MonotoneADP"),
    "discounted": ("horizon=None and a discount", "PolicyIteration, AutoADP or MonotoneADP"),
    "total": ("horizon=None and no discount", "PolicyIteration, ValueIteration or AutoADP"),
    "average": ("average=True", "PolicyIteration, ValueIteration or AutoADP"),
}


class _Classes(dict[str, type["Agent"]]):
    """Agents by class name, as files record it. Ours are imported when they are asked for."""

    def get(self, name: str, default: Any = None) -> Any:
        ours = getattr(sys.modules["agents"], name, None)
        is_agent = isinstance(ours, type) and issubclass(ours, Agent)
        return ours if is_agent else super().get(name, default)


class Agent(abc.ABC):
    """A policy for one problem, with the estimates of value behind it.

    Attributes:
        problem: The problem that it is for.
        settings: The constructor's other arguments, as they are saved.
        seed: The seed in use, drawn at random if None was given.
        training_seconds: The time spent in `learn`, less the time in callbacks and in compiling.
        learning_curve: The points that `Evaluate` callbacks have recorded.
    """

    _classes: ClassVar[_Classes] = _Classes()
    # Whether it acts by exact backups of its own state values, as a bound needs.
    backs_up_exactly = False
    # The values of `problem.criterion` that it takes.
    criteria: ClassVar[tuple[str, ...]] = tuple(_CRITERIA)

    def __init_subclass__(cls) -> None:
        Agent._classes[cls.__name__] = cls

    def __init__(self, env: Target, seed: int | None, **settings: Any) -> None:
        self.problem, self.obs_type, self.seed = problem_of(env), obs_type_of(env), new_seed(seed)
        if self.problem.criterion not in self.criteria:
            wanted = ", or ".join(_CRITERIA[criterion][0] for criterion in self.criteria)
            found, others = _CRITERIA[self.problem.criterion]
            raise ValueError(
                f"{type(self).__name__} needs {wanted}, and {self.problem.name} has {found}; use "
                f"{others}. agents.solve picks the exact solver"
            )
        self.training_seconds = 0.0
        self.learning_curve: list[CurvePoint] = []
        self.settings = settings
        self._periods, self._observations = self.problem.periods, observations_of(self.problem)

    def __repr__(self) -> str:
        options = ", ".join(
            f"{k}={brief(v)}" for k, v in {"seed": self.seed, **self.settings}.items()
        )
        effort = f"{self.iterations:,} iterations"
        return f"<{type(self).__name__}({options}) for {self.problem.name}, {effort}>"

    @property
    @abc.abstractmethod
    def num_timesteps(self) -> int:
        """The observations of a value so far."""

    @property
    def is_exact(self) -> bool:
        """Whether its values are the optimal ones, and no estimates."""
        return False

    @property
    def timesteps_used(self) -> int:
        """The timesteps really spent, where an agent saves up its budget for whole rounds."""
        return self.num_timesteps

    @property
    def iterations(self) -> int:
        return self.num_timesteps // self._periods

    @property
    @abc.abstractmethod
    def default_iterations(self) -> int:
        """The budget of `learn()` when it is given none."""

    def learn(
        self,
        total_timesteps: int | None = None,
        callback: Callbacks = None,
        progress_bar: bool = False,
        *,
        iterations: int | None = None,
    ) -> Self:
        """Train for a further budget. An iteration is one timestep for each period.

        `callback` is a `Callback`, a function of the agent, or a list of those.
        """
        if total_timesteps is not None and iterations is not None:
            raise ValueError("give total_timesteps or iterations, not both")
        if total_timesteps is None:
            count = self.default_iterations if iterations is None else iterations
            total_timesteps = whole("iterations", count) * self._periods
        budget = self._budget(whole("total_timesteps", total_timesteps))
        self._train(budget, as_callbacks(callback, budget // self._periods), progress_bar)
        return self

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, None]:
        """The greedy action for one observation or a batch, and None.

        It is always feasible, and within `action_masks` if those are given. `state`,
        `episode_start` and `deterministic` are accepted for Stable-Baselines3, and ignored.
        """
        reader = self._observations.reader_for(observation)
        periods, states, is_batch = reader.read(observation, self.obs_type)
        periods = np.minimum(periods, self._periods - 1)  # vector environments pass final ones too
        masks = None if action_masks is None else self._checked_masks(action_masks, len(states))
        actions = np.empty(len(states), np.int64)
        for t in set(periods.tolist()):
            rows = np.flatnonzero(periods == t)
            actions[rows] = self._greedy(t, states[rows])
            if masks is not None and len(barred := rows[~masks[rows, actions[rows]]]):
                actions[barred] = self._best_allowed(t, states[barred], masks[barred])
        return reader.actions(actions if is_batch else actions[0]), None

    def value(self, t: int, state: Any) -> float:
        """The agent's estimate of a state's value, which is not its policy's true value."""
        t = self.problem.dynamics.check_period(t, terminal=True)
        states = self.problem.grid.check_state(state)[None]
        return float(self.values_at(t, states)[0])

    def q_values(self, t: int, state: Any) -> NDArray[np.float64]:
        """The estimated value of each action; -inf for an infeasible one."""
        t, levels = self.problem.dynamics.check_period(t), self.problem.grid.check_state(state)
        return self._q_matrix(t, levels[None])[0]

    def choose(self, state: Any, t: int = 0) -> Any:
        """The action for a state, both in natural units: its name or its value.

        The state is a tuple of values or a dict by axis. Between the levels of an interpolated
        axis, the action is the best for the interpolated action values.
        """
        shares = self.problem.grid.split(state)
        states = np.array(list(shares))
        actions = self.actions_at(t, states)
        action = actions[np.argmax(list(shares.values()))]
        if (actions != action).any():
            q = (self.q_values_at(t, states).T * list(shares.values())).sum(axis=1)
            if np.isneginf(q.max()):
                raise ValueError("no action is feasible at all the levels around this state")
            action = first_best(np.zeros(len(q), np.int64), q)[0]
        return self.problem.action_label(action)

    def value_of(self, state: Any = None, t: int = 0) -> float:
        """`value` for a state in natural units or, by default, its mean over the starts."""
        states, chances = self.problem.dynamics.starts
        if state is not None:
            shares = self.problem.grid.split(state)
            states, chances = np.array(list(shares)), np.array(list(shares.values()))
        return float(np.sum(chances * self.values_at(t, states)))

    def value_table(self, t: int = 0) -> NDArray[np.float64]:
        """The estimates for all states of a period, in a new array of the grid's shape."""
        t, grid = self.problem.dynamics.check_period(t, terminal=True), self.problem.grid
        advice = "Ask for single states with value(t, state) instead."
        require_memory(16 * grid.size, f"a table of {grid.size:,} values", advice)
        if t == self.problem.horizon:
            table = self.problem.dynamics.terminal_table()
        else:
            table = np.array(self._table(t))
        return table.reshape(grid.shape)

    def policy_table(self, t: int = 0) -> NDArray[np.int64]:
        """The greedy action in all states of a period, in an array of the grid's shape."""
        grid = self.problem.grid
        require_memory(self.policy_bytes + 9 * grid.size, f"a table of {grid.size:,} actions")
        return self.flat_policy(t).astype(np.int64).reshape(grid.shape)

    def actions_at(self, t: int, states: Any) -> Ints:
        """The greedy action in each of some states, one a row."""
        return self._greedy(*self._places(t, states))

    def values_at(self, t: int, states: Any) -> Floats:
        """`value` for some states, one a row."""
        if t == self.problem.horizon:
            return self.problem.dynamics.terminal_rewards(states)
        return self._values(*self._places(t, states))

    def q_values_at(self, t: int, states: Any) -> Floats:
        """`q_values` for some states, one a row."""
        return self._q_matrix(*self._places(t, states))

    def action_values_at(self, t: int, states: Any, actions: Any) -> Floats:
        """The estimated value of one feasible action in each state."""
        return self._action_values(*self.problem.dynamics.check_decisions(t, states, actions))

    def flat_policy(self, t: int, sweeper: Sweeper | None = None) -> Any:
        """`policy_table` as a `Sweeper` takes it. It may be the agent's own array: don't write."""
        dynamics = self.problem.dynamics
        return self._policy(dynamics.check_period(t), sweeper or dynamics.sweeper())

    @property
    def policy_bytes(self) -> int:
        """The memory that `flat_policy` takes besides its result."""
        return 0

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file. If that fails, any earlier file at `path` stays whole."""
        saved_agent.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], env: Target | None = None) -> Self:
        """Read a saved agent. `env` is needed unless it was trained on a registered id."""
        return saved_agent.load(cls, Agent._classes, path, env)

    def snapshot(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """All that a file holds of the agent: a header for JSON, and arrays."""
        header = {
            "agent": type(self).__name__,
            "seed": self.seed,
            "settings": self.settings,
            "obs_type": self.obs_type,
            "training_seconds": self.training_seconds,
            "learning_curve": [list(point) for point in self.learning_curve],
        }
        return header, self._state()

    @classmethod
    def from_snapshot(cls, problem: Problem, header: dict[str, Any], arrays: Any) -> Self:
        agent = cls(problem, seed=header["seed"], **header["settings"])
        agent.obs_type = one_of("obs_type", header["obs_type"], OBS_TYPES)
        agent.training_seconds = number("training_seconds", header["training_seconds"])
        agent.learning_curve = [CurvePoint(*point) for point in header["learning_curve"]]
        agent._restore(Saved(arrays))
        return agent

    def __reduce__(self) -> Any:
        return saved_agent.rebuild, (type(self), self.problem, *self.snapshot())

    def _train(self, budget: int, callbacks: list[Callback], progress_bar: bool) -> None:
        periods, start = self._periods, self.num_timesteps
        stop, total, name = start + budget, -(-budget // periods), type(self).__name__
        for each in callbacks:
            each.start(self)
        bar = None
        if progress_bar:
            bar = tqdm(total=total, desc=name, unit_scale=True, leave=False)
        with bar if bar is not None else contextlib.nullcontext():
            while (before := self.num_timesteps) < stop and not self._is_finished:
                # Counted from the agent's birth, so that a resumed run keeps the same stops.
                due = [(before // (c.every * periods) + 1) * c.every * periods for c in callbacks]
                self._timed_advance(min([stop, *due]) - before)
                now = self.num_timesteps
                if bar is not None:
                    bar.update(min((now - start) // periods, total) - bar.n)
                is_over = now >= stop or self._is_finished
                called = [c for c, t in zip(callbacks, due, strict=True) if is_over or now >= t]
                verdicts = [each(self) for each in called if self._has_policy]
                if any(verdict is not None and not verdict for verdict in verdicts):
                    break
        for each in callbacks:
            each.finish(self)

    def _timed_advance(self, limit: int) -> None:
        """Compiling is left out of the time, so that a first run and a later one compare."""
        began = time.perf_counter() - compile_clock.seconds
        try:
            self._advance(limit)
        finally:
            self.training_seconds += max(time.perf_counter() - compile_clock.seconds - began, 0)

    def _places(self, t: int, states: Any) -> tuple[int, Ints]:
        return self.problem.dynamics.check_period(t), self.problem.grid.check_states(states)

    def _checked_masks(self, given: Any, count: int) -> NDArray[np.bool_]:
        masks, width = np.asarray(given), self.problem.n_actions
        if masks.shape not in ((width,), (count, width)) or not np.isin(masks, (0, 1)).all():
            wanted = f"({width},) or ({count}, {width})"
            raise ValueError(f"action_masks must be booleans of shape {wanted}, got {masks.shape}")
        return np.broadcast_to(masks.astype(bool), (count, width))

    def _best_allowed(self, t: int, states: Ints, masks: NDArray[np.bool_]) -> Ints:
        q = np.where(masks, self._q_matrix(t, states), -np.inf)
        best = q.max(axis=1, keepdims=True)
        if np.isneginf(best).any():
            raise ValueError("action_masks allows no feasible action; True means allowed")
        return np.argmax(q >= best - TIE * np.abs(best), axis=1)

    def _q_matrix(self, t: int, states: Ints) -> Floats:
        rows, actions = feasible_pairs(self.problem.dynamics, t, states)
        q = np.full((len(states), self.problem.n_actions), -np.inf)
        q[rows, actions] = self._action_values(t, states[rows], actions)
        return q

    # What a subclass provides. States are valid, one a row; tables are flat.

    @property
    def _is_finished(self) -> bool:
        return False

    @property
    def _has_policy(self) -> bool:
        """Whether it can act in every period, which callbacks rely on."""
        return True

    def _budget(self, asked: int) -> int:
        return asked

    @abc.abstractmethod
    def _advance(self, limit: int) -> None:
        """Learn for a short while: at least one timestep, and at most `limit`."""

    @abc.abstractmethod
    def _greedy(self, t: int, states: Ints) -> Ints: ...

    @abc.abstractmethod
    def _values(self, t: int, states: Ints) -> Floats: ...

    @abc.abstractmethod
    def _action_values(self, t: int, states: Ints, actions: Ints) -> Floats: ...

    def _table(self, t: int) -> Floats:
        return self.problem.grid.tabulate(lambda states: self._values(t, states), np.float64)

    def _policy(self, t: int, sweep: Sweeper) -> Any:
        return self._asked_policy(t)

    def _asked_policy(self, t: int) -> Any:
        return self.problem.grid.tabulate(
            lambda states: self._greedy(t, states), self.problem.dynamics.policy_dtype
        )

    @abc.abstractmethod
    def _state(self) -> dict[str, Any]:
        """All that was learned, as arrays."""

    @abc.abstractmethod
    def _restore(self, saved: Saved) -> None: ...


def load(path: str | os.PathLike[str], env: Target | None = None) -> Agent:
    """Read a saved agent of any class. `env` is needed unless it was trained on a registered id."""
    return Agent.load(path, env)
