"""The figures of a study: one panel a problem, one colour an agent."""

import itertools
import math
from typing import Any

import numpy as np

from agents.study.results import NEAR_OPTIMAL, Curve, Results, label
from agents.study.simple_rules import RULES
from madp_gym.figures import new_figure, plain

# The Okabe-Ito palette, which colour-blind readers can tell apart.
COLOURS = {
    "monotone": "#0072B2",
    "fitted": "#D55E00",
    "kbrl": "#009E73",
    "api": "#CC79A7",
    "avi": "#E69F00",
    "qlearning": "#56B4E9",
}
_OWN_COLOURS = ("#000000", "#882255", "#999933", "#332288")
_DASHES = dict(zip(RULES, [(1, 2), (5, 2), (5, 2, 1, 2), (10, 3)], strict=True))
_COLUMNS = 3


def _colours(results: Results) -> dict[str, str]:
    own = [agent for agent in results.study.agents if agent not in (*COLOURS, "exact")]
    return COLOURS | dict(zip(own, itertools.cycle(_OWN_COLOURS)))


def _draw(panel: Any, agent: str, colour: str | None, curve: Curve, against: str) -> None:
    if agent in RULES:
        style = {"color": "0.4", "linewidth": 1, "dashes": _DASHES[agent]}
        panel.axhline(curve.score[0], label=label(agent), **style)
    elif agent != "exact":
        x = getattr(curve, against)
        panel.plot(x, curve.score, color=colour, marker="o", markersize=3, label=label(agent))
        low, high = curve.score - curve.margin, curve.score + curve.margin
        panel.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
    elif against == "seconds":
        panel.plot(curve.seconds, curve.score, "k*", markersize=11, label=label(agent), zorder=5)


def learning_curves(results: Results, against: str) -> Any:
    """Percent of optimal against "iterations" or "seconds", with 95% bands over seeds."""
    n_columns = min(len(results.curves), _COLUMNS)
    n_rows = math.ceil(len(results.curves) / n_columns)
    figure = new_figure(max(3.9 * n_columns, 7.5), 2.9 * n_rows + 0.8)
    legend: dict[str, Any] = {}
    for index, (target, curves) in enumerate(results.curves.items()):
        panel = figure.add_subplot(n_rows, n_columns, index + 1)
        for agent, curve in curves.items():
            _draw(panel, agent, _colours(results).get(agent), curve, against)
        is_scored = bool(results.optima.get(target))
        if is_scored:
            panel.axhline(
                NEAR_OPTIMAL, color="k", linewidth=0.7, label=f"{NEAR_OPTIMAL}% of optimal"
            )
            lowest = min(curve.score.min() for curve in curves.values())
            panel.set_ylim(max(min(lowest, 80), -50) - 4, 104)
        panel.set(
            title=plain(target),
            xscale="log",
            xlabel="iterations" if against == "iterations" else "training seconds",
            ylabel="percent of optimal" if is_scored else "policy value",
        )
        panel.tick_params(which="minor", labelbottom=False)
        panel.spines[["top", "right"]].set_visible(False)
        handles, names = panel.get_legend_handles_labels()
        legend |= dict(zip(names, handles, strict=True))
    order = sorted(legend, key=lambda name: name not in map(label, _colours(results)))
    figure.legend(
        [legend[k] for k in order],
        order,
        loc="outside lower center",
        ncols=max(2 * n_columns, 4),
        frameon=False,
    )
    return figure


def final_scores(results: Results) -> Any:
    """Each agent's last policy on each problem, beside the best simple rule."""
    figure = new_figure(10.6, 3.8)
    panel, targets = figure.subplots(), [t for t in results.curves if results.optima.get(t)]
    agents = [
        agent for agent in _colours(results) if any(agent in results.curves[t] for t in targets)
    ]
    width, positions = 0.84 / max(len(agents), 1), np.arange(len(targets))
    for slot, agent in enumerate(agents):
        curves = [results.curves[target].get(agent) for target in targets]
        scores = [curve.score[-1] if curve else np.nan for curve in curves]
        margins = [curve.margin[-1] if curve else 0 for curve in curves]
        x = positions + (slot + 0.5) * width - 0.42
        style = {"color": _colours(results)[agent], "error_kw": {"linewidth": 0.7}}
        panel.bar(x, scores, width, yerr=margins, label=label(agent), **style)
    rules = [[c.score[0] for a, c in results.curves[t].items() if a in RULES] for t in targets]
    best = [max(scores, default=np.nan) for scores in rules]
    panel.hlines(
        best, positions - 0.46, positions + 0.46, "k", linewidth=1, label="best simple rule"
    )
    panel.set_xticks(
        positions, [plain(target.replace("-", "\n")) for target in targets], fontsize=7.5
    )
    panel.set(ylabel="percent of optimal", ylim=(None, 103))
    panel.grid(axis="y", linewidth=0.4)
    panel.set_axisbelow(True)
    panel.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=7, frameon=False, fontsize=9)
    return figure
