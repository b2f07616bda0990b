"""A study's output: tidy CSV files, figures, and one HTML page that needs no other file."""

import base64
import html
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from agents.files.atomic import replacing
from agents.files.spreadsheet import write_csv
from agents.study.figures import final_scores, learning_curves
from agents.study.paper import PRINTED
from agents.study.results import NEAR_OPTIMAL, Results, label

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1170px; margin: 2em auto; padding: 0 1em }
img { max-width: 100% } div { overflow-x: auto } table { border-collapse: collapse }
table { font-size: 13px }
th, td { padding: .25em .7em; text-align: right; border-bottom: 1px solid #ddd }
td { white-space: nowrap } th:first-child, td:first-child, .text td { text-align: left }
.text td { white-space: normal }
"""
_METHOD = (
    "Every figure is the true value of an agent's greedy policy from the initial state, not the "
    "agent's own estimate. Curves are means over seeds ({seeds}), with 95% confidence bands. The "
    "last point of a curve is exact wherever the problem can be solved; on large problems the "
    "earlier points are simulated. An iteration is one backup for each period. Times leave out "
    "compiling and evaluation; a local run has one core."
)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]], style: str = "") -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(_cell(c))}</{tag}>" for c in cells) + "</tr>"

    lines = [line("th", header), *(line("td", row) for row in rows)]
    return f'<div><table class="{style}">\n' + "\n".join(lines) + "\n</table></div>"


def _image(figure: Any, path: Path, description: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110)
    with replacing(path) as file:
        file.write(picture.getvalue())
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<h2>{description}</h2>\n<img alt="{description}" src="data:image/png;base64,{data}">'


def _scores(results: Results) -> str:
    agents = list(dict.fromkeys(agent for curves in results.curves.values() for agent in curves))
    agents = sorted(
        set(agents) - {"exact"}, key=lambda a: (a not in results.study.agents, agents.index(a))
    )

    def text(target: str, agent: str) -> str | None:
        curve = results.curves[target].get(agent)
        if curve is None:
            return None
        margin = f" ± {curve.margin[-1]:.1f}" if curve.n_seeds > 1 else ""
        return f"{curve.score[-1]:.1f}{'%' if results.optima.get(target) else ''}{margin}"

    rows = [[target, *(text(target, agent) for agent in agents)] for target in results.curves]
    return _table(["problem", *map(label, agents)], rows)


def _costs(results: Results) -> str:
    rows = []
    for target, curves in results.curves.items():
        for agent in ("monotone", "fitted"):
            if agent not in curves or not results.optima.get(target):
                continue
            solve, cost = curves["exact"], curves[agent].cost_to_reach(NEAR_OPTIMAL)
            printed = PRINTED.get(target) if agent == "monotone" else None
            measured: list[Any] = ["not reached", None, None, None]
            if cost:
                shares = 100 * cost[0] / solve.backups[0], 100 * cost[1] / solve.seconds[0]
                measured = [round(cost[0]), shares[0], cost[1], shares[1]]
            rows.append(
                [target, label(agent), *measured, printed and printed.percent_of_solve_to_reach_90]
            )
    header = "problem", "agent", "backups", "% of the solve's", "seconds", "% of the solve's"
    return _table([*header, "paper's % of time"], rows)


def _instances(results: Results) -> str:
    rows = results.instances()
    for row in rows:
        row["optimal_value"] = row["optimal_value"] and f"{row['optimal_value']:.6f}"
    return _table([key.replace("_", " ") for key in rows[0]], [list(r.values()) for r in rows])


def write_report(folder: Path, results: Results, failures: dict[str, str]) -> None:
    tables = {
        "curves": results.points(),
        "summary": results.summary(),
        "instances": results.instances(),
    }
    for name, rows in tables.items():
        write_csv(folder / f"{name}.csv", list(rows[0]) if rows else [], (r.values() for r in rows))
    parts = ["<h1>madp-gym study</h1>", f"<p>{_METHOD.format(seeds=results.study.seeds)}</p>"]
    if failures:
        parts += ["<h2>Failed runs</h2>", _table(["run", "cause"], failures.items(), "text")]
    if any(results.optima.values()):
        parts.append(_image(final_scores(results), folder / "final.png", "Final policies"))
    parts.append(_scores(results))
    for against, title in (
        ("iterations", "Against iterations"),
        ("seconds", "Against compute time"),
    ):
        parts.append(_image(learning_curves(results, against), folder / f"{against}.png", title))
    parts += [
        f"<h2>The cost of reaching {NEAR_OPTIMAL}% of optimal</h2>",
        "<p>Interpolated between stages; where the first stage is already there, its cost.</p>",
        _costs(results),
        "<h2>Instances</h2>",
        "<p>The paper is Jiang and Powell, <i>An Approximate Dynamic Programming Algorithm for "
        "Monotone Value Functions</i> (2015). Its times are from other hardware.</p>",
        _instances(results),
    ]
    head = f'<meta charset="utf-8"><title>madp-gym study</title><style>{_STYLE}</style>'
    page = f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n' + "\n".join(parts)
    with replacing(folder / "report.html") as file:
        file.write(f"{page}\n</body></html>\n".encode())
