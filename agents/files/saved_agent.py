"""Saving an agent, and checking all that a file holds before an agent uses it."""

import os
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from agents.callbacks import CurvePoint
from agents.files import identity
from agents.files import zip_format as container
from agents.files.zip_format import LoadError
from agents.targets import problem_of
from madp_gym import Problem, from_env, make_problem
from madp_gym.arguments import number, one_of
from madp_gym.envs.observations import OBS_TYPES

if TYPE_CHECKING:
    from agents.base import Agent


class Saved:
    """The arrays of a saved agent. They go on to compiled code, so each read states its limits."""

    def __init__(self, arrays: Any) -> None:
        self._arrays = arrays

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def _read(self, name: str, shape: tuple[int | None, ...], kinds: str) -> Any:
        array = np.asarray(self._arrays[name])
        fits = array.ndim == len(shape) and array.dtype.kind in kinds
        if not fits or any(n not in (None, m) for n, m in zip(shape, array.shape, strict=True)):
            raise ValueError(f"{name} is {array.dtype} {array.shape}, where {shape} was expected")
        return array

    def floats(self, name: str, *shape: int | None) -> Any:
        array = self._read(name, shape, "f")
        if array.size and not np.isfinite([array.min(), array.max()]).all():
            raise ValueError(f"{name} holds NaN or infinity")
        return np.asarray(array, np.float64, order="C")

    def indices(self, name: str, stop: Any, *shape: int | None, dtype: Any = np.int64) -> Any:
        """Whole numbers from 0 to below `stop`, which may give one limit for each column."""
        array = self._read(name, shape, "iu")
        largest = array.reshape(-1, np.size(stop)).max(axis=0, initial=0)
        if array.size and (array.min() < 0 or (largest >= stop).any()):
            raise ValueError(f"{name} holds a number outside 0..{stop}")
        return np.asarray(array, dtype, order="C")

    def count(self, name: str, most: int = 2**62) -> int:
        return int(self.indices(name, most + 1))


def snapshot(agent: "Agent") -> tuple[dict[str, Any], dict[str, Any]]:
    header = {
        "agent": type(agent).__name__,
        "seed": agent.seed,
        "settings": agent._settings,
        "obs_type": agent.obs_type,
        "training_seconds": agent.training_seconds,
        "learning_curve": [list(point) for point in agent.learning_curve],
    }
    return header, agent._state()


def rebuild(cls: Any, problem: Problem, header: dict[str, Any], arrays: Any) -> Any:
    agent = cls(problem, seed=header["seed"], **header["settings"])
    agent.obs_type = one_of("obs_type", header["obs_type"], OBS_TYPES)
    agent.training_seconds = number("training_seconds", header["training_seconds"])
    agent.learning_curve = [CurvePoint(*point) for point in header["learning_curve"]]
    agent._restore(Saved(arrays))
    return agent


def save(agent: "Agent", path: str | os.PathLike[str]) -> None:
    header, arrays = snapshot(agent)
    container.write(path, {**header, "problem": identity.describe(agent.problem)}, arrays)


def load(base: Any, path: str | os.PathLike[str], env: Any) -> Any:
    problem = None if env is None else problem_of(env)
    with container.Reader(path) as reader:
        header = reader.header
        try:
            cls = base if base.__name__ == header["agent"] else base._classes.get(header["agent"])
            if cls is None or not issubclass(cls, base):
                advice = "agents.load opens any agent whose class has been imported"
                raise LoadError(
                    f"{path} holds a {header['agent']}, not a {base.__name__}; {advice}"
                )
            saved = header["problem"]
            if problem is not None and problem._dynamics.is_external and isinstance(env, gym.Env):
                outline = saved["outline"]
                if len(outline["shape"]) == problem.grid.ndim:
                    problem = from_env(
                        env, monotone=outline["directions"], discount=outline["discount"]
                    )
            return rebuild(cls, _matching_problem(path, saved, problem), header, reader)
        except LoadError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise LoadError(f"{path} is damaged: {type(error).__name__}: {error}") from error


def _matching_problem(path: Any, saved: dict[str, Any], problem: Problem | None) -> Problem:
    if problem is None:
        if saved["registered"] is None:
            raise LoadError(
                f"{path} is for {saved['name']!r}, which is not a registered id, and a file holds "
                "no code. Pass that problem as env= (on the command line, --problem)"
            )
        problem = make_problem(**saved["registered"])
    if cause := identity.difference(saved, problem):
        raise LoadError(f"{path} is for another problem ({saved['name']}): {cause}")
    return problem
