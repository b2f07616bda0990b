"""Paths of a policy as a table, in the problem's own units."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from agents.scoring.policies import Policy
from agents.scoring.setting import Setting
from agents.scoring.walks import Moves, batches_of
from agents.targets import Target
from madp_gym import Problem
from madp_gym.arguments import whole
from madp_gym.arraytypes import Ints
from madp_gym.engine.keys import new_seed
from madp_gym.memory import require_memory

if TYPE_CHECKING:
    import pandas as pd

_OWN_COLUMNS = "path", "t", "action", "reward"


def simulate(
    policy: Policy,
    env: Target,
    n_paths: int = 1,
    seed: int | None = 0,
    *,
    steps: int | None = None,
    obs_type: str | None = None,
) -> "pd.DataFrame":
    """A row for each decision: `path`, `t`, a column for each axis, `action` and `reward`.

    States and actions are natural values or names. The action is the one carried out, and the
    reward the one that happened; as in an environment, the last reward of a finite horizon
    includes the terminal contribution. With equal seeds these are the paths of `evaluate_policy`.

    Args:
        policy, env, n_paths, seed, obs_type: As for `evaluate_policy`.
        steps: The most decisions of a path; by default an episode's.
    """
    setting, n_paths = Setting(policy, env, obs_type), whole("n_paths", n_paths, 1)
    problem = setting.problem
    steps = None if steps is None else whole("steps", steps, 1)
    is_open = steps or problem.criterion == "total" or problem.dynamics.is_external
    limits = steps, setting.limit, problem.horizon, None if is_open else problem.episode_length
    length = min(filter(None, limits), default=None)
    row_bytes, advice = 40 * (problem.grid.ndim + 4), "Ask for fewer paths or steps."
    n_rows = n_paths * (1 if problem.dynamics.can_end else length or 1)
    require_memory(n_rows * row_bytes, f"a table of {n_rows:,} steps", advice)

    parts, n_rows, checked = [], 0, n_rows
    with setting.in_use():
        walker = setting.walker(new_seed(seed), length)
        for first, count in batches_of(walker, n_paths):
            walk = walker.walk(first, count)
            for moves in walk if problem.dynamics.is_external else itertools.islice(walk, length):
                parts.append(_columns(moves, first, problem))
                if (n_rows := n_rows + len(moves.paths)) > 2 * checked:
                    checked = n_rows
                    require_memory(
                        2 * n_rows * row_bytes, f"a table of over {n_rows:,} steps", advice
                    )
    paths, clocks, *rest = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((clocks, paths))
    order = order[clocks[order] < length] if length else order
    return _frame(problem, *(column[order] for column in (paths, *rest)))


def _columns(moves: Moves, first: int, problem: Problem) -> tuple[Any, ...]:
    rewards = moves.rewards
    if moves.terminal is not None:
        rewards = rewards + problem.discount * moves.terminal
    clocks = np.broadcast_to(moves.clocks, rewards.shape)
    times = clocks if moves.periods is None or problem.horizon is None else moves.periods
    return first + moves.paths, clocks, times, moves.states, moves.actions, rewards


def _frame(
    problem: Problem, paths: Ints, clocks: Ints, states: Ints, actions: Ints, rewards: Any
) -> "pd.DataFrame":
    import pandas as pd

    columns = {"path": paths, "t": clocks}
    for axis, levels in zip(problem.grid.axes, states.T, strict=True):
        name = axis.name
        while name in _OWN_COLUMNS or (name != axis.name and name in problem.grid.names):
            name = f"state_{name}"
        columns[name] = axis.values[levels]
    used, which = np.unique(_carried_out(problem, clocks, states, actions), return_inverse=True)
    labels = pd.Series([problem.action_label(action) for action in used.tolist()])
    return pd.DataFrame({**columns, "action": labels.array[which], "reward": rewards})


def _carried_out(problem: Problem, clocks: Ints, states: Ints, actions: Ints) -> Ints:
    periods, dynamics = clocks * bool(problem.horizon), problem.dynamics
    order, carried = np.argsort(periods, kind="stable"), np.empty_like(actions)
    for rows in np.split(order, np.flatnonzero(np.diff(periods[order])) + 1):
        t, places = int(periods[rows[0]]), states[rows]
        carried[rows] = dynamics.carried_out(t, places, dynamics.repair(t, places, actions[rows]))
    return carried
