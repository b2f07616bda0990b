"""What the exact solvers for `horizon=None` share."""

import abc
import math
import warnings
from typing import Any, ClassVar, Self

import numpy as np
from tqdm import tqdm

from agents.exact.backward_dp import no_table_advice
from agents.exact.lookahead import Lookahead
from agents.files.saved_arrays import Saved
from agents.targets import Target
from agents.training import Callback
from madp_gym import ConvergenceWarning
from madp_gym.arraytypes import Floats, Ints
from madp_gym.engine.long_run.search import Progress, Search, Stage, beginning
from madp_gym.engine.long_run.solving import new_search, search_bytes
from madp_gym.engine.sweeper import Sweeper
from madp_gym.memory import require_memory

_NO_BOUND = float(np.finfo(float).max)


class EndlessSolver(Lookahead):
    """Runs a search, one round for each timestep of every state."""

    criteria = ("discounted", "total", "average")
    _only_sweeps: ClassVar[bool]
    _title: ClassVar[str]
    tolerance: float

    def __init__(self, env: Target, seed: int | None, **settings: Any) -> None:
        super().__init__(env, seed, **settings)
        problem = self.problem
        problem.require_kernel(type(self).__name__)
        size = search_bytes(problem.dynamics, only_sweeps=self._only_sweeps)
        require_memory(size, f"solving {problem.name} exactly", no_table_advice(problem))
        self._progress = beginning(problem.dynamics, only_sweeps=self._only_sweeps)
        # Released files hold no policy, and before the first round there is none.
        self._knows_policy = False
        self._search: Search | None = None
        self._bar: Any = None

    @property
    def error_bound(self) -> float:
        """How far any value, or the gain if there is one, can be from the optimum."""
        return self._progress.error_bound

    @property
    def converged(self) -> bool:
        """Whether the values are within the tolerance, or as near as rounding allows."""
        return self._progress.stage == Stage.CONVERGED

    @property
    def is_exact(self) -> bool:
        return self.converged

    @property
    def gain(self) -> float:
        """The optimal reward a period of an average problem, whose values are then the bias."""
        if not self.problem.average:
            raise AttributeError("only a problem with average=True has a gain; see value_of()")
        if not self._progress.rounds:
            raise RuntimeError("the gain is not known yet; call learn() first")
        return self._progress.gain

    @property
    def num_timesteps(self) -> int:
        return self._progress.rounds * self.problem.grid.size

    @property
    def default_iterations(self) -> int:
        return min(self._most_rounds * self.problem.grid.size, 2**62)

    @property
    def policy_bytes(self) -> int:
        return 0 if self._has_final_policy else super().policy_bytes

    def learn(self, *arguments: Any, **options: Any) -> Self:
        try:
            super().learn(*arguments, **options)
        finally:
            self._search = None
        if not self.converged:
            advice = "Call learn() again, or raise tolerance="
            if self._is_finished:
                advice = "Rounding allows no better, for rewards count too far ahead; discount more"
            message = (
                f"{self._title} has not converged: after {self._effort} the error may be "
                f"{self.error_bound:.3g}, above the tolerance {self.tolerance:g}. {advice}"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def _train(self, budget: int, callbacks: list[Callback], progress_bar: bool) -> None:
        """The budget is only a cap, so a bar counts rounds and shows no total."""
        if not progress_bar:
            return super()._train(budget, callbacks, False)
        self._bar = tqdm(desc=type(self).__name__, unit=" rounds", leave=False)
        try:
            return super()._train(budget, callbacks, False)
        finally:
            self._bar.close()
            self._bar = None

    @property
    @abc.abstractmethod
    def _most_rounds(self) -> int: ...

    @property
    @abc.abstractmethod
    def _effort(self) -> str: ...

    @property
    def _is_finished(self) -> bool:
        return self._progress.is_finished

    @property
    def _has_final_policy(self) -> bool:
        """If so, it is the one to use: a policy that is merely greedy may never end."""
        return self._knows_policy and self._progress.stage >= Stage.SOLVING

    def _advance(self, limit: int) -> None:
        problem = self.problem
        self._search = self._search or new_search(
            problem.dynamics, problem.criterion, self.tolerance, scales_down=not self._only_sweeps
        )
        self._progress = self._search.advance(self._progress)
        self._knows_policy = True
        if self._bar is not None:
            self._bar.set_postfix_str(f"error {self.error_bound:.1e}", refresh=False)
            self._bar.update()

    def _table(self, t: int) -> Floats:
        return self._progress.values

    def _following(self, t: int) -> Floats:
        return self._progress.values

    def _values(self, t: int, states: Ints) -> Floats:
        return self._progress.values[self.problem.grid.number(states)]

    def _action_values(self, t: int, states: Ints, actions: Ints) -> Floats:
        return super()._action_values(t, states, actions) - self._progress.gain

    def _greedy(self, t: int, states: Ints) -> Ints:
        if not self._has_final_policy:
            return super()._greedy(t, states)
        return self._progress.policy[self.problem.grid.number(states)].astype(np.int64)

    def _policy(self, t: int, sweep: Sweeper) -> Any:
        return self._progress.policy if self._has_final_policy else super()._policy(t, sweep)

    def _state(self) -> dict[str, Any]:
        found = self._progress
        state = {
            "values": found.values[None],
            "sweeps": found.rounds,
            "error_bound": min(found.error_bound, _NO_BOUND),
            "stage": int(found.stage),
            "gain": found.gain,
        }
        if self._knows_policy:
            state["actions"] = found.policy
        if not found.is_finished and found.table is not found.values:
            state["table"] = found.table
        return state

    def _restore(self, saved: Saved) -> None:
        size, policy = self.problem.grid.size, self._progress.policy
        values, rounds = np.array(saved.floats("values", 1, size)[0]), saved.count("sweeps")
        bound = float(saved.floats("error_bound"))
        stage = Stage.CONVERGED if bound <= self.tolerance else Stage.SWEEPING
        self._knows_policy = "actions" in saved
        if self._knows_policy:
            policy = saved.indices("actions", self.problem.n_actions, size, dtype=policy.dtype)
        self._progress = Progress(
            Stage(saved.count("stage", max(Stage))) if "stage" in saved else stage,
            rounds,
            np.array(saved.floats("table", size)) if "table" in saved else values,
            values,
            np.array(policy),
            bound if bound < _NO_BOUND else math.inf,
            float(saved.floats("gain")) if "gain" in saved else 0.0,
        )
