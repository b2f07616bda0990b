"""Agents and problems by the names that users type."""

import inspect
import sys
import traceback
import types
import uuid
from pathlib import Path
from typing import Any

from agents.base import Agent
from agents.exact.backward_dp import BackwardDP
from agents.exact.value_iteration import ValueIteration
from agents.learners.api import API
from agents.learners.fitted import FittedMonotoneADP
from agents.learners.kbrl import KBRL
from agents.learners.monotone_adp import AVI, MonotoneADP
from agents.learners.q_learning import QLearning
from agents.targets import problem_of
from madp_gym import Problem, ProblemError, make_problem
from madp_gym.arguments import one_of

AGENTS: dict[str, type[Agent]] = {
    "monotone": MonotoneADP,
    "fitted": FittedMonotoneADP,
    "avi": AVI,
    "qlearning": QLearning,
    "kbrl": KBRL,
    "api": API,
    "exact": BackwardDP,
}


def agent_name(given: str) -> str:
    """The short name of an agent, from that or from its class name in any spelling."""
    aliases = {cls.__name__.lower(): name for name, cls in AGENTS.items()}
    plain = given.lower().replace("-", "").replace("_", "")
    return one_of("agent", aliases.get(plain, plain if plain in AGENTS else given), AGENTS)


def agent_class(name: str, problem: Problem) -> Any:
    cls = AGENTS[agent_name(name)]
    return ValueIteration if cls is BackwardDP and problem.horizon is None else cls


def make_agent(name: str, problem: Problem, seed: int = 0, /, **settings: Any) -> Agent:
    cls = agent_class(name, problem)
    known = [key for key in inspect.signature(cls).parameters if key not in ("env", "seed")]
    for key in settings:
        one_of(f"parameter of {cls.__name__}", key, known)
    return cls(problem, seed, **settings)


def source_file(target: str) -> Path | None:
    """The file in a target of the form `file.py:name`."""
    path = target if target.lower().endswith(".py") else target.rpartition(":")[0]
    return Path(path) if path.lower().endswith(".py") else None


def find_problem(target: str, /, **keywords: Any) -> Problem:
    """The problem for a registered id, or for `file.py:name`, which runs that file.

    There, `name` is a problem, an environment, or a function that makes one from the keywords.
    """
    path = source_file(target)
    if path is None:
        return make_problem(target, **keywords)
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    name = "problem" if Path(target) == path else target.rpartition(":")[2]
    try:
        scope = _run_file(path)
        found = scope.get(name)
        if callable(found):
            found, keywords = found(**keywords), {}
    except MemoryError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if Path(frame.filename) == path.resolve()]
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        raise ProblemError(f"{place}: {type(error).__name__}: {error}") from error
    if found is None:
        others = [key for key, value in scope.items() if isinstance(value, Problem)]
        advice = f"try {path}:{others[0]}" if others else f"write {name} = Problem(...) in it"
        raise ValueError(f"{path} gives no problem named {name!r}; {advice}")
    if keywords:
        raise ValueError(f"{name} in {path} takes no keywords; make it a function that does")
    problem = problem_of(found)
    if problem.name in ("problem", "arrays"):
        problem.name = f"{path.name}:{name}"
    return problem


def _run_file(path: Path) -> dict[str, Any]:
    if b"\0" in path.read_bytes():
        raise ValueError("Python cannot read this encoding (UTF-16?); save the file as UTF-8")
    path, module = path.resolve(), types.ModuleType(f"_madp_{uuid.uuid4().hex}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(path.read_bytes(), str(path), "exec", dont_inherit=True), vars(module))
    finally:
        sys.path.remove(str(path.parent))
        del sys.modules[module.__name__]
    return vars(module)
