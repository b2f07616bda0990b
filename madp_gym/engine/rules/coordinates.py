"""Conversions between indices and natural values, written out for one problem's compiled loops."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from madp_gym.engine.events import FIRST_EVENT_SLOT, NO_EVENT, Events
from madp_gym.engine.native.random import drawn, uniform
from madp_gym.engine.rules.levels import (
    close_row,
    level_and_share,
    level_by_offset,
    level_by_search,
)
from madp_gym.engine.rules.ruleset import Rules
from madp_gym.engine.rules.translate import Untranslatable


def grid_functions(rules: Rules) -> dict[str, Any]:
    """Conversions between indices and natural values, unrolled over this grid's axes.

    They are generated as text because a tuple of mixed types cannot be built in a loop.
    """
    grid = rules.grid
    scope: dict[str, Any] = {"by_offset": level_by_offset, "by_search": level_by_search, "np": np}
    scope["between"] = level_and_share
    value_of, levels, splits = [], [], []
    for k, axis in enumerate(grid.axes):
        if not axis.is_numeric:
            raise Untranslatable(f"axis {axis.name!r} has text labels")
        lowest = axis.values[0]
        if axis.interpolate:
            scope[f"values{k}"] = axis.values
            value_of.append(f"values{k}[{{}}]")
            splits.append(
                f"    level{k}, share{k} = between(state[{k}], values{k}, {axis.tolerance!r})\n"
            )
            levels.append(f"level{k}, ")
        elif axis.values.dtype.kind == "i" and axis.values[-1] - lowest == len(axis) - 1:
            value_of.append(f"({{}}) + {lowest}")
            levels.append(f"by_offset(state[{k}], {lowest}, {len(axis)}), ")
        else:
            scope[f"values{k}"] = axis.values
            value_of.append(f"values{k}[{{}}]")
            levels.append(f"by_search(state[{k}], values{k}, {axis.tolerance!r}), ")
    strides = grid.strides if grid.is_numbered else (0,) * grid.ndim  # no sweep, no positions
    width, leading = grid.shape[-1], range(grid.ndim - 1)
    indexed = "".join(value.format(f"index[{k}]") + ", " for k, value in enumerate(value_of))
    # Unsigned, so that the compiler knows each level's range and drops the checks on it.
    in_row = (
        f"np.int64(np.uint64(row) // np.uint64({strides[k] // width or 1})"
        f" % np.uint64({grid.shape[k]}))"
        for k in leading
    )
    head = "".join(value_of[k].format(level) + ", " for k, level in enumerate(in_row))
    valid = " & ".join(f"(levels[{k}] >= 0)" for k in range(grid.ndim))
    number = " + ".join(f"levels[{k}] * {stride}" for k, stride in enumerate(strides))
    split = [k for k, axis in enumerate(grid.axes) if axis.interpolate]
    shares = "".join(f"share{k}, " for k in split)
    # Bit j of a corner says whether the j-th interpolated axis takes its upper level.
    raised = {k: f"(corner >> {j} & 1)" for j, k in enumerate(split)}
    chance = " * ".join(
        f"(shares[{j}] if {raised[k]} else 1 - shares[{j}])" for j, k in enumerate(split)
    )
    moved = "".join(f"levels[{k}] + {raised.get(k, 0)}, " for k in range(grid.ndim))
    exec(
        f"def decode(index): return ({indexed})\n"
        f"def head(row): return ({head})\n"
        f"def tail(level): return ({value_of[-1].format('level')},)\n"
        f"def locate(state):\n{''.join(splits)}    return ({''.join(levels)}), ({shares})\n"
        f"def corner_of(levels, shares, corner): return {chance or 1.0}, ({moved})\n"
        f"def number(levels): return {number}, {valid}\n",
        scope,
    )
    return {
        name: scope[name] for name in ("decode", "head", "tail", "locate", "corner_of", "number")
    }


def _lookup(name: str, values: Sequence[Any], index: str, scope: dict[str, Any]) -> str:
    """An expression for `values[index]`, where the values are all numbers or all tuples of them."""
    is_tuple = isinstance(values[0], tuple)
    if any(
        isinstance(v, tuple) != is_tuple or (is_tuple and len(v) != len(values[0])) for v in values
    ):
        raise Untranslatable(f"the {name} differ in shape")
    items = []
    for j, column in enumerate(zip(*values, strict=True) if is_tuple else [values]):
        if not all(isinstance(value, int | float | np.number | np.bool_) for value in column):
            raise Untranslatable(f"the {name} are not numbers")
        scope[f"{name}{j}"] = np.array(column)
        items.append(f"{name}{j}[{index}]")
    return f"({', '.join(items)},)" if is_tuple else items[0]


def action_functions(rules: Rules) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """`argument(index)` is what the rules get, and `index(argument)` is its inverse or -1."""
    if not rules.has_action_values:
        return (lambda action: action), (lambda action: action)
    listed = np.array(rules.action_arguments, np.float64).reshape(rules.n_actions, -1)
    scope: dict[str, Any] = {"close_row": close_row, "listed": listed}
    lookup = _lookup("actions", rules.action_arguments, "action", scope)
    is_tuple = isinstance(rules.action_arguments[0], tuple)
    row = "".join(f"float(value[{j}]), " for j in range(listed.shape[1]))
    exec(
        f"def argument(action): return {lookup}\n"
        f"def index(value): return close_row(listed, ({row if is_tuple else 'float(value),'}))\n",
        scope,
    )
    return scope["argument"], scope["index"]


def stepping(events: Events, step: Any, emit_step: Any) -> Callable[..., None]:
    """A loop that hands `step`'s result for each event to a sink, or for the one that is drawn.

    Part k of law n has the positions from `first[n, k]` to `first[n + 1, k]` in its arrays.
    """
    laws, scope = events.laws, {"step": step, "emit_step": emit_step, "choice": events.choice}
    signature = "def outcomes(t, state, action, argument, has_ended, sink):"
    if laws == [NO_EVENT]:
        exec(f"{signature} emit_step(sink, 1.0, step(t, state, argument, None), has_ended)", scope)
        return scope["outcomes"]
    if len({(law.is_tuple, len(law.parts)) for law in laws}) > 1:
        raise Untranslatable("the event has another form in some periods or for some actions")
    parts = range(len(laws[0].parts))
    lengths = [[len(part.values) for part in law.parts] for law in laws]
    scope |= {
        "first": np.cumsum([[0] * len(parts), *lengths], 0),
        "drawn": drawn,
        "uniform": uniform,
    }
    lines = [signature, f" law = choice[{'t' if len(events.choice) > 1 else 0}, action]"]
    values = []
    for k in parts:
        each = [law.parts[k] for law in laws]
        scope[f"chances{k}"] = np.concatenate([part.probabilities for part in each])
        scope[f"thresholds{k}"] = np.concatenate([[*part.thresholds, 1] for part in each])
        values.append(_lookup(f"events{k}_", [v for p in each for v in p.values], f"i{k}", scope))
        draw = f"uniform(sink[3].key, {FIRST_EVENT_SLOT + k})"
        lines += [
            f" low{k}, n{k} = first[law, {k}], first[law + 1, {k}] - first[law, {k}]",
            " if sink[4]:",
            f"  low{k}, n{k} = drawn(thresholds{k}, low{k}, low{k} + n{k} - 1, {draw}), 1",
        ]
    *outer, last = parts
    event = f"({', '.join(values)},)" if laws[0].is_tuple else values[0]
    lines.append(f" for joint in range({' * '.join(f'n{k}' for k in outer) or 1}):")
    lines.append("  rest, chance = joint, 1.0")
    for k in reversed(outer):
        lines.append(f"  i{k}, rest = low{k} + rest % n{k}, rest // n{k}")
        lines.append(f"  chance *= chances{k}[i{k}]")
    lines += [
        f"  for i{last} in range(low{last}, low{last} + n{last}):",
        f"   weight = 1.0 if sink[4] else chance * chances{last}[i{last}]",
        f"   emit_step(sink, weight, step(t, state, argument, {event}), has_ended)",
    ]
    exec("\n".join(lines), scope)
    return scope["outcomes"]
