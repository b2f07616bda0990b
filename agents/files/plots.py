"""Pictures of a slice of an agent's values and policy."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from agents.files.export import value_label
from agents.files.readable import Readable
from madp_gym import Axis
from madp_gym.arguments import one_of
from madp_gym.figures import new_figure, plain

_MOST_LEVELS = 300
_MOST_NAMED_ACTIONS = 12


def plot_slices(
    agent: Readable,
    t: int = 0,
    axes: Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
) -> Any:
    """A Matplotlib figure of the values and the policy over one or two axes.

    Args:
        agent: Any agent; no table of all states is needed.
        t: The period.
        axes: Their names; by default the first two that `at` leaves free.
        at: Natural values for other axes, which otherwise stay at the initial state.
    """
    problem, grid, at = agent.problem, agent.problem.grid, dict(at or {})
    names = [name for name in grid.names if name not in at][:2] if axes is None else axes
    names = [names] if isinstance(names, str) else list(names)
    for name in (*names, *at):
        one_of("axis", name, grid.names)
    if len(set(names)) != len(names) or len(names) not in (1, 2) or set(names) & set(at):
        raise ValueError(f"plot one or two different axes that are not held fixed, got {names}")
    t, shown = problem.dynamics.check_period(t), [grid.names.index(name) for name in names]
    held = dict(zip(grid.names, grid.decode(problem.initial_state), strict=True)) | at
    levels = [
        np.unique(np.linspace(0, grid.shape[k] - 1, _MOST_LEVELS).round().astype(int))
        for k in shown
    ]
    mesh = np.meshgrid(*levels)
    states = np.tile(grid.encode(held), (mesh[0].size, 1))
    states[:, shown] = np.stack([m.ravel() for m in mesh], axis=1)
    label, sign = value_label(agent)
    values = sign * agent.values_at(t, states).reshape(mesh[0].shape)
    used, ranks = np.unique(agent.actions_at(t, states), return_inverse=True)

    figure = new_figure(11, 4.2)
    left, right = figure.subplots(1, 2)
    positions = [_positions(grid.axes[k], chosen) for k, chosen in zip(shown, levels, strict=True)]
    if len(shown) == 1:
        left.plot(positions[0], values, marker=".")
        right.plot(positions[0], ranks, marker=".", drawstyle="steps-mid", color="C1")
        action_scale = right.yaxis
    else:
        from matplotlib import colormaps

        figure.colorbar(left.pcolormesh(*positions, values, shading="nearest"))
        colours = colormaps["cividis"].resampled(max(len(used), 2))
        limits = {"vmin": -0.5, "vmax": max(len(used), 2) - 0.5}
        cells = right.pcolormesh(*positions, ranks.reshape(values.shape), cmap=colours, **limits)
        action_scale = figure.colorbar(cells)
    ticks = range(0, len(used), 1 + len(used) // _MOST_NAMED_ACTIONS)
    action_scale.set_ticks(ticks, labels=[plain(problem.action_name(used[i])) for i in ticks])
    for panel, title in ((left, label.replace("_", " ")), (right, "action")):
        panel.set_title(title)
        for scale, k in zip((panel.xaxis, panel.yaxis), shown, strict=False):
            scale.set_label_text(plain(grid.names[k]))
            scale.get_major_locator().set_params(integer=grid.axes[k].values.dtype.kind == "i")
            if not grid.axes[k].is_numeric:
                scale.set_ticks(range(grid.shape[k]), labels=map(plain, grid.axes[k].values))
    fixed = [f"{name}={value}" for name, value in held.items() if name not in names]
    figure.suptitle(
        plain(", ".join([f"{type(agent).__name__} on {problem.name}", f"t={t}", *fixed]))
    )
    return figure


def _positions(axis: Axis, levels: Any) -> Any:
    return axis.values[levels] if axis.is_numeric else levels
