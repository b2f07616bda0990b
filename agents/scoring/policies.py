"""Anything that chooses actions, as one batched function of (t, states)."""

import inspect
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import gymnasium as gym
import numpy as np

from agents.targets import Target, obs_type_of, own_env
from madp_gym import Problem
from madp_gym.arguments import wholes
from madp_gym.arraytypes import Ints
from madp_gym.envs.observations import observations_of


class Predictor(Protocol):
    def predict(self, observation: Any, /) -> Any: ...


# Anything with a batched `predict`, or a function from one observation to an action.
Policy: TypeAlias = Predictor | Callable[[Any], Any]
BatchPolicy = Callable[[int, Ints], Ints]


def is_agent(policy: Any) -> bool:
    """Whether it is one of ours, with `predict` unchanged, so that it may be asked directly."""
    return getattr(getattr(policy, "predict", None), "__module__", "") == "agents.base"


def check_policy(policy: Any) -> None:
    if not hasattr(policy, "predict") and not callable(policy):
        raise TypeError(
            f"a policy has a predict method, or is a function of the observation; got {policy!r}. "
            "The policy comes first, then the environment"
        )


def batch_policy(policy: Any, env: Target, problem: Problem) -> BatchPolicy:
    """The actions that `policy` takes in `env`, with infeasible ones repaired as `step` would."""
    choose = _from_agent(policy, problem) if is_agent(policy) else _from_other(policy, env, problem)
    return lambda t, states: problem.dynamics.repair(t, states, choose(t, states))


def _from_agent(agent: Any, problem: Problem) -> BatchPolicy:
    own = agent.problem
    sizes = [(p.grid.shape, p.n_actions, p.horizon) for p in (own, problem)]
    if sizes[0] != sizes[1]:
        raise ValueError(f"the agent is for {own!r}, which does not match {problem!r}")

    def choose(t: int, states: Ints) -> Ints:
        _, first, inverse = np.unique(
            own.grid.number(states), return_index=True, return_inverse=True
        )
        return agent.actions_at(t, states[first])[inverse]

    return choose


def _observer(policy: Any, env: Target, problem: Problem) -> Callable[[int, Ints], Any]:
    """Observations as the policy would get them through the wrappers of `env`."""
    space, obs_type, changes = getattr(policy, "observation_space", None), obs_type_of(env), []
    layer: Any = env
    while isinstance(layer, gym.Wrapper) or hasattr(layer, "venv"):
        if isinstance(layer, gym.ObservationWrapper):
            changes.append(lambda rows, wrapper=layer: np.array([*map(wrapper.observation, rows)]))
        elif type(layer).__name__ == "VecNormalize":
            changes.append(layer.normalize_obs)
        layer = layer.env if isinstance(layer, gym.Wrapper) else layer.venv
    if space is not None and not changes:
        obs_type = "box" if isinstance(space, gym.spaces.Box) else "discrete"
        if space != observations_of(problem).space(obs_type):
            source = "this environment" if own_env(env) else problem.name
            raise ValueError(
                f"the policy observes {space}, which {source} does not give; pass the environment "
                "that it was trained on, with its observation wrappers"
            )

    def observe(t: int, states: Ints) -> Any:
        rows = observations_of(problem).write(t, states, obs_type)
        for change in reversed(changes):
            rows = change(rows)
        return rows

    return observe


def _from_other(policy: Any, env: Target, problem: Problem) -> BatchPolicy:
    observe, predict = _observer(policy, env, problem), getattr(policy, "predict", None)
    parameters = inspect.signature(predict).parameters if predict else {}

    def choose(t: int, states: Ints) -> Ints:
        rows = observe(t, states)
        if predict is None:
            chosen: Any = [policy(row) for row in rows]
        else:
            options: dict[str, Any] = (
                {"deterministic": True} if "deterministic" in parameters else {}
            )
            if "action_masks" in parameters:
                options["action_masks"] = problem.dynamics.feasible(t, states)
            chosen = predict(rows, **options)
            chosen = chosen[0] if isinstance(chosen, tuple) else chosen
        actions = wholes("the policy's actions", chosen).ravel()
        if len(actions) != len(states):
            raise ValueError(
                f"the policy gave {len(actions)} actions for {len(states)} observations; predict "
                "gets a batch. For one observation at a time, pass a plain function"
            )
        for action in (actions.min(), actions.max()):
            problem.check_action(action)
        return actions

    return choose
