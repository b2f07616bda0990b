"""Agents and problems by the names that users type."""

import contextlib
import inspect
import os
import re
import sys
import traceback
import types
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import agents
from agents.base import Agent
from agents.exact.choice import solver_class
from agents.targets import problem_of
from madp_gym import IDS, Problem, ProblemError, TooLargeError, from_table, make_problem
from madp_gym.arguments import one_of

# Class names, not classes: a command imports only the agent that it uses.
AGENTS = {
    "auto": "AutoADP",
    "monotone": "MonotoneADP",
    "fitted": "FittedMonotoneADP",
    "avi": "AVI",
    "qlearning": "QLearning",
    "kbrl": "KBRL",
    "api": "API",
    "exact": "BackwardDP",
}
_TABLE_ENDINGS = ".csv", ".tsv", ".tab", ".txt"
_MOST_OUTCOMES = 10**6


def agent_name(given: str) -> str:
    """The short name of an agent, from that or from its class name; or `file.py:Class` as given."""
    if source_file(given):
        own_agent(given)
        return given
    aliases = {title.lower(): name for name, title in AGENTS.items()}
    plain = given.lower().replace("-", "").replace("_", "")
    return one_of("agent", aliases.get(plain, plain if plain in AGENTS else given), AGENTS)


def agent_title(name: str) -> str:
    return AGENTS.get(name) or name.rpartition(":")[2]


def learner_class(name: str) -> type[Agent]:
    return own_agent(name) if source_file(name) else getattr(agents, AGENTS[agent_name(name)])


def agent_class(name: str, problem: Problem) -> type[Agent]:
    is_exact = not source_file(name) and agent_name(name) == "exact"
    return solver_class(problem) if is_exact else learner_class(name)


def own_agent(target: str) -> type[Agent]:
    """The class that `file.py:Class` names, which runs that file."""
    path, name = source_file(target), target.rpartition(":")[2]
    if path is None:
        raise ValueError(f"an agent of your own is written file.py:Class, got {target!r}")
    with _running(path) as scope:
        classes = {
            key: value
            for key, value in scope.items()
            if isinstance(value, type) and issubclass(value, Agent)
            if value.__module__.partition(".")[0] != "agents"
        }
    if name not in classes:
        advice = f"try {path}:{next(iter(classes))}" if classes else "subclass agents.CustomAgent"
        raise ValueError(f"{target} names no agent class; {advice}")
    return classes[name]


def parameters_of(cls: type[Agent], wanted: Iterable[str] = ()) -> list[str]:
    """The names of a class's settings. One with `**keywords` also takes all that are wanted."""
    parameters = inspect.signature(cls).parameters
    named = [key for key, each in parameters.items() if each.kind is not each.VAR_KEYWORD]
    others = wanted if len(named) < len(parameters) else ()
    return [key for key in (*named, *others) if key not in ("env", "seed")]


def make_agent(name: str, problem: Problem, seed: int = 0, /, **settings: Any) -> Agent:
    cls = agent_class(name, problem)
    for key in settings:
        one_of(f"parameter of {cls.__name__}", key, parameters_of(cls, settings))
    return cls(problem, seed=seed, **settings)


class UnsuitedError(ValueError):
    """An agent that nobody asked for by name cannot take a problem."""


def default_agent(name: str, problem: Problem, seed: int = 0, /, **settings: Any) -> Agent:
    """`make_agent` for an agent that we chose. An error in `settings` is still the user's."""
    n_outcomes = problem.dynamics.noise.most_outcomes
    if name != "auto" and n_outcomes > _MOST_OUTCOMES and not settings:
        raise UnsuitedError(f"each of its exact backups would average {n_outcomes:.2g} outcomes")
    try:
        return make_agent(name, problem, seed, **settings)
    except (ValueError, TooLargeError) as error:
        if not settings:
            raise UnsuitedError(str(error)) from None
        default_agent(name, problem, seed)
        raise


def source_file(target: str) -> Path | None:
    """The file in a target of the form `file.py:name`."""
    path = target if target.lower().endswith(".py") else target.rpartition(":")[0]
    return Path(path) if path.lower().endswith(".py") else None


def table_file(target: str) -> Path | None:
    return Path(target) if target.lower().endswith(_TABLE_ENDINGS) else None


def problem_file(target: str) -> Path | None:
    return table_file(target) or source_file(target)


def takes_keyword(target: str, name: str, value: Any, /, **others: Any) -> bool:
    try:
        find_problem(target, **{**others, name: value})
    except (TypeError, ValueError) as error:
        return f"unexpected keyword argument {name!r}" not in str(error)
    return True


def find_problem(target: str, /, **keywords: Any) -> Problem:
    """The problem for a registered id, a CSV file, or `file.py:name`, which runs that file.

    There, `name` is a problem, an environment, or a function that makes one from the keywords.
    """
    path = source_file(target)
    if table := table_file(target):
        return _table_problem(table, keywords)
    if path is None and target not in IDS and os.path.isfile(target):
        raise ValueError(f"{target} is no problem; give an id, a .csv table or file.py:name")
    if path is None:
        return make_problem(target, **keywords)
    name = "problem" if Path(target) == path else target.rpartition(":")[2]
    with _running(path) as scope:
        found = scope.get(name)
        if callable(found):
            found, keywords = found(**keywords), {}
    if found is None:
        others = [key for key, value in scope.items() if isinstance(value, Problem)]
        advice = f"try {path}:{others[0]}" if others else f"write {name} = Problem(...) in it"
        raise ValueError(f"{path} gives no problem named {name!r}; {advice}")
    if keywords:
        raise ValueError(
            f"unexpected keyword argument {next(iter(keywords))!r}: {name} in {path} takes no "
            "keywords; make it a function that does"
        )
    problem = problem_of(found)
    if problem.name in ("problem", "arrays", "table"):
        problem.name = f"{path.name}:{name}"
    return problem


def _table_problem(path: Path, keywords: dict[str, Any]) -> Problem:
    known = list(inspect.signature(from_table).parameters)[1:]
    for key in keywords.keys() - known:
        raise TypeError(f"unexpected keyword argument {key!r}: a table takes {', '.join(known)}")
    endless = ValueError(
        f"{path} never ends, so it has no total. Add --set discount=0.95, --set horizon=20 or "
        "--set average=true, or a terminated column"
    )
    try:
        problem = from_table(path, horizon=keywords.pop("horizon", None), **keywords)
    except ProblemError as error:
        hint = ". On the command line, such a keyword follows --set"
        raise ProblemError(
            f"{error}{hint * bool(re.search('(columns|decimal)=', str(error)))}"
        ) from None
    except ValueError as error:
        raise endless if "total is unbounded" in str(error) else error from None
    if problem.criterion == "total" and not problem.dynamics.can_end:
        raise endless
    return problem


@contextlib.contextmanager
def _running(path: Path) -> Iterator[dict[str, Any]]:
    """The names that a user's file defines. An error in its code is told with its line."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        yield _run_file(path)
    except MemoryError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if Path(frame.filename) == path.resolve()]
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        raise ProblemError(f"{place}: {type(error).__name__}: {error}") from error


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
