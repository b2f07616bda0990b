"""Problems given as a table with a row for each outcome."""

import dataclasses
import difflib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from madp_gym.arguments import PROBABILITY_TOLERANCE, brief, flag, number
from madp_gym.arraytypes import Bools, Floats, Ints
from madp_gym.errors import ProblemError
from madp_gym.problem import Problem
from madp_gym.problem.grid import Axis, Grid
from madp_gym.sources.cells import Numbers, endings, labels, lookalikes
from madp_gym.sources.listed import Listing, TableProblem
from madp_gym.sources.sheet import Sheet, read_sheet, tidy

# Three times 0.333 is this far from 1.
_ROUNDED = 1.001e-3

Names = tuple[list[Any], list[Any], list[Any]]


def from_table(
    table: Any,
    *,
    horizon: int | None,
    discount: float = 1.0,
    average: bool = False,
    minimize: bool | None = None,
    start: Any = None,
    terminal: Mapping[Any, float] | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Problem:
    """A problem from rows of `state, action, next_state, probability, reward`.

    States and actions keep their names. An action with no row in a state is infeasible there.
    An optional `terminated` column marks the outcomes that end the episode, and a `cost` column
    in place of `reward` is minimised.

    Args:
        table: A DataFrame, or a CSV file as a path or an open file.
        horizon: The number of decisions, or None for no limit.
        discount: The factor for each period. With no horizon, 1 asks for the total reward.
        average: With no horizon, maximise the long-run reward a period.
        minimize: True reads a `reward` column as costs.
        start: A state or `{state: probability}`; by default the first row's state.
        terminal: `{state: contribution}` at the horizon; 0 for the states left out.
        columns: The titles that are not recognised, such as `{"reward": "Gewinn"}`.
        encoding: The file's, where it is neither Unicode nor Windows-1252.
        decimal: "." or ",", where the numbers do not show which is the decimal mark.
    """
    for name, given in (("columns", columns), ("terminal", terminal)):
        if not isinstance(given, Mapping | None):
            raise TypeError(f"{name} must be a dict, got {brief(given)}")
    sheet = read_sheet(table, encoding, columns or {})
    has_costs = "cost" in sheet.columns
    minimize = has_costs if minimize is None else flag("minimize", minimize)
    if has_costs and not minimize:
        raise ValueError("a cost column is minimised; to maximise it, call it reward")
    sign, numbers, ends = -1.0 if minimize else 1.0, Numbers(sheet, decimal), endings(sheet)
    payoffs = sign * numbers.column("cost" if has_costs else "reward")
    names, weights = _names(sheet, numbers.mark, ends), _probabilities(sheet, numbers)
    listing, states, actions = _spelled_out(sheet, names, (weights, payoffs, ends))
    axis, first = Axis("state", states), states[listing.states[0]]
    listed = listing.table(len(states), len(actions))
    if terminal is not None:
        final = np.zeros(len(states))
        for state, value in terminal.items():
            final[_level(axis, state)] = sign * number(f"terminal[{brief(state)}]", value)
        listed = dataclasses.replace(listed, terminal=final)
    law = start if isinstance(start, Mapping) else {first if start is None else start: 1.0}
    return TableProblem(
        Grid([axis]),
        listed,
        actions,
        horizon=horizon,
        discount=discount,
        average=average,
        minimize=minimize,
        start={(states[_level(axis, state)],): chance for state, chance in law.items()},
        name=sheet.name,
    )


def _names(sheet: Sheet, mark: str | None, ends: Bools) -> Names:
    """Each row's state, action and next state."""
    cells, is_text, count = sheet.columns, sheet.separator is not None, len(sheet.rows)
    states = labels([*cells["state"], *cells["next_state"]], is_text=is_text, mark=mark)
    sources, actions = states[:count], labels(cells["action"], is_text=is_text, mark=mark)
    targets = [
        source if target == "" and ended else target
        for source, target, ended in zip(sources, states[count:], ends, strict=True)
    ]
    for role, names in (("state", sources), ("action", actions), ("next state", targets)):
        if "" in names:
            raise sheet.error(names.index(""), f"the {role} is empty")
    return sources, actions, targets


def _spelled_out(sheet: Sheet, names: Names, numbers: Any) -> tuple[Listing, list[Any], list[Any]]:
    """Names that look alike are one only if the table is no model with them apart."""
    of_states, of_actions = lookalikes([*names[0], *names[2]]), lookalikes(names[1])
    verdict = "are kept apart; if they are one, spell them alike"
    try:
        found = _listed(sheet, names, numbers)
    except ProblemError:
        if not of_states and not of_actions:
            raise
        pairs = zip((of_states, of_actions, of_states), names, strict=True)
        merged: Any = [[usual.get(name, name) for name in column] for usual, column in pairs]
        found, verdict = _listed(sheet, merged, numbers), "are read as one name"
    for name, usual in list((of_states or of_actions).items())[:1]:
        row = min(column.index(name) for column in names if name in column)
        pair = f"{brief(name, 40)} and {brief(usual, 40)}"
        warnings.warn(f"{sheet.place(row)}: {pair} {verdict}", stacklevel=3)
    return found


def _listed(sheet: Sheet, names: Names, numbers: Any) -> tuple[Listing, list[Any], list[Any]]:
    """The outcomes, the states and the actions. `numbers` are the last fields of a listing."""
    sources, choices, targets = names
    states, actions = _in_order([*sources, *targets]), _in_order(choices)
    places = _indices(sources, states), _indices(choices, actions), _indices(targets, states)
    listing = Listing(*places, *numbers)
    _check_targets(sheet, sources, targets, listing.ends)
    _check_totals(sheet, listing, sources, choices)
    return listing, states, actions


def _check_targets(sheet: Sheet, sources: list[Any], targets: list[Any], ends: Bools) -> None:
    known = dict.fromkeys(sources)
    for row, target in enumerate(targets):
        if target not in known and not ends[row]:
            close = difflib.get_close_matches(str(target), list(map(str, known))[:10_000], n=1)
            hint = (
                f" Did you mean {brief(close[0], 40)}?" * isinstance(target, str) if close else ""
            )
            raise sheet.error(
                row,
                f"the next state {brief(target, 40)} has no rows of its own.{hint} Add them or, if "
                "the episode ends there, write true in a terminated column",
            )


def _in_order(names: Sequence[Any]) -> list[Any]:
    """Names as they first appear, and numbers from the lowest."""
    distinct = list(dict.fromkeys(names))
    return distinct if isinstance(distinct[0], str) else sorted(distinct)


def _indices(names: Sequence[Any], distinct: Sequence[Any]) -> Ints:
    positions = {name: position for position, name in enumerate(distinct)}
    return np.array([positions[name] for name in names], np.int64)


def _level(axis: Axis, state: Any) -> int:
    if axis.is_numeric and isinstance(state, str):  # as the keys of JSON are
        (state,) = labels([state], is_text=True, mark=None)
    if axis.is_numeric and state not in axis.values.tolist():
        raise ValueError(f"the table has no state {brief(state)}; it has {axis.span}")
    return axis.level(state if axis.is_numeric else tidy(str(state)))


def _probabilities(sheet: Sheet, numbers: Numbers) -> Floats:
    if "probability" not in sheet.columns:
        return np.ones(len(sheet.rows))
    chances = numbers.column("probability")
    if "%" in sheet.titles["probability"] and chances.max() > 1 + _ROUNDED:
        chances /= 100
    for row in np.flatnonzero((chances < 0) | (chances > 1 + PROBABILITY_TOLERANCE)).tolist():
        raise sheet.error(
            row, f"the probability {chances[row]:g} is not from 0 to 1 (or 0% to 100%)"
        )
    return chances


def _check_totals(sheet: Sheet, listing: Listing, states: list[Any], actions: list[Any]) -> None:
    totals = listing.totals()
    errors = np.abs(totals - 1)
    row = int(np.argmax(errors > (_ROUNDED if errors.max() > _ROUNDED else PROBABILITY_TOLERANCE)))
    if errors[row] <= PROBABILITY_TOLERANCE:
        return
    is_same = (listing.states == listing.states[row]) & (listing.actions == listing.actions[row])
    rows = brief([sheet.rows[k] for k in np.flatnonzero(is_same).tolist()], 60)[1:].rstrip("]")
    pair = f"state {brief(states[row], 40)}, action {brief(actions[row], 40)}"
    if "probability" not in sheet.columns:
        raise sheet.error(row, f"{pair} has rows {rows}, so the table needs a probability column")
    cause = f"the probabilities of {pair} (rows {rows}) sum to {totals[row]:.8g}"
    if errors[row] > _ROUNDED:
        advice = "look for a missing, repeated or misspelt row. Fractions such as 1/3 are exact"
        raise sheet.error(row, f"{cause}, not 1; {advice}")
    warnings.warn(f"{sheet.place(row)}: {cause}; all such are scaled to sum to 1", stacklevel=5)
