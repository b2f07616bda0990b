"""Showing an episode so far, in natural units."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from madp_gym.envs.episodes import Episodes
from madp_gym.envs.pictures import Episode, picture
from madp_gym.problem import Problem

RENDER_MODES = ("ansi", "rgb_array")


class Frame(NamedTuple):
    """A state, with the action and the reward of the step that led to it."""

    t: int
    state: tuple[int, ...]
    action: int = -1
    reward: float = 0.0

    @classmethod
    def at_start(cls, episodes: Episodes, i: int) -> "Frame":
        return cls(int(episodes.clocks[i]), tuple(episodes.rows[i, 1:].tolist()))

    @classmethod
    def after_step(cls, episodes: Episodes, i: int) -> "Frame":
        state = tuple(episodes.rows[i, 1:].tolist())
        return cls(int(episodes.clocks[i]), state, int(episodes.actions[i]), episodes.rewards[i])


def render(problem: Problem, frames: Sequence[Frame], mode: str) -> Any:
    word, sign = ("cost", -1) if problem.minimize else ("reward", 1)
    times, states = np.array([f.t for f in frames]), np.array([f.state for f in frames])
    actions = np.array([frame.action for frame in frames[1:]], np.int64)
    periods = times[:-1] * bool(problem.horizon)
    for t in set(periods.tolist()):
        chosen = np.flatnonzero(periods == t)
        actions[chosen] = problem.dynamics.carried_out(t, states[chosen], actions[chosen])
    amounts = np.array([sign * frame.reward + 0.0 for frame in frames[1:]])
    heading = f"{problem.name}: total {word} {amounts.sum():,.2f}"
    episode = Episode(heading, word, times, states, actions, amounts)
    return _text(problem, episode) if mode == "ansi" else picture(problem, episode)


def _text(problem: Problem, episode: Episode) -> str:
    rows = [["t", *problem.grid.names, "action", episode.word]]
    steps = zip(episode.actions, episode.amounts, strict=True)
    taken = [[problem.action_name(action), f"{amount:.2f}"] for action, amount in steps]
    for t, state, step in zip(episode.times, episode.states, [*taken, ["", ""]], strict=True):
        values = [f"{v:g}" if isinstance(v, float) else v for v in problem.grid.decode(state)]
        rows.append([str(t), *map(str, values), *step])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
    return "\n".join([episode.heading, *lines]) + "\n"
