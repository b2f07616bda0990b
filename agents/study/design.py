"""What a study is made of."""

import dataclasses
import hashlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from agents.catalog import agent_name, find_problem, source_file
from agents.study.paper import PRINTED
from agents.study.simple_rules import RULES
from madp_gym import Problem
from madp_gym.arguments import whole

LEARNERS = ("monotone", "fitted", "kbrl", "api", "avi", "qlearning")


class Run(NamedTuple):
    target: str
    agent: str
    seed: int
    iterations: int | None

    @property
    def name(self) -> str:
        """Unique within a study, and safe as a file name."""
        return f"{_file_name(self.target)}.{_file_name(self.agent)}.{self.seed}"


def _file_name(text: str) -> str:
    stem = re.sub(r"[^\w-]+", "_", text)[-60:]
    return stem if stem == text else f"{stem}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def _file_hash(target: str) -> str | None:
    file = source_file(target)
    return hashlib.sha256(file.read_bytes()).hexdigest() if file else None


@dataclasses.dataclass
class Study:
    """Every agent on every problem with seeds 0..seeds-1, plus exact solves and simple rules.

    Attributes:
        targets: Registered ids, or `file.py:name`.
        agents: Names as the command line takes them.
        seeds: The number of runs of each agent.
        iterations: One budget for all; by default each agent's own.
    """

    targets: Sequence[str]
    agents: Sequence[str] = LEARNERS
    seeds: int = 5
    iterations: int | None = None

    def __post_init__(self) -> None:
        if any(isinstance(names, str) or not names for names in (self.targets, self.agents)):
            raise ValueError("a study needs a list of problems and a list of agents")
        self.targets = list(dict.fromkeys(t.removeprefix("madp_gym:") for t in self.targets))
        self.agents = list(dict.fromkeys(map(agent_name, self.agents)))
        self.seeds = whole("seeds", self.seeds, 1, 10**5)
        if self.iterations is not None:
            self.iterations = whole("iterations", self.iterations, 1)
        self.problems: dict[str, Problem] = {t: find_problem(t) for t in self.targets}

    def identity(self) -> dict[str, Any]:
        """Equal for two studies exactly when their runs may share a folder."""
        own = {name: _file_hash(name) for name in self.agents if source_file(name)}
        return {
            "targets": {target: _file_hash(target) for target in self.targets},
            "agent files": own or None,
            "agents": sorted(self.agents),
            "seeds": self.seeds,
            "iterations": self.iterations,
        }

    def runs(self) -> list[Run]:
        runs = []
        for target, problem in self.problems.items():
            rules = [name for name, (_, prefix, _) in RULES.items() if target.startswith(prefix)]
            runs += [Run(target, name, 0, None) for name in ("exact", *rules) if problem.has_kernel]
            learners = [name for name in self.agents if name != "exact"]
            runs += [
                Run(target, a, s, self.iterations) for s in range(self.seeds) for a in learners
            ]
        return runs


def paper_study(seeds: int | None = None, *, quick: bool = False) -> Study:
    if quick:
        targets = ["OptimalStopping-R3", "EnergyStorage-S1", "GlycemicControl-G2"]
        return Study(targets, LEARNERS, 1 if seeds is None else seeds, 100)
    return Study(list(PRINTED), LEARNERS, 5 if seeds is None else seeds)
