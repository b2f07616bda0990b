"""The commands that look at problems and saved agents."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

from agents.base import Agent, load
from agents.catalog import find_problem, own_agent
from agents.files.atomic import replacing
from agents.files.export import export_csv
from agents.files.plots import plot_slices
from madp_gym import IDS, check_problem, make_problem

Output = tuple[Any, str]


def saved_agent(arguments: Namespace) -> Agent:
    if arguments.set and not arguments.problem:
        raise ValueError("--set goes with --problem; a saved agent knows its own keywords")
    problem = find_problem(arguments.problem, **dict(arguments.set)) if arguments.problem else None
    if arguments.agent:
        return own_agent(arguments.agent).load(arguments.file, problem)
    return load(arguments.file, problem)


def _destination(arguments: Namespace, ending: str) -> Path:
    path = Path(arguments.out or Path(arguments.file).with_suffix(ending))
    if path.resolve() == Path(arguments.file).resolve():
        raise ValueError(f"that would overwrite the saved agent {path}; choose another --out")
    return path


def list_instances(arguments: Namespace) -> Output:
    """List the registered environments."""
    rows = [
        {"id": p.name, "states": p.grid.size, "actions": p.n_actions, "horizon": p.horizon}
        for p in map(make_problem, IDS)
    ]
    lines = [f"{'id':<22}{'states per period':>19}{'actions':>9}{'horizon':>9}"]
    lines += ["{id:<22}{states:>19,}{actions:>9}{horizon:>9}".format(**row) for row in rows]
    return rows, "\n".join(lines)


def check(arguments: Namespace) -> Output:
    """Check a problem's rules and its declared monotonicity."""
    problem = find_problem(arguments.target, **dict(arguments.set))
    report = check_problem(problem, samples=arguments.samples)
    return {"ok": report.ok, "monotone": report.monotone, **dataclasses.asdict(report)}, str(report)


def export(arguments: Namespace) -> Output:
    """Write a saved agent's policy and values as CSV, in natural units."""
    path = _destination(arguments, ".csv")
    export_csv(saved_agent(arguments), path, arguments.t)
    return {"out": str(path)}, f"Wrote {path}"


def plot(arguments: Namespace) -> Output:
    """Draw a slice of a saved agent's values and policy."""
    path = _destination(arguments, ".png")
    figure = plot_slices(saved_agent(arguments), arguments.t, arguments.axes, dict(arguments.at))
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:] or "png")
    return {"out": str(path)}, f"Wrote {path}"
