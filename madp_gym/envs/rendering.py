"""Drawing an episode so far, in natural units."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from madp_gym.figures import new_figure, plain

if TYPE_CHECKING:
    from madp_gym.envs.episodes import Episodes
    from madp_gym.problem import Problem

RENDER_MODES = ("ansi", "rgb_array")
_MOST_PANELS, _MOST_NAMED_ACTIONS = 4, 11


class Frame(NamedTuple):
    """A state, with the action and the reward of the step that led to it."""

    t: int
    state: tuple[int, ...]
    action: int = -1
    reward: float = 0.0

    @classmethod
    def at_start(cls, episodes: "Episodes", i: int) -> "Frame":
        return cls(int(episodes.clocks[i]), tuple(episodes.rows[i, 1:].tolist()))

    @classmethod
    def after_step(cls, episodes: "Episodes", i: int) -> "Frame":
        state = tuple(episodes.rows[i, 1:].tolist())
        return cls(int(episodes.clocks[i]), state, int(episodes.actions[i]), episodes.rewards[i])


def render(problem: "Problem", frames: Sequence[Frame], mode: str) -> Any:
    return _text(problem, frames) if mode == "ansi" else _picture(problem, frames)


def _heading(problem: "Problem", frames: Sequence[Frame]) -> str:
    return f"{problem.name}: total reward {sum(frame.reward for frame in frames):,.2f}"


def _text(problem: "Problem", frames: Sequence[Frame]) -> str:
    rows = [["t", *problem.grid.names, "action", "reward"]]
    for frame, step in zip(frames, [*frames[1:], None], strict=True):
        values = [f"{v:g}" if isinstance(v, float) else v for v in problem.grid.decode(frame.state)]
        taken = [problem.action_name(step.action), f"{step.reward:.2f}"] if step else ["", ""]
        rows.append([str(frame.t), *map(str, values), *taken])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
    return "\n".join([_heading(problem, frames), *lines]) + "\n"


def _picture(problem: "Problem", frames: Sequence[Frame]) -> Any:
    axes, times = problem.grid.axes, [frame.t for frame in frames]
    # Many axes would leave no room for each, so all but the first then share a panel.
    is_crowded = len(axes) > _MOST_PANELS
    groups = [[0], list(range(1, len(axes)))] if is_crowded else [[k] for k in range(len(axes))]
    figure = new_figure(7.2, 6.4)
    *panels, actions, rewards = figure.subplots(len(groups) + 2, sharex=True)
    for panel, group in zip(panels, groups, strict=True):
        for k in group:
            levels = axes[k].values if axes[k].is_numeric else np.arange(len(axes[k]))
            panel.plot(times, [levels[frame.state[k]] for frame in frames], marker=".")
            panel.update_datalim([(0, levels[0]), (0, levels[-1])])
        panel.locator_params(axis="y", integer=axes[group[0]].values.dtype.kind == "i")
        if not axes[group[0]].is_numeric:
            panel.set_yticks(range(len(axes[group[0]])), map(plain, axes[group[0]].values))
        ends = dict.fromkeys([axes[group[0]].name, axes[group[-1]].name])
        panel.set_ylabel(plain(" to ".join(ends)))
        panel.margins(y=0.1)
    actions.plot(times[:-1], [frame.action for frame in frames[1:]], "s", color="C1", markersize=4)
    margin = max(0.5, 0.08 * problem.n_actions)
    actions.set(ylabel="action", ylim=(-margin, problem.n_actions - 1 + margin))
    if problem.n_actions <= _MOST_NAMED_ACTIONS:
        shown = range(0, problem.n_actions, 1 + problem.n_actions // 6)
        actions.set_yticks(shown, [plain(problem.action_name(a)) for a in shown], fontsize=8)
    elif len(frames) > 1:
        last = plain(f"last: {problem.action_name(frames[-1].action)}")
        actions.set_title(last, loc="right", fontsize=8, pad=2)
    rewards.bar(times[:-1], [frame.reward for frame in frames[1:]], color="C2")
    end = problem.horizon or max(times[-1], 10)
    rewards.set(ylabel="reward", xlabel="t", xlim=(-0.6, end + 0.6))
    figure.suptitle(plain(_heading(problem, frames)))
    figure.align_ylabels()
    figure.canvas.draw()
    return np.array(figure.canvas.buffer_rgba())[..., :3].copy()
