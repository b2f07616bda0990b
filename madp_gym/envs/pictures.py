"""An episode as a picture. The scales are drawn once, and each frame adds only its data."""

import threading
import weakref
from typing import Any, NamedTuple

import numpy as np

from madp_gym.arraytypes import Floats, Ints
from madp_gym.figures import label_scale, new_figure, plain, shortened
from madp_gym.problem import Problem

_MOST_PANELS, _FEW_ACTIONS, _MOST_AMOUNTS, _FIRST_SPAN = 4, 6, 6, 25


class Episode(NamedTuple):
    """Action i is carried out in state i, and earns or costs `amounts[i]`, as `word` says."""

    heading: str
    word: str
    times: Ints
    states: Ints
    actions: Ints
    amounts: Floats


_canvases: weakref.WeakKeyDictionary[Problem, "_Canvas"] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def picture(problem: Problem, episode: Episode) -> Any:
    # With no horizon, the time scale doubles when the episode outgrows it.
    span = (
        problem.horizon
        or _FIRST_SPAN << (max(int(episode.times[-1]) - 1, 0) // _FIRST_SPAN).bit_length()
    )
    with _lock:
        if problem not in _canvases or _canvases[problem].span != span:
            _canvases[problem] = _Canvas(problem, span, episode.word)
        return _canvases[problem].draw(episode)


def _axis_groups(problem: Problem) -> list[list[int]]:
    """Where there are many axes, those whose names differ only in a number share a panel."""
    groups: dict[Any, list[int]] = {}
    for k, axis in enumerate(problem.grid.axes):
        is_alone = problem.grid.ndim <= _MOST_PANELS or not axis.is_numeric
        groups.setdefault(k if is_alone else axis.name.rstrip("0123456789_"), []).append(k)
    found = list(groups.values())
    rest = [k for group in found[_MOST_PANELS - 1 :] for k in group]
    return found if len(found) <= _MOST_PANELS else [*found[: _MOST_PANELS - 1], rest]


class _Canvas:
    def __init__(self, problem: Problem, span: int, word: str) -> None:
        self.span, self._figure = span, new_figure(7.2, 6.4)
        self._figure.set_layout_engine("none")
        groups = _axis_groups(problem)
        margins = {"left": 0.185, "right": 0.97, "top": 0.92, "bottom": 0.075, "hspace": 0.18}
        *panels, actions, self._pay = self._figure.subplots(len(groups) + 2, gridspec_kw=margins)
        # Each is a line, the column of the state or None for the action, and what that looks up.
        self._lines: list[tuple[Any, int | None, Any]] = []
        for panel, group in zip(panels, groups, strict=True):
            self._add_axes(panel, problem, group)
        self._add_actions(actions, problem)
        self._pay.set(ylabel=word, xlabel="t")
        self._pay.axhline(0, color="0.6", linewidth=0.6).set_animated(True)
        self._bars = self._pay.stairs([0], [0, 0], fill=True, color="C2", animated=True)
        for panel in (*panels, actions, self._pay):
            panel.set_xlim(-0.6, span + 0.6)
            panel.locator_params(axis="x", integer=True)
            panel.tick_params(labelbottom=panel is self._pay, labelsize=8)
            panel.yaxis.set_label_coords(-0.16, 0.5)
        self._pay.locator_params(axis="y", nbins=3)
        self._pay.yaxis.set_animated(True)
        self._title = self._figure.text(0.5, 0.955, "", ha="center", size=12, animated=True)
        self._figure.canvas.draw()
        self._background = self._figure.canvas.copy_from_bbox(self._figure.bbox)

    def draw(self, episode: Episode) -> Any:
        canvas, times, amounts = self._figure.canvas, episode.times, episode.amounts
        canvas.restore_region(self._background)
        for line, column, lookup in self._lines:
            levels = episode.actions if column is None else episode.states[:, column]
            line.set_data(times[: len(levels)], lookup[levels])
        low, high = amounts.min(initial=0), amounts.max(initial=0)
        room = 0.08 * (high - low) or 1
        self._pay.set_ylim(low - room, high + room)
        self._bars.set_data(
            amounts if len(amounts) else [0], times - 0.5 if len(amounts) else [0, 0]
        )
        self._title.set_text(plain(episode.heading))
        lines = [line for line, _, _ in self._lines]
        for artist in (*lines, self._bars, *self._pay.lines, self._pay.yaxis, self._title):
            self._figure.draw_artist(artist)
        return np.array(np.asarray(canvas.buffer_rgba())[..., :3])

    def _add_line(self, panel: Any, column: int | None, lookup: Any, **style: Any) -> None:
        (line,) = panel.plot([], [], animated=True, **style)
        panel.update_datalim([(0, lookup.min()), (0, lookup.max())])
        panel.margins(y=0.12)
        self._lines.append((line, column, lookup))

    def _add_axes(self, panel: Any, problem: Problem, group: list[int]) -> None:
        axes = [problem.grid.axes[k] for k in group]
        for k, axis in zip(group, axes, strict=True):
            levels = axis.values if axis.is_numeric else np.arange(len(axis))
            self._add_line(panel, k, levels, marker="." if self.span <= 100 else "")
        label_scale(panel.yaxis, axes[0].name, axes[0].values)
        if len(axes) > 1:
            panel.set_ylabel(f"{shortened(axes[0].name, 14)} to\n{shortened(axes[-1].name, 14)}")

    def _add_actions(self, panel: Any, problem: Problem) -> None:
        amounts, count = problem.action_amounts, problem.n_actions
        if not 0 < len(amounts) <= _MOST_AMOUNTS or (
            problem.action_names and count <= _FEW_ACTIONS
        ):
            self._add_line(panel, None, np.arange(count), marker="s", ms=4, ls="", color="C1")
            shown = range(0, count, 1 + (count - 1) // _FEW_ACTIONS)
            panel.set_yticks(shown, [shortened(problem.action_name(a), 13) for a in shown])
            panel.set(ylabel="action", ylim=(-0.5 - count / 20, count * 1.05 - 0.5))
            return
        for (name, amount), marker in zip(amounts.items(), "sx+.^v", strict=False):
            style = {"marker": marker, "ms": 5, "ls": "", "fillstyle": "none"}
            self._add_line(panel, None, amount, label=shortened(name, 12), **style)
        label_scale(panel.yaxis, "action", np.concatenate(list(amounts.values())))
        if len(amounts) > 1:
            panel.margins(y=0.1)
            low, high = panel.get_ylim()
            panel.set_ylim(low, high + 0.45 * (high - low))
            legend = panel.legend(
                loc="upper right", ncols=len(amounts), fontsize=8, frameon=False, borderaxespad=0
            )
            for handle in legend.legend_handles:
                handle.set_animated(False)
