"""Pictures of a slice of an agent's values and policy."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from agents.files.readable import Readable, carried_out, value_label
from madp_gym import Axis
from madp_gym.arguments import one_of
from madp_gym.figures import label_scale, new_figure, plain, shortened

_MOST_LEVELS = 300
# More actions than this are shown by their amounts, where they have some.
_FEW_ACTIONS = 4
_MOST_COLOURS, _MOST_PANELS, _MOST_HELD = 19, 6, 8


def plot_slices(
    agent: Readable,
    t: int = 0,
    axes: Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
) -> Any:
    """A Matplotlib figure of the values and the actions carried out, over one or two axes.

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
    actions = carried_out(agent, t, states).reshape(values.shape)
    amounts = problem.action_amounts
    if len(amounts) >= _MOST_PANELS or (
        len(np.unique(actions)) <= _FEW_ACTIONS and len(amounts) != 1
    ):
        amounts = {}

    n_panels = 1 + max(len(amounts), 1)
    n_columns = 2 if n_panels in (2, 4) else 3
    n_rows = -(-n_panels // n_columns)
    figure = new_figure(11, 4.2 if n_rows == 1 else 6.6)
    panels = [figure.add_subplot(n_rows, n_columns, k + 1) for k in range(n_panels)]
    positions = [_positions(grid.axes[k], chosen) for k, chosen in zip(shown, levels, strict=True)]
    _draw_numbers(panels[0], positions, values, label)
    for panel, (name, amount) in zip(panels[1:], amounts.items(), strict=False):
        _draw_numbers(panel, positions, amount[actions], name, is_action=True)
    if not amounts:
        _draw_names(panels[1], positions, actions, problem.action_name)
    for panel in panels:
        for scale, k in zip((panel.xaxis, panel.yaxis), shown, strict=False):
            label_scale(scale, grid.names[k], grid.axes[k].values)
        if not grid.axes[shown[0]].is_numeric:
            panel.tick_params(axis="x", labelrotation=45)
    fixed = [
        f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in held.items()
        if name not in names
    ]
    fixed[_MOST_HELD:] = ["..."] * (len(fixed) > _MOST_HELD)
    period = [f"t={t}"] if problem.horizon else []
    figure.suptitle(
        plain(", ".join([f"{type(agent).__name__} on {problem.name}", *period, *fixed]))
    )
    return figure


def _draw_numbers(
    panel: Any, positions: list[Any], numbers: Any, title: str, *, is_action: bool = False
) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    panel.set_title(shortened(title, 40))
    is_whole = is_action and bool((numbers % 1 == 0).all())
    if len(positions) == 1:
        style = {"drawstyle": "steps-mid", "color": "C1"} if is_action else {}
        panel.plot(positions[0], numbers, marker=".", **style)
        panel.yaxis.get_major_locator().set_params(integer=is_whole, min_n_ticks=1)
        return
    colours, limits, ticks = colormaps["turbo" if is_action else "viridis"], {}, None
    if is_whole and np.ptp(numbers) < _MOST_COLOURS:
        ticks = np.arange(numbers.min(), numbers.max() + 1)
        colours = ListedColormap(colours(np.linspace(0.1, 0.9, len(ticks))))
        limits = {"vmin": ticks[0] - 0.5, "vmax": ticks[-1] + 0.5}
    cells = panel.pcolormesh(*positions, numbers, shading="nearest", cmap=colours, **limits)
    panel.figure.colorbar(cells, ticks=ticks)


def _draw_names(panel: Any, positions: list[Any], actions: Any, name: Callable[[int], str]) -> None:
    """A colour or a height for each action. The rarest of very many share one."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    counts = np.bincount(actions.ravel())
    used = np.sort(
        np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MOST_COLOURS)]
    )
    ranks = np.where(np.isin(actions, used), used.searchsorted(actions), len(used))
    labels = [shortened(name(action)) for action in used] + ["others"] * int(
        ranks.max() == len(used)
    )
    panel.set_title("action")
    if len(positions) == 1:
        panel.plot(positions[0], ranks, marker=".", drawstyle="steps-mid", color="C1")
        scale = panel.yaxis
    else:
        palette = colormaps["tab20"](np.r_[0:20:2, 1:20:2])  # the ten strong colours first
        colours, top = ListedColormap(palette[: len(labels)]), len(labels) - 0.5
        cells = panel.pcolormesh(
            *positions, ranks, cmap=colours, vmin=-0.5, vmax=top, shading="nearest"
        )
        scale = panel.figure.colorbar(cells)
    scale.set_ticks(range(len(labels)), labels=labels)


def _positions(axis: Axis, levels: Any) -> Any:
    return axis.values[levels] if axis.is_numeric else levels
