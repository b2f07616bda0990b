"""What is known about a value while a function is translated."""

import dataclasses
import types
from collections.abc import Iterable
from typing import Any

# One of the classes below, or a variable of numba's IR that is assigned only once.
Value = Any


class Untranslatable(Exception):
    """The reason why a function must stay in Python."""


@dataclasses.dataclass(eq=False)
class Known:
    """A value that exists before the rules run, or a tuple or dict of known length.

    A constant is part of the code. Anything else may differ between two problems that share the
    code, and is read from its `slot` of the data.
    """

    value: Any
    name: str = ""
    is_constant: bool = False
    is_numpy: bool = False
    slot: tuple[int, Any] | None = None
    items: tuple[Value, ...] | None = None
    fields: tuple[str, ...] = ()
    entries: dict[Any, tuple[Value, Value]] | None = None
    attributes: dict[str, Value] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(eq=False)
class Function:
    """`outer` has its globals, and its free variables unless they are those of a `parent` frame."""

    code: types.CodeType
    is_ours: bool
    is_checked: bool
    outer: dict[str, Value] = dataclasses.field(default_factory=dict)
    defaults: dict[str, Value] = dataclasses.field(default_factory=dict)
    parent: Any = None


@dataclasses.dataclass(eq=False)
class Bound:
    """A function with some of its arguments: a method, a partial or a property."""

    function: Value
    arguments: tuple[Value, ...]
    keywords: dict[str, Value] = dataclasses.field(default_factory=dict)
    is_property: bool = False


@dataclasses.dataclass(eq=False)
class Generator:
    """A call of a generator function. Its body is inlined where its values are used."""

    function: Function
    arguments: dict[str, Value]
    is_used: bool = False


def constant(value: Any) -> Known:
    if isinstance(value, tuple):
        return tuple_of(map(constant, value))
    return Known(value, is_constant=True)


def tuple_of(items: Iterable[Any], fields: tuple[str, ...] = ()) -> Known:
    return Known((), items=tuple(items), fields=fields)


def items_of(value: Any) -> tuple[Any, ...] | None:
    return value.items if isinstance(value, Known) else None


def is_constant(value: Any, kind: Any = object) -> bool:
    return isinstance(value, Known) and value.is_constant and isinstance(value.value, kind)


def is_a(value: Any, kind: Any) -> bool:
    return isinstance(value, Known) and isinstance(value.value, kind)
