"""The engine that compiles a problem's functions into its loops."""

import functools
import inspect
import re
import sys
import types
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np

from madp_gym.engine.native.jit import callback
from madp_gym.engine.rules import loops
from madp_gym.engine.rules.levels import level_by_offset, level_by_search
from madp_gym.engine.rules.ruleset import Rules
from madp_gym.engine.rules.translate import Translator, Untranslatable, without_yield


def _grid_functions(rules: Rules) -> dict[str, Any]:
    """Conversions between indices and natural values, unrolled over this grid's axes.

    They are generated as text because a tuple of mixed types cannot be built in a loop.
    """
    grid = rules.grid
    scope: dict[str, Any] = {"by_offset": level_by_offset, "by_search": level_by_search, "np": np}
    value_of, levels = [], []
    for k, axis in enumerate(grid.axes):
        if not axis.is_numeric:
            raise Untranslatable(f"axis {axis.name!r} has text labels")
        lowest = axis.values[0]
        if axis.values.dtype.kind == "i" and axis.values[-1] - lowest == len(axis) - 1:
            value_of.append(f"({{}}) + {lowest}")
            levels.append(f"by_offset(state[{k}], {lowest}, {len(axis)}), ")
        else:
            scope[f"values{k}"] = axis.values
            value_of.append(f"values{k}[{{}}]")
            levels.append(f"by_search(state[{k}], values{k}, {axis.tolerance!r}), ")
    width, leading = grid.shape[-1], range(grid.ndim - 1)
    indexed = "".join(value.format(f"index[{k}]") + ", " for k, value in enumerate(value_of))
    # Unsigned, so that the compiler knows each level's range and drops the checks on it.
    in_row = (
        f"np.int64(np.uint64(row) // np.uint64({grid.strides[k] // width})"
        f" % np.uint64({grid.shape[k]}))"
        for k in leading
    )
    head = "".join(value_of[k].format(level) + ", " for k, level in enumerate(in_row))
    valid = " & ".join(f"(levels[{k}] >= 0)" for k in range(grid.ndim))
    number = " + ".join(f"levels[{k}] * {stride}" for k, stride in enumerate(grid.strides))
    exec(
        f"def decode(index): return ({indexed})\n"
        f"def head(row): return ({head})\n"
        f"def tail(level): return ({value_of[-1].format('level')},)\n"
        f"def locate(state): return ({''.join(levels)})\n"
        f"def number(levels): return {number}, {valid}\n",
        scope,
    )
    return {name: scope[name] for name in ("decode", "head", "tail", "locate", "number")}


def _outcomes(post_state: Any, emit: Any) -> Callable[..., Any]:
    """`post_state` as a function that hands each weighted state to a sink."""
    post_state = getattr(post_state, "py_func", post_state)

    def unmoved(t: int, state: Any, action: int, sink: Any) -> None:
        emit(sink, (1.0, state))

    def certain(t: int, state: Any, action: int, sink: Any) -> None:
        emit(sink, (1.0, post_state(t, state, action)))

    def iterated(t: int, state: Any, action: int, sink: Any) -> None:
        for pair in post_state(t, state, action):
            emit(sink, pair)

    if post_state is None:
        return unmoved
    if inspect.isfunction(post_state) and inspect.isgeneratorfunction(post_state):
        return without_yield(post_state, emit) or iterated
    return certain


class CompiledRules:
    """A frozen copy of the rules. Its two callbacks are compiled when first needed."""

    def __init__(self, rules: Rules) -> None:
        n_actions = rules.n_actions
        grid = _grid_functions(rules)
        emit = loops.emitting(grid["locate"], grid["number"], rules.grid.ndim)
        functions = {
            **grid,
            "reward": rules.reward,
            "outcomes": _outcomes(rules.post_state, emit),
            "terminal": rules.terminal or (lambda state: 0.0),
            "feasible": rules.feasible or (lambda t, state, action: True),
            "candidates": rules.candidates or (lambda t, state: range(n_actions)),
            "override": rules.override or (lambda t, state, action: action),
            "repair": rules.repair or (lambda t, state, action: -1),
        }
        constants = {
            "WIDTH": rules.grid.shape[-1],
            "N_ACTIONS": n_actions,
            "SIGN": rules.sign,
            "HAS_CANDIDATES": rules.candidates is not None,
            "HAS_REPAIR": rules.repair is not None,
        }
        translator = Translator()
        translator.note(constants, np.__version__)
        members = {name: translator.jit(function) for name, function in functions.items()}
        self._cache = translator.cacheable
        if not self._cache:
            translator.note(uuid.uuid4())
        # The loops close over a module, which numba's cache identifies by name. A closure over
        # the compiled functions themselves would never be found in the cache again.
        self._name = f"_madp_rules_{translator.finish()}"
        self._module = types.ModuleType(self._name)
        vars(self._module).update(members, **constants)

    @functools.cached_property
    def answer(self) -> Any:
        return self._compile(loops.answering)

    @functools.cached_property
    def sweep(self) -> Any:
        return self._compile(loops.sweeping)

    def _compile(self, build: Callable[[Any], Any]) -> Any:
        module = sys.modules.setdefault(self._name, self._module)
        if not hasattr(module, build.__name__):
            try:
                compiled = callback(build(module), self._name, cache=self._cache)
            except Exception as error:  # numba reports unsupported code in many ways
                raise Untranslatable(_summary(error)) from error
            vars(module).setdefault(build.__name__, compiled)
        return getattr(module, build.__name__)


def _summary(error: Exception) -> str:
    """The telling line of a numba error, and the user's line that it points at."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    lines = [line.strip() for line in text.splitlines()]
    cause = next((x for x in lines if x and not x.startswith("Failed in")), type(error).__name__)
    place = re.search(r'File "([^"<]+)", line (\d+)', text)
    return f"{cause} ({place[1]}, line {place[2]})" if place else cause
