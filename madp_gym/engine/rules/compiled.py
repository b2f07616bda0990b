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
from madp_gym.engine.rules.coordinates import action_functions, grid_functions, stepping
from madp_gym.engine.rules.fields import axes_as_fields
from madp_gym.engine.rules.ruleset import TERMINATED, Rules
from madp_gym.engine.rules.translate import Translator, Untranslatable, without_yield


def _posts(post_state: Any, emit: Any) -> Callable[..., Any]:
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


def _outcomes(rules: Rules, emit: Any) -> Callable[..., Any]:
    """A function that hands a decision's outcomes and its reward to a sink."""
    if rules.events:
        return stepping(rules.events, rules.step, loops.emitting_steps(emit, rules.may_end))
    reward: Any = rules.reward
    posts = _posts(rules.post_state, emit)

    def outcomes(
        t: int, state: Any, action: int, argument: Any, has_ended: bool, sink: Any
    ) -> None:
        sink[0][2] = reward(t, state, argument)
        if has_ended:
            sink[0][0] = 1.0
            if sink[4]:
                sink[3].ending = TERMINATED
        else:
            posts(t, state, argument, sink)

    return outcomes


def _on_indices(rules: Rules) -> dict[str, Any]:
    """The optional rules, with defaults, as functions that take and give an action's index."""
    argument, index = action_functions(rules)
    n_actions = rules.n_actions

    def taking(rule: Any, default: Any) -> Any:
        return (lambda t, state, action: rule(t, state, argument(action))) if rule else default

    def giving(rule: Any, default: Any) -> Any:
        return (lambda t, state, a: index(rule(t, state, argument(a)))) if rule else default

    def direct(rule: Any, default: Any) -> Any:
        return rule or default

    take, give = (taking, giving) if rules.has_action_values else (direct, direct)
    return {
        "argument": argument,
        "feasible": take(rules.feasible, lambda t, state, action: True),
        "ends": take(rules.ends, lambda t, state, action: False),
        "override": give(rules.override, lambda t, state, action: action),
        "repair": give(rules.repair, lambda t, state, action: -1),
        "candidates": rules.candidates or (lambda t, state: range(n_actions)),
        "candidate_index": index if rules.candidates else (lambda action: action),
    }


class CompiledRules:
    """A frozen copy of the rules. Its two callbacks are compiled when first needed."""

    def __init__(self, rules: Rules) -> None:
        n_actions = rules.n_actions
        grid, self._axis_names = grid_functions(rules), rules.grid.names
        emit = loops.emitting(grid, rules.grid.ndim, rules.n_corners)
        functions = {
            **grid,
            **_on_indices(rules),
            "outcomes": _outcomes(rules, emit),
            "terminal": rules.terminal or (lambda state: 0.0),
        }
        constants = {
            "WIDTH": rules.grid.shape[-1],
            "N_ACTIONS": n_actions,
            "SIGN": rules.sign,
            "HAS_CANDIDATES": rules.candidates is not None,
            "HAS_REPAIR": rules.repair is not None,
        }
        translator = Translator()
        translator.note(constants, self._axis_names, np.__version__)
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
                with axes_as_fields(self._axis_names):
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
