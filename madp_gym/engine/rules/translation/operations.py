"""Operators, indexing and attributes: settled now if they can be, or else written out."""

import abc
import contextlib
import functools
import operator
import types
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numba.core import ir

from madp_gym.engine.rules.translation import arithmetic, generic
from madp_gym.engine.rules.translation.data import SMALL, is_label
from madp_gym.engine.rules.translation.values import (
    Bound,
    Function,
    Known,
    Untranslatable,
    Value,
    constant,
    is_a,
    is_constant,
    items_of,
    tuple_of,
)
from madp_gym.engine.rules.translation.writer import Writer

PLAIN = int, float, str, type(None), range
_MISSING = object()


class Method:
    """A method of a known dict, list or tuple, bound to it by `Bound`."""

    def __init__(self, name: str) -> None:
        self.name = name


def as_key(value: Value) -> Any:
    if is_a(value, tuple) and value.items is not None:
        parts = tuple(map(as_key, value.items))
        return _MISSING if any(part is _MISSING for part in parts) else parts
    return value.value if is_constant(value) else _MISSING


class Operations(abc.ABC):
    """`names` are the actions' names."""

    def __init__(self, writer: Writer, names: Sequence[str]) -> None:
        self.writer, self._names = writer, names

    @abc.abstractmethod
    def call(
        self, function: Value, arguments: Any, keywords: Any, is_checked: bool = True
    ) -> Value: ...

    @abc.abstractmethod
    def concrete(self, value: Value, *, as_tuple: bool = False) -> Value:
        """The value, with a generator run to its end."""

    def folded(self, function: Any, *operands: Value) -> Value | None:
        """Python's own result, where the operands are constants."""
        if all(is_constant(operand, PLAIN) for operand in operands):
            with contextlib.suppress(Exception):
                result = constant(function(*(operand.value for operand in operands)))
                result.is_numpy = any(operand.is_numpy for operand in operands)
                return None if isinstance(result.value, complex) else result
        return None

    def binary(
        self,
        operation: Any,
        left: Value,
        right: Value,
        is_checked: bool = True,
        written: Any = None,
    ) -> Value:
        """`written` is the in-place form, if that was used."""
        writer = self.writer
        if operation is operator.contains:
            return self._contains(self.concrete(left), right)
        if operation in (operator.is_, operator.is_not):
            same = self._is(left, right)
            return same if operation is operator.is_ else self.unary(operator.not_, same)
        if folded := self.folded(operation, left, right):
            return folded
        if operation in (operator.eq, operator.ne) and is_checked:
            return self._equal(left, right, operation)
        if (joined := _joined(operation, left, right)) is not None:
            return joined
        if any(is_a(operand, list | dict | set | frozenset) for operand in (left, right)):
            raise Untranslatable("this operation on a list, dict or set does not compile")
        left, right = self.concrete(left), self.concrete(right)
        if is_checked and operation in arithmetic.ARITHMETIC:
            is_power = operation is operator.pow and is_constant(right, int)
            one, two = writer.variable(left), writer.variable(right)
            are_numpy = writer.is_numpy(one), writer.is_numpy(two)
            exponent = int(right.value) if is_power else None
            return writer.call(
                arithmetic.binary(operation, are_numpy, exponent, written or operation), one, two
            )
        one, two = writer.variable(left), writer.variable(right)
        if written not in (None, operation):
            return writer.assign(ir.Expr.inplace_binop(written, operation, one, two, writer.place))
        return writer.assign(ir.Expr.binop(operation, one, two, writer.place))

    def unary(self, operation: Any, operand: Value, is_checked: bool = True) -> Value:
        if operation is operator.not_:
            operand = self.truth(operand)
        if folded := self.folded(operation, operand):
            return folded
        writer, variable = self.writer, self.writer.variable(operand)
        if operation is operator.not_:
            return writer.assign(ir.Expr.unary(operation, variable, writer.place), is_numpy=False)
        if is_checked:
            return writer.call(arithmetic.unary(operation, writer.is_numpy(variable)), variable)
        return writer.call(operation, variable)

    def truth(self, value: Value) -> Value:
        if isinstance(value, Function | Bound) or is_constant(value):
            return constant(bool(getattr(value, "value", True)))
        if is_a(value, tuple | list | dict) and (value.items, value.entries) != (None, None):
            return constant(bool(value.items or value.entries))
        if is_a(value, tuple | list | dict | set | frozenset):
            return self.writer.call(bool, self.writer.call(len, value), is_numpy=False)
        return self.writer.call(bool, value, is_numpy=False)

    def _is(self, left: Value, right: Value) -> Value:
        if is_constant(left) and is_constant(right):
            return constant(left.value is right.value)
        if is_constant(right, type(None)):
            if not isinstance(left, ir.Var):
                return constant(False)
            none = self.writer.variable(right)
            return self.writer.assign(ir.Expr.binop(operator.is_, left, none, self.writer.place))
        if is_constant(right) and is_label(right.value) and not isinstance(right.value, str):
            return self._equal(left, right)
        raise Untranslatable("`is` compiles only with None or a member of an enumeration")

    def _equal(self, left: Value, right: Value, operation: Any = operator.eq) -> Value:
        writer = self.writer
        for action, name in ((left, right), (right, left)):
            if (
                is_constant(name, str)
                and isinstance(action, ir.Var)
                and action.name in writer.actions
            ):
                matches = [
                    constant(k) for k, known in enumerate(self._names) if known == name.value
                ]
                if not matches:
                    raise Untranslatable(f"{name.value!r} names no action")
                same = self._contains(tuple_of(matches), action)
                return same if operation is operator.eq else self.unary(operator.not_, same)
        if is_a(left, list) or is_a(right, list):
            raise Untranslatable("comparing a list does not compile")
        if is_a(left, tuple) and is_a(right, tuple) and None not in (left.items, right.items):
            pairs = [self._equal(*pair) for pair in zip(left.items, right.items, strict=False)]
            both = functools.partial(self.binary, operator.and_)
            same = functools.reduce(both, pairs, constant(len(left.items) == len(right.items)))
            return same if operation is operator.eq else self.unary(operator.not_, same)
        folded = self.folded(operation, left, right)
        return folded or writer.call(generic.comparison(operation), left, right)

    def _contains(self, container: Value, wanted: Value) -> Value:
        items = items_of(container)
        if is_a(container, dict) and container.entries is not None:
            if as_key(wanted) is not _MISSING:
                return constant(as_key(wanted) in container.entries)
            items = None if container.slot else tuple(key for key, _ in container.entries.values())
        if folded := self.folded(operator.contains, container, wanted):
            return folded
        if items is None:
            return self.writer.call(generic.contains, container, wanted, is_numpy=False)
        if not is_a(container, tuple | list):
            wanted = self.unnamed(wanted)
        either = functools.partial(self.binary, operator.or_)
        found = [self.truth(self._equal(wanted, item)) for item in items]
        return functools.reduce(either, found) if found else constant(False)

    def unnamed(self, key: Value) -> Value:
        """As the key of a dict or set, an action does not equal its name."""
        return self.writer.assign(key) if isinstance(key, ir.Var) else key

    def display(self, pairs: list[tuple[Value, Value]]) -> Value:
        if any(as_key(key) is _MISSING for key, _ in pairs):
            raise Untranslatable("a dict with computed keys does not compile")
        return Known({}, entries={as_key(key): (key, value) for key, value in pairs})

    def look_up(self, table: Known, key: Value, default: Value | None = None) -> Value:
        """An entry of a dict. Without a default, a missing key is a fault."""
        writer = self.writer
        if table.entries is not None and as_key(key) is not _MISSING:
            if as_key(key) in table.entries:
                return table.entries[as_key(key)][1]
            if default is None:
                writer.fail()
            return default or constant(None)
        if table.slot or table.entries is None:
            if default is None:
                return writer.call(operator.getitem, table, key)
            get = writer.assign(ir.Expr.getattr(writer.variable(table), "get", writer.place))
            arguments = [writer.variable(key), writer.variable(default)]
            return writer.assign(ir.Expr.call(get, arguments, (), writer.place))
        result, done, key = writer.new("entry"), writer.label(), self.unnamed(key)
        for known, value in table.entries.values():
            with writer.when(self.truth(self._equal(key, known))):
                writer.store(value, result)
                writer.jump(done)
        writer.fail() if default is None else writer.store(default, result)
        writer.jump(done)
        writer.start(done)
        return writer.assign(result)

    def item(self, container: Value, index: Value) -> Value:
        writer, container = self.writer, self.concrete(container)
        if is_a(container, object) and "__getitem__" in container.attributes:
            return self.call(container.attributes["__getitem__"], [index], {})
        if is_a(container, Mapping):
            return self.one_of(container, self.look_up(container, index))
        items = items_of(container)
        if items is not None and is_constant(index, slice):
            return Known(
                container.value[:0] if is_a(container, list) else (), items=items[index.value]
            )
        if items is not None and is_constant(index, int):
            if not -len(items) <= index.value < len(items):
                writer.fail()
                return constant(None)
            return items[index.value]
        if is_constant(container, PLAIN) and is_constant(index, int | slice):
            return self.folded(lambda whole: whole[index.value], container) or self.failed()
        if is_constant(index, str):
            return writer.call(generic.entry(index.value), container, index)
        has_slot = is_a(container, object) and container.slot
        variable = writer.slot(container) if has_slot else writer.variable(container)
        if is_constant(index, int | slice):
            position = writer.variable(index)
            return writer.assign(
                ir.Expr.static_getitem(variable, index.value, position, writer.place)
            )
        variable = writer.call(generic.of_one_type, variable)
        is_list = not is_a(container, np.ndarray)
        position = writer.call(generic.as_index(is_list), index)
        expression = ir.Expr.getitem(variable, position, writer.place)
        found = writer.assign(expression, is_numpy=writer.is_numpy(variable))
        if has_slot and container.slot[1].is_small:
            return writer.call(arithmetic.within, found, constant(-SMALL), constant(SMALL))
        return self.one_of(container, found)

    def one_of(self, container: Value, member: Value) -> Value:
        """Note that a variable holds one of some objects of a class, whose methods then apply."""
        objects = items_of(container) or ()
        if is_a(container, Mapping) and container.entries:
            objects = tuple(value for _, value in container.entries.values())
        kinds = {type(each.value) if is_a(each, object) else None for each in objects}
        if isinstance(member, ir.Var) and len(kinds) == 1 and None not in kinds:
            self.writer.examples[member.name] = objects[0]
        return member

    def failed(self) -> Value:
        self.writer.fail()
        return constant(None)

    def attribute(self, owner: Value, name: str) -> Value:
        writer = self.writer
        if isinstance(owner, Function | Bound):
            raise Untranslatable(f"the attribute {name!r} of a function does not compile")
        if isinstance(owner, ir.Var) and (example := writer.examples.get(owner.name)):
            method = example.attributes.get(name)
            if isinstance(method, Bound) and method.arguments == (example,):
                method = Bound(method.function, (owner,), is_property=method.is_property)
                return self.call(method, [], {}) if method.is_property else method
        if isinstance(owner, Known):
            if name in owner.fields and owner.items:
                return owner.items[owner.fields.index(name)]
            if (found := owner.attributes.get(name)) is not None:
                is_property = isinstance(found, Bound) and found.is_property
                return self.call(found, [], {}) if is_property else found
            if is_constant(owner, types.ModuleType) and hasattr(owner.value, name):
                found = getattr(owner.value, name)
                return Known(found, f"{owner.name}.{name}", is_constant=True)
            if is_a(owner, Mapping | list | tuple):
                return Bound(Method(name), (owner,))
            if not (is_a(owner, np.ndarray | np.generic | float) or owner.is_constant):
                raise Untranslatable(
                    f"{owner.name}.{name}, of a {type(owner.value).__name__}, does not compile"
                )
        return writer.assign(ir.Expr.getattr(writer.variable(owner), name, writer.place))

    def listed(self, value: Value) -> tuple[Value, ...] | None:
        """The items that a loop over the value meets, if their number is known and small."""
        if is_constant(value, range) and len(value.value) <= 64:
            return tuple(map(constant, value.value))
        if is_a(value, Mapping) and value.entries is not None:
            return tuple(key for key, _ in value.entries.values())
        return None if is_a(value, frozenset) else items_of(value)

    def iterable(self, value: Value) -> Value:
        value = self.concrete(value)
        if is_a(value, Mapping | frozenset):
            if (keys := self.listed(value)) is None:
                raise Untranslatable("a loop over a set or a long dict does not compile")
            value = tuple_of(keys)
        is_numbers = is_a(value, list | tuple) and value.slot and value.slot[1].shape
        if items_of(value) == ():
            value = constant(range(0))
        elif items_of(value) and not is_numbers:
            value = tuple_of(value.items)
        return self.writer.call(generic.of_one_type, value)

    def iterator(self, value: Value) -> Value:
        iterator = self.writer.assign(ir.Expr.getiter(self.iterable(value), self.writer.place))
        return iterator if is_a(value, Mapping) else self.one_of(value, iterator)


def _joined(operation: Any, left: Value, right: Value) -> Value | None:
    """The sum or a multiple of tuples or lists whose lengths are known."""
    for kind in (tuple, list):
        if is_a(left, kind) and left.items is not None:
            if operation is operator.add and is_a(right, kind) and right.items is not None:
                return Known(kind(), items=left.items + right.items)
            if operation is operator.mul and is_constant(right, int) and kind is tuple:
                return tuple_of(left.items * right.value)
    return None
