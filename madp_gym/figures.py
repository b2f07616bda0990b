"""Matplotlib, imported only when something is drawn, and without pyplot's global state."""

from typing import Any


def new_figure(width: float, height: float) -> Any:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure((width, height), dpi=100, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def plain(text: Any) -> str:
    """A user's text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def shortened(text: Any, most: int = 24) -> str:
    return plain(text if len(str(text)) <= most else f"{str(text)[: most - 1]}…")


def label_scale(scale: Any, name: str, values: Any) -> None:
    """Name an axis of a panel. Text labels stand at positions 0, 1, ..."""
    scale.set_label_text(shortened(name))
    if values.dtype.kind == "U":
        shown = range(0, len(values), 1 + (len(values) - 1) // 12)
        scale.set_ticks(shown, labels=[shortened(values[k], 14) for k in shown])
    else:
        scale.get_major_locator().set_params(integer=bool((values % 1 == 0).all()))
