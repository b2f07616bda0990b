"""What every agent shares: learn, predict, values, save and load."""

import abc
import os
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from agents.callbacks import CurvePoint
from agents.files import saved_agent as archive
from agents.targets import obs_type_of, problem_of
from agents.training import run_training
from madp_gym.arguments import whole
from madp_gym.engine.kernel.successors import feasible_pairs
from madp_gym.engine.kernel.sweep import Sweep, policy_dtype, terminal_table
from madp_gym.engine.native.random import new_seed
from madp_gym.engine.native.structs import Floats, Ints
from madp_gym.engine.rules.query import TIE
from madp_gym.memory import require_memory


class Agent(abc.ABC):
    """A policy for one problem, with the estimates of value behind it.

    Attributes:
        problem: The problem that it is for.
        seed: The seed in use, drawn at random if None was given.
        training_seconds: The time spent in `learn`, less the time in callbacks and in compiling.
        learning_curve: The points that `Evaluate` callbacks have recorded.
    """

    # Files name their agent by class name, so a subclass that a user defines loads too.
    _classes: ClassVar[dict[str, type["Agent"]]] = {}

    def __init_subclass__(cls) -> None:
        Agent._classes.setdefault(cls.__name__, cls)

    def __init__(self, env: Any, seed: int | None, **settings: Any) -> None:
        self.problem, self.obs_type, self.seed = problem_of(env), obs_type_of(env), new_seed(seed)
        self.training_seconds = 0.0
        self.learning_curve: list[CurvePoint] = []
        self._settings = settings
        self._periods = self.problem.horizon or 1

    def __repr__(self) -> str:
        return f"<{type(self).__name__} for {self.problem.name}, {self.iterations:,} iterations>"

    @property
    @abc.abstractmethod
    def num_timesteps(self) -> int:
        """The observations of a value so far."""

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
        callback: Any = None,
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
        run_training(self, budget, callback, progress_bar)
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
        periods, states, is_batch = self.problem._observations.read(observation, self.obs_type)
        periods = np.minimum(periods, self._periods - 1)  # vector environments pass final ones too
        masks = None if action_masks is None else self._checked_masks(action_masks, len(states))
        actions = np.empty(len(states), np.int64)
        for t in set(periods.tolist()):
            rows = np.flatnonzero(periods == t)
            actions[rows] = self._greedy(t, states[rows])
            if masks is not None and len(barred := rows[~masks[rows, actions[rows]]]):
                actions[barred] = self._best_allowed(t, states[barred], masks[barred])
        return (actions if is_batch else actions[0]), None

    def value(self, t: int, state: Any) -> float:
        """The agent's estimate of a state's value, which is not its policy's true value."""
        t = self.problem._period(t, terminal=True)
        states = self.problem.grid.check_state(state)[None]
        if t == self.problem.horizon:
            return self.problem.terminal_reward(state)
        return float(self._values(t, states)[0])

    def q_values(self, t: int, state: Any) -> NDArray[np.float64]:
        """The estimated value of each action; -inf for an infeasible one."""
        t, levels = self.problem._period(t), self.problem.grid.check_state(state)
        return self._q_matrix(t, levels[None])[0]

    def value_table(self, t: int = 0) -> NDArray[np.float64]:
        """The estimates for all states of a period, in a new array of the grid's shape."""
        t, grid = self.problem._period(t, terminal=True), self.problem.grid
        advice = "Ask for single states with value(t, state) instead."
        require_memory(16 * grid.size, f"a table of {grid.size:,} values", advice)
        if t == self.problem.horizon:
            table = terminal_table(self.problem)
        else:
            table = np.array(self._table(t))
        return table.reshape(grid.shape)

    def policy_table(self, t: int = 0) -> NDArray[np.int64]:
        """The greedy action in all states of a period, in an array of the grid's shape."""
        t, grid = self.problem._period(t), self.problem.grid
        require_memory(self._policy_bytes() + 9 * grid.size, f"a table of {grid.size:,} actions")
        return self._policy(t, Sweep(self.problem)).astype(np.int64).reshape(grid.shape)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file. If that fails, any earlier file at `path` stays whole."""
        archive.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], env: Any = None) -> Self:
        """Read a saved agent. `env` is needed unless it was trained on a registered id."""
        return archive.load(cls, path, env)

    def __reduce__(self) -> Any:
        return archive.rebuild, (type(self), self.problem, *archive.snapshot(self))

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
        rows, actions = feasible_pairs(self.problem, t, states)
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

    def _policy(self, t: int, sweep: Sweep) -> Any:
        return self.problem.grid.tabulate(
            lambda states: self._greedy(t, states), policy_dtype(self.problem)
        )

    def _policy_bytes(self) -> int:
        """The memory that `_policy` takes besides its result."""
        return 0

    @abc.abstractmethod
    def _state(self) -> dict[str, Any]:
        """All that was learned, as arrays."""

    @abc.abstractmethod
    def _restore(self, saved: archive.Saved) -> None: ...


def load(path: str | os.PathLike[str], env: Any = None) -> Agent:
    """Read a saved agent of any class. `env` is needed unless it was trained on a registered id."""
    return archive.load(Agent, path, env)
