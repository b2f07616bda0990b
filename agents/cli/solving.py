"""The commands that solve, train and score."""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any

from agents.base import Agent, load
from agents.callbacks import Checkpoint
from agents.catalog import agent_class, find_problem, make_agent, source_file
from agents.cli.inspecting import Output, saved_agent
from agents.exact.optimum import is_quick_to_solve, optimal_value
from agents.files.atomic import check_writable
from agents.learners.stepsizes import parse_stepsize
from agents.scoring.bound import optimality_bound
from agents.scoring.evaluation import evaluate_policy, exact_policy_value, percent_of_optimal
from madp_gym import Problem, TooLargeError
from madp_gym.arguments import whole


def _line(label: str, text: str) -> str:
    return f"{label:<19}{text}"


def _check_out(arguments: Namespace) -> None:
    if arguments.out:
        check_writable(arguments.out)
        source = source_file(arguments.target)
        if source and source.resolve() == Path(arguments.out).resolve():
            raise ValueError(f"that would overwrite {source}; choose another --out")


def solve(arguments: Namespace) -> Output:
    """Solve a problem exactly."""
    problem = find_problem(arguments.target, **dict(arguments.set))
    _check_out(arguments)
    keep = {"keep_values": bool(arguments.out) and not arguments.policy_only}
    try:
        solver = make_agent("exact", problem, 0, **(keep if problem.horizon else {}))
    except TooLargeError as error:
        message = str(error).replace(" ID ", f" {arguments.target} ")
        raise TooLargeError(message.replace("keep_values=False", "--policy-only")) from None
    solver.learn(progress_bar=not arguments.json)
    if arguments.out:
        solver.save(arguments.out)
    value, seconds = solver.value(0, problem.initial_state), solver.training_seconds
    facts = {"problem": problem.name, "states": problem.grid.size, "optimal_value": value}
    label, shown = ("optimal cost", -value) if problem.minimize else ("optimal value", value)
    lines = [f"{problem.name}: solved in {seconds:.2f} s", _line(label, f"{shown:.6f}")]
    return facts | {"seconds": seconds}, "\n".join(lines)


def _agent_to_train(arguments: Namespace, problem: Problem) -> Agent:
    name, seed, settings = arguments.agent, arguments.seed, dict(arguments.param)
    if arguments.resume is None:
        return make_agent(name or "monotone", problem, seed or 0, **settings)
    if not arguments.out:
        raise ValueError("--resume needs a file: give --resume FILE or --out FILE")
    wanted = agent_class(name or "monotone", problem)  # a user's file must run before loading
    agent = load(arguments.resume or arguments.out, problem)
    if "stepsize" in settings and not source_file(name or ""):
        settings["stepsize"] = parse_stepsize(settings["stepsize"])[0]
    is_same_class = not name or type(agent).__name__ == wanted.__name__
    if (
        not is_same_class
        or seed not in (None, agent.seed)
        or agent.settings | settings != agent.settings
    ):
        raise ValueError(
            f"the file holds a {type(agent).__name__} with seed {agent.seed} and "
            f"{agent.settings}; resume it without other --agent, --seed or --param values"
        )
    return agent


def train(arguments: Namespace) -> Output:
    """Train an agent, and score its policy against the optimum."""
    problem = find_problem(arguments.target, **dict(arguments.set))
    out = arguments.out = arguments.out or arguments.resume
    _check_out(arguments)
    n_paths, callbacks = whole("--paths", arguments.paths, 1), []
    if arguments.checkpoint_every is not None:
        if not out:
            raise ValueError("--checkpoint-every needs --out FILE")
        every = whole("--checkpoint-every", arguments.checkpoint_every, 1)
        callbacks.append(Checkpoint(out, every))
    agent = _agent_to_train(arguments, problem)
    total = agent.default_iterations if arguments.iterations is None else arguments.iterations
    left = whole("--iterations", total) * agent.problem.periods - agent.num_timesteps
    try:
        agent.learn(max(left, 0), callbacks, progress_bar=not arguments.json)
    except KeyboardInterrupt:
        if not out:
            raise
        agent.save(out)
        raise KeyboardInterrupt(f"Saved to {out}; --resume goes on from there.") from None
    if out:
        agent.save(out)
    return _score(agent, n_paths, seed=0, exact=False)


def evaluate(arguments: Namespace) -> Output:
    """Score a saved agent's policy against the optimum."""
    return _score(saved_agent(arguments), arguments.paths, arguments.seed, exact=arguments.exact)


def _score(agent: Agent, n_paths: int, seed: int, *, exact: bool) -> Output:
    problem = agent.problem
    if exact:
        value, stderr, method = exact_policy_value(agent, problem), 0.0, "(exact)"
    else:
        result = evaluate_policy(agent, problem, n_paths, seed)
        value, stderr = result.mean, result.stderr
        method = f"+- {stderr:.2f} ({n_paths:,} paths)"
    facts: dict[str, Any] = {
        "problem": problem.name,
        "agent": type(agent).__name__,
        "seed": agent.seed,
        "iterations": agent.iterations,
        "training_seconds": agent.training_seconds,
        "policy_value": value,
        "stderr": stderr,
        **dict.fromkeys(("optimal_value", "percent_of_optimal", "upper_bound", "within_percent")),
        "upper_bound_stderr": None,
    }
    word, sign = ("cost", -1) if problem.minimize else ("value", 1)
    effort = f"{agent.iterations:,} iterations in {agent.training_seconds:.2f} s"
    lines = [f"{facts['agent']} on {problem.name}: {effort}"]
    lines.append(_line(f"policy {word}", f"{sign * value:.2f} {method}"))
    if is_quick_to_solve(problem):
        optimum = optimal_value(problem)
        percent = percent_of_optimal(value, optimum)
        facts |= {"optimal_value": optimum, "percent_of_optimal": percent}
        lines.append(_line(f"optimal {word}", f"{sign * optimum:.2f}"))
        if math.isfinite(percent):
            spread = "" if exact else f" +- {100 * stderr / abs(optimum):.1f}"
            lines.append(_line("percent of optimal", f"{percent:.1f}%{spread}"))
        return facts, "\n".join(lines)
    try:
        bound = optimality_bound(agent)
    except (TypeError, ValueError, TooLargeError) as obstacle:
        cause = obstacle if problem.has_kernel else "the problem has no kernel to solve"
        return facts, "\n".join([*lines, _line(f"optimal {word}", f"unknown: {cause}")])
    # Two standard errors wider than the estimated gap, so that the claim is safe.
    gap = max(bound.mean - value, 0) + 2 * math.hypot(stderr, bound.stderr)
    within = 100 * gap / abs(bound.mean) if bound.mean else math.nan
    facts |= {
        "upper_bound": bound.mean,
        "upper_bound_stderr": bound.stderr,
        "within_percent": within,
    }
    side = "at least" if problem.minimize else "at most"
    lines.append(_line(f"optimal {word}", f"{side} {sign * bound.mean:.2f} +- {bound.stderr:.2f}"))
    lines.append(f"within {within:.1f}% of optimal, allowing two standard errors")
    return facts, "\n".join(lines)
