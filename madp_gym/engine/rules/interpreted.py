"""The engine that runs a problem's functions as plain Python.

It is the reference for the compiled engine, and replays that engine's faults to explain them.
"""

import inspect
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from madp_gym.arguments import PROBABILITY_TOLERANCE
from madp_gym.engine.rules import query as questions
from madp_gym.engine.rules.query import Query
from madp_gym.engine.rules.ruleset import GOES_ON, LEAST_WEIGHT, Rules
from madp_gym.errors import ProblemError


class Interpreter:
    def __init__(self, rules: Rules, query: Query) -> None:
        self.rules, self.query = rules, query
        self.state: tuple[Any, ...] = ()
        self._levels = [axis.values for axis in rules.grid.axes]
        self._bits = np.random.PCG64(0)
        self._rng = np.random.Generator(self._bits)
        self._handlers = {
            questions.DECIDE: self._decide,
            questions.CANDIDATES: self._candidates,
            questions.MASK: self._mask,
            questions.REPAIR: self._repair,
            questions.TERMINAL: self._terminal,
            questions.SIMULATE: self._simulate,
            questions.START: self._start,
        }

    def answer(self) -> None:
        self.state = tuple(map(np.ndarray.item, self._levels, self.query.state.tolist()))
        self._handlers[self.query.question]()

    def _fail(self, cause: str, action: int | None = None) -> ProblemError:
        query = self.query
        place = f"state ({self.rules.grid.describe(query.state)})"
        if query.question != questions.TERMINAL:
            place = f"t={query.t}, {place}" + ("" if action is None else f", action {action}")
        return ProblemError(f"at {place}: {cause}")

    def _call(self, name: str, *arguments: Any, action: int | None = None) -> Any:
        function = getattr(self.rules, name)
        try:
            result = function(*arguments)
            return list(result) if inspect.isgenerator(result) else result
        except Exception as error:
            label = getattr(function, "__name__", name)
            raise self._fail(f"{label} raised {type(error).__name__}: {error}", action) from error

    def _apply(self, name: str, action: int, *more: Any) -> Any:
        return self._call(name, self.query.t, self.state, action, *more, action=action)

    def _amount(self, value: Any, action: int | None = None) -> float:
        if not isinstance(value, int | float | np.number | np.bool_) or not math.isfinite(value):
            kind = "reward" if self.rules.sign > 0 else "cost"
            raise self._fail(f"the {kind} is {value!r}; it must be a finite number", action)
        return self.rules.sign * float(value)

    def _action(self, name: str, value: Any) -> int:
        if not isinstance(value, int | np.integer) or not 0 <= value < self.rules.n_actions:
            last = self.rules.n_actions - 1
            raise self._fail(f"{name} gave {value!r}; actions run from 0 to {last}")
        return int(value)

    def _locate(self, state: Any, action: int | None, *, nearest: bool = False) -> list[int]:
        axes = self.rules.grid.axes
        values = state if isinstance(state, tuple | list | np.ndarray) else (state,)
        if len(values) != len(axes):
            names = self.rules.grid.names
            raise self._fail(
                f"the next state {state!r} needs one value for each of {names}", action
            )
        try:
            pairs = zip(axes, values, strict=True)
            return [axis.nearest_level(v) if nearest else axis.level(v) for axis, v in pairs]
        except ValueError as error:
            raise self._fail(f"in the next state, {error}; clip it to the axis", action) from None

    def _carry_out(self) -> int:
        action = self.query.action
        if self.rules.override:
            action = self._action("override", self._apply("override", action))
        self.query.carried = action
        return action

    def _outcomes(self, action: int) -> list[Any]:
        if not self.rules.post_state:
            return [(1.0, self.state)]
        result = self._apply("post_state", action)
        if not self.rules.yields_outcomes:
            if isinstance(result, tuple | list) and any(isinstance(x, tuple) for x in result):
                advice = "return one state, or yield (probability, state) pairs"
                raise self._fail(f"post_state returned {result!r}; {advice}", action)
            return [(1.0, result)]
        if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in result):
            raise self._fail("post_state must yield (probability, state) pairs", action)
        return result

    def _decide(self) -> None:
        query, action = self.query, self._carry_out()
        query.reward = self._amount(self._apply("reward", action), action)
        count = 0
        for weight, state in self._outcomes(action):
            if not isinstance(weight, int | float | np.number) or not weight >= LEAST_WEIGHT:
                raise self._fail(f"a probability is {weight!r}; it must be 0 or more", action)
            if weight > 0:
                if count == len(query.weights):
                    advice = "move some of the randomness into noise factors"
                    raise self._fail(f"post_state yields over {count} states; {advice}", action)
                query.weights[count], query.posts[count] = weight, self._locate(state, action)
                count += 1
        query.count, total = count, query.weights[:count].sum()
        if not abs(total - 1) <= PROBABILITY_TOLERANCE:
            raise self._fail(f"the probabilities sum to {total:.8g}, not 1", action)

    def _feasible(self, actions: Iterable[int]) -> list[int]:
        allowed = [a for a in actions if not self.rules.feasible or self._apply("feasible", a)]
        if not allowed:
            raise self._fail("no action is feasible; every state needs at least one")
        return allowed

    def _candidates(self) -> None:
        actions: Any = range(self.rules.n_actions)
        if self.rules.candidates:
            listed = self._call("candidates", self.query.t, self.state)
            actions = [self._action("candidates", action) for action in listed]
            if len(actions) > self.rules.n_actions:
                raise self._fail("candidates lists an action twice")
            for action in actions:
                if self.rules.feasible and not self._apply("feasible", action):
                    raise self._fail("candidates lists this action, which is infeasible", action)
        allowed = self._feasible(actions)
        self.query.n_candidates = len(allowed)
        self.query.candidates[: len(allowed)] = allowed

    def _mask(self) -> None:
        allowed = self._feasible(range(self.rules.n_actions))
        self.query.mask[:] = 0
        self.query.mask[allowed] = 1

    def _repair(self) -> None:
        action = self.query.action
        if self.rules.feasible and not self._apply("feasible", action):
            if self.rules.repair:
                action = self._action("repair", self._apply("repair", action))
                if not self._apply("feasible", action):
                    raise self._fail(f"repair gave the infeasible action {action}")
            else:
                allowed = self._feasible(range(self.rules.n_actions))
                action = min(allowed, key=lambda other: abs(other - self.query.action))
        self.query.carried = action

    def _terminal(self) -> None:
        self.query.reward = self._amount(self._call("terminal", self.state))

    def _keyed_rng(self) -> np.random.Generator:
        # Far cheaper than a new generator; the key is well mixed already.
        key = self.query.key % 2**64
        inner: Any = {"state": key << 64 | key, "inc": 0xDA3E39CB94B95BDB}
        self._bits.state = {
            "bit_generator": "PCG64",
            "state": inner,
            "has_uint32": 0,
            "uinteger": 0,
        }
        return self._rng

    def _simulate(self) -> None:
        action = self._carry_out()
        result = self._apply("simulate", action, self._keyed_rng())
        if not isinstance(result, tuple) or len(result) != (3 if self.rules.restart else 2):
            raise self._fail(f"simulate must return (next_state, reward), got {result!r}", action)
        self.query.posts[0] = self._locate(result[0], action, nearest=True)
        self.query.reward = self._amount(result[1], action)
        self.query.ending = result[2] if self.rules.restart else GOES_ON

    def _start(self) -> None:
        self.query.posts[0] = self._locate(self._call("restart", self._keyed_rng()), None)
