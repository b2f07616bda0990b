"""Writing the blocks of numba's IR that inlining produces."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba.core import ir

from madp_gym.engine.rules.translation import arithmetic
from madp_gym.engine.rules.translation.data import is_label, label_word
from madp_gym.engine.rules.translation.reading import as_label, slot_reader
from madp_gym.engine.rules.translation.values import Generator, Known, Untranslatable, Value

_MOST_STATEMENTS = 40_000


class Writer:
    """`block` is None after a jump, where nothing can run and what is written is dropped."""

    def __init__(self, place: Any, n_slots: int) -> None:
        self.place, self._n_slots = place, n_slots
        self.scope = ir.Scope(ir.Scope(None, place), place)
        self.blocks: dict[int, Any] = {}
        self.block: Any = None
        self.actions: set[str] = set()  # the variables that hold an action's index
        self.examples: dict[str, Known] = {}  # an object like those that a variable may hold
        self._numpy: set[str] = set()  # those that may hold a NumPy value
        self._numbers, self._reached = itertools.count(1), {0}
        self.start(0)

    def label(self) -> int:
        return next(self._numbers)

    def start(self, label: int) -> bool:
        """Go on in this block, and say whether anything leads to it."""
        self.block = ir.Block(self.scope, self.place) if label in self._reached else None
        if self.block is not None:
            self.blocks[label] = self.block
        return self.block is not None

    def add(self, statement: Any) -> None:
        if self.block is not None:
            self.block.append(statement)
            if statement.is_terminator:
                self._reached.update(statement.get_targets())
                self.block = None

    def jump(self, label: int) -> None:
        self.add(ir.Jump(label, self.place))

    def branch(self, condition: Value, if_true: int, if_false: int) -> None:
        if isinstance(condition, Known) and condition.is_constant:
            self.jump(if_true if condition.value else if_false)
        else:
            self.add(ir.Branch(self.variable(condition), if_true, if_false, self.place))

    @contextmanager
    def when(self, condition: Value, holds: bool = True) -> Iterator[None]:
        inside, after = self.label(), self.label()
        self.branch(condition, *((inside, after) if holds else (after, inside)))
        self.start(inside)
        yield
        self.jump(after)
        self.start(after)

    def fail(self) -> None:
        """No fault needs a message, since Python then repeats the call."""
        self.add(ir.StaticRaise(ValueError, (), self.place))

    def new(self, name: str = "$") -> Any:
        number = next(self._numbers)
        if number > _MOST_STATEMENTS:
            raise Untranslatable("with their helpers written out, the rules are too long")
        return self.scope.define(f"{name.replace('.', '_')}_{number}", self.place)

    def assign(self, expression: Any, target: Any = None, *, is_numpy: bool | None = None) -> Any:
        target = target or self.new()
        self.add(ir.Assign(expression, target, self.place))
        if is_numpy is None:
            sources = [expression] if isinstance(expression, ir.Var) else []
            sources += expression.list_vars() if isinstance(expression, ir.Expr) else []
            is_numpy = any(source.name in self._numpy for source in sources)
        if is_numpy:
            self._numpy.add(target.name)
        return target

    def store(self, value: Value, target: Any = None) -> Any:
        """Assign to a variable that may be assigned again."""
        return self.assign(self.variable(value), target or self.new("value"))

    def is_numpy(self, value: Value) -> bool:
        return value.name in self._numpy if isinstance(value, ir.Var) else value.is_numpy

    def call(self, function: Any, *arguments: Value, is_numpy: bool | None = None) -> Any:
        """Call a function that numba knows."""
        callee = self.assign(ir.Global(f"{function.__name__} ", function, self.place))
        variables = [self.variable(argument) for argument in arguments]
        return self.assign(ir.Expr.call(callee, variables, (), self.place), is_numpy=is_numpy)

    def slot(self, known: Known) -> Any:
        assert known.slot
        return self.call(slot_reader(*known.slot, self._n_slots), is_numpy=known.is_numpy)

    def variable(self, value: Value) -> Any:
        """A variable that holds the value when the rules run."""
        if isinstance(value, ir.Var):
            return value
        if not isinstance(value, Known):
            kind = "generator" if isinstance(value, Generator) else "function"
            raise Untranslatable(f"a {kind} that is kept or passed on like this does not compile")
        is_tuple = isinstance(value.value, tuple) and not (value.fields and value.slot)
        if value.items is not None and (is_tuple or not value.slot):
            items = [self.variable(item) for item in value.items]
            return self.assign(ir.Expr.build_tuple(items, self.place))
        if value.slot:
            return self.slot(value)
        if value.is_constant:
            return self._constant(value)
        kind = type(value.value).__name__
        raise Untranslatable(f"{value.name or 'a value'}, a {kind}, cannot be compiled like this")

    def _constant(self, known: Known) -> Any:
        value = known.value
        if is_label(value):
            return self.call(as_label, self.assign(ir.Const(label_word(value), self.place)))
        if isinstance(value, range | slice):
            parts = [value.start, value.stop, value.step]
            parts = parts[:2] if value.step in (1, None) else parts
            return self.call(type(value), *(self.assign(ir.Const(x, self.place)) for x in parts))
        if isinstance(value, int) and not -(2**63) <= value < 2**63:
            return self.call(arithmetic.too_large)
        if value is None or type(value) in (int, float, bool, complex):
            return self.assign(ir.Const(value, self.place), is_numpy=known.is_numpy)
        home = getattr(value, "__module__", None) or ""
        is_numpy = isinstance(value, np.generic | np.ufunc) or home.startswith("numpy")
        title = f"{known.name or 'value'} "  # numba objects to a built-in's name on another value
        return self.assign(ir.Global(title, value, self.place), is_numpy=is_numpy)
