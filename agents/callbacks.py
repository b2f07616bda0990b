"""Things to do every so often during `learn`."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from agents.files.zip_format import check_writable
from agents.scoring.evaluation import evaluate_policy, exact_policy_value
from madp_gym.arguments import flag, number, whole

if TYPE_CHECKING:
    from agents.base import Agent

_CALLS_OF_A_FUNCTION = 100


class CurvePoint(NamedTuple):
    """The true value of an agent's policy after some training."""

    iterations: int
    seconds: float
    value: float
    stderr: float


class Callback:
    """Called with the agent every `every` iterations and when the budget ends.

    Subclass it and define `__call__`; returning False stops the training.
    """

    def __init__(self, every: int = 100) -> None:
        self.every = whole("every", every, 1)

    def start(self, agent: "Agent") -> None:
        """Called before any training in each `learn`."""

    def __call__(self, agent: "Agent") -> bool | None:
        raise NotImplementedError("a Callback subclass must define __call__(self, agent)")

    def finish(self, agent: "Agent") -> None:
        """Called when `learn` ends by its budget or by a callback."""


class Evaluate(Callback):
    """Add the policy's value to `agent.learning_curve`, by simulation or exactly."""

    def __init__(
        self, every: int = 100, *, n_paths: int = 1000, seed: int = 0, exact: bool = False
    ) -> None:
        super().__init__(every)
        self.n_paths, self.seed = whole("n_paths", n_paths, 1), whole("seed", seed)
        self.exact = flag("exact", exact)

    def __call__(self, agent: "Agent") -> bool | None:
        if self.exact:
            value, stderr = exact_policy_value(agent, agent.problem), 0.0
        else:
            result = evaluate_policy(agent, agent.problem, self.n_paths, self.seed)
            value, stderr = result.mean, result.stderr
        agent.learning_curve.append(
            CurvePoint(agent.iterations, agent.training_seconds, value, stderr)
        )
        return None


class StopEarly(Evaluate):
    """Evaluate, and stop at a `target` value or after `patience` evaluations with no new best."""

    def __init__(
        self,
        every: int = 100,
        *,
        target: float | None = None,
        patience: int | None = None,
        **evaluation: Any,
    ) -> None:
        super().__init__(every, **evaluation)
        if target is None and patience is None:
            raise ValueError("StopEarly needs target= or patience=")
        self.target = None if target is None else number("target", target)
        self.patience = None if patience is None else whole("patience", patience, 1)

    def start(self, agent: "Agent") -> None:
        self._values: list[float] = []

    def __call__(self, agent: "Agent") -> bool:
        super().__call__(agent)
        self._values.append(agent.learning_curve[-1].value)
        since_best = len(self._values) - 1 - self._values.index(max(self._values))
        has_arrived = self.target is not None and self._values[-1] >= self.target
        return not has_arrived and (self.patience is None or since_best < self.patience)


class Checkpoint(Callback):
    """Save the agent to one file, again and again."""

    def __init__(self, path: str | os.PathLike[str], every: int = 100) -> None:
        super().__init__(every)
        self.path, self._saved_at = path, -1

    def start(self, agent: "Agent") -> None:
        check_writable(self.path)
        self._saved_at = -1

    def __call__(self, agent: "Agent") -> None:
        agent.save(self.path)
        self._saved_at = agent.num_timesteps

    def finish(self, agent: "Agent") -> None:
        if self._saved_at != agent.num_timesteps:
            self(agent)


class _Function(Callback):
    def __init__(self, function: Callable[["Agent"], Any], every: int) -> None:
        super().__init__(every)
        self._function = function

    def __call__(self, agent: "Agent") -> Any:
        return self._function(agent)


def as_callbacks(given: Any, iterations: int) -> list[Callback]:
    items = [] if given is None else given if isinstance(given, list | tuple) else [given]
    for item in items:
        if not callable(item) or isinstance(item, type):
            raise TypeError(
                f"a callback is an agents.Callback instance or a function of the agent, got "
                f"{item!r}. Stable-Baselines3's callbacks work with its own models only"
            )
    every = max(iterations // _CALLS_OF_A_FUNCTION, 1)
    return [item if isinstance(item, Callback) else _Function(item, every) for item in items]
