"""The floats, arrays and containers that compiled rules read, laid out in memory.

Every value is one 64-bit word: itself, or the address of its contents. Its `Layout` says how to
read the word, and belongs to the code; problems that share code differ only in their words.
"""

import collections
import contextlib
import dataclasses
import enum
import functools
import hashlib
import inspect
import keyword
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import models, register_model

from madp_gym.arraytypes import Ints

LONGEST_TUPLE, SMALL, _DEEPEST = 64, 2**30, 6
_NUMBERS = int, float, np.integer, np.floating, np.bool_


class Column:
    """Values that our own code reads with `item`. Their number is not part of the code."""

    def __init__(self, values: Any) -> None:
        self.values = values


@dataclasses.dataclass(frozen=True)
class Layout:
    type: Any
    parts: tuple["Layout", ...] = ()
    shape: tuple[int, ...] | None = None  # of an array; with None, the shape is data too
    fields: tuple[str, ...] | None = None
    is_small: bool = False  # of integers: none reaches SMALL, so their products cannot overflow


class LabelType(types.Type):
    """Text, or a member of an enumeration, as a hash. It can only be compared for equality."""


class LookupType(types.Type):
    """A list, dict or set: the address of its length, its sorted keys' address, and its values.

    `key_form` is that of its keys, or "" for a list.
    """

    def __init__(self, key_form: str, element: Layout) -> None:
        self.key_form, self.element = key_form, element
        digest = hashlib.sha256(repr((key_form, element)).encode()).hexdigest()[:8]
        super().__init__(f"{'dict' if key_form else 'list'}_{digest}")


LABEL = LabelType("text")
TUPLES = types.Tuple, types.UniTuple, types.NamedTuple, types.NamedUniTuple


@register_model(LabelType)
@register_model(LookupType)
class _WordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.IntType(64))


def is_label(value: object) -> bool:
    return isinstance(value, str) or (isinstance(value, enum.Enum) and not isinstance(value, int))


def label_word(label: Any) -> int:
    text = str.__str__(label) if isinstance(label, str) else f"\0{label!r}"
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, signed=True)


def key_form(key: Any) -> str:
    if isinstance(key, tuple):
        return f"({''.join(map(key_form, key))})"
    return (
        "t"
        if is_label(key)
        else "n"
        if isinstance(key, _NUMBERS) and -(2**53) < key < 2**53
        else "?"
    )


def _key_words(key: Any) -> list[int]:
    if isinstance(key, tuple):
        return [word for part in key for word in _key_words(part)]
    return [label_word(key) if is_label(key) else int(np.float64(key + 0.0).view(np.int64))]


def _is_field(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name) and not name.startswith("_")


@functools.cache
def _record(fields: tuple[str, ...]) -> Any:
    return collections.namedtuple("Record", fields)


class _Irregular(Exception):
    pass


class Data:
    """One problem's words. `names` are the attributes that its code may read."""

    def __init__(self, names: Set[str]) -> None:
        self._names = sorted(filter(_is_field, names))
        self._words: list[int] = []
        self._kept: list[Any] = []
        self.has_met_numpy = False

    def add(self, value: object) -> tuple[int, Layout] | None:
        """Give a value a slot, if compiled code can read it."""
        self.has_met_numpy = False
        try:
            layout, words = self._lay_out([value], 0)
        except (_Irregular, OverflowError):
            return None
        self._words.append(int(words[0]))
        return len(self._words) - 1, layout

    @functools.cached_property
    def address(self) -> int:
        return self._store(np.array([*self._words, 0], np.int64))

    @property
    def n_slots(self) -> int:
        return len(self._words)

    def _store(self, array: Any) -> int:
        self._kept.append(array)
        return array.ctypes.data

    def _rows(self, columns: Sequence[Any], count: int) -> Ints:
        """The address of each row of these columns."""
        rows = np.zeros((count, len(columns) or 1), np.int64)
        rows.T[: len(columns)] = columns or 0
        return self._store(rows) + rows.strides[0] * np.arange(count)

    def _lay_out(self, values: Any, depth: int) -> tuple[Layout, Any]:
        """One layout for all of these values, and the word of each."""
        is_array = isinstance(values, np.ndarray) and values.dtype.kind in "biuf"
        kinds = {values.dtype.type} if is_array else set(map(type, values))

        def are(kind: Any) -> bool:
            return all(issubclass(each, kind) for each in kinds)

        if depth > _DEEPEST:
            raise _Irregular
        if are(_NUMBERS):
            self.has_met_numpy |= not is_array and any(issubclass(k, np.generic) for k in kinds)
            return _numbers(np.asarray(values))
        if are(type(None)):
            return Layout(types.none), np.zeros(len(values), np.int64)
        if are(str | enum.Enum):
            return Layout(LABEL), np.array([*map(label_word, values)], np.int64)
        if are(Column):
            return self._lookups("", [(0, value.values) for value in values], depth)
        if are(np.ndarray) and all(value.dtype.kind not in "UO" for value in values):
            self.has_met_numpy = True
            return self._arrays(values)
        if are(Mapping | Set):
            try:
                return self._mappings(values, depth)
            except _Irregular:
                if not depth or not are(Mapping):
                    raise
            # Dicts of unlike parameters, of which the rules pick one, are read like objects.
            return self._objects([dict(value) for value in values], depth)
        fields = getattr(values[0], "_fields", None) if len(kinds) == 1 else None
        # A plain tuple at the top is known item by item; its slot serves a computed index.
        is_tuple = are(tuple) and (depth or fields) and len(values[0]) <= LONGEST_TUPLE
        if is_tuple and len({*map(len, values)}) == 1:
            columns = [self._lay_out(each, depth + 1) for each in zip(*values, strict=True)]
            return self._tuples(columns, fields, len(values))
        if are(list | tuple | range | np.ndarray):
            return self._sequences(values, depth)
        if len(kinds) == 1 and not inspect.isroutine(values[0]) and not are(type):
            return self._objects([*map(_attributes, values)], depth)
        raise _Irregular

    def _arrays(self, values: Sequence[Any]) -> tuple[Layout, Any]:
        if len({(value.dtype, value.ndim) for value in values}) > 1:
            raise _Irregular
        dtype, shapes = values[0].dtype, {value.shape for value in values}
        if dtype.kind not in "biufcV" or not dtype.isnative or dtype == np.float16:
            raise _Irregular
        if any(type(value) not in (np.ndarray, np.memmap) for value in values):
            raise _Irregular  # a masked array or a matrix is indexed in its own way
        kind = types.Array(numba.from_dtype(dtype), values[0].ndim, "C", readonly=True)
        addresses = [self._store(np.require(value, requirements=["C", "A"])) for value in values]
        if len(shapes) == 1:
            return Layout(kind, shape=shapes.pop(), is_small=all(map(_is_small, values))), addresses
        sizes = zip(*(value.shape for value in values), strict=True)
        return Layout(kind), self._rows([addresses, *sizes], len(values))

    def _sequences(self, values: Sequence[Any], depth: int) -> tuple[Layout, Any]:
        flat = [item for value in values for item in value]
        if all(isinstance(item, _NUMBERS) for item in flat):
            self.has_met_numpy |= any(isinstance(item, np.generic) for item in flat)
            numbers = np.array(flat)
            if numbers.dtype.kind not in "bif":
                raise _Irregular
            return self._arrays(np.split(numbers, np.cumsum([*map(len, values)])[:-1]))
        return self._lookups("", [(0, value) for value in values], depth)

    def _mappings(self, values: Sequence[Any], depth: int) -> tuple[Layout, Any]:
        forms = {key_form(key) for value in values for key in value} or {"n"}
        if len(forms) > 1 or "?" in min(forms):
            raise _Irregular
        tables = []
        for value in values:
            pairs = sorted(((_key_words(key), key) for key in value), key=lambda pair: pair[0])
            keys = self._store(np.array([words for words, _ in pairs], np.int64))
            is_set = isinstance(value, Set)
            tables.append((keys, [None if is_set else value[key] for _, key in pairs]))
        return self._lookups(min(forms), tables, depth)

    def _lookups(self, form: str, tables: list[tuple[int, Any]], depth: int) -> tuple[Layout, Any]:
        flat = tables[0][1] if len(tables) == 1 else [x for _, items in tables for x in items]
        element, words = self._lay_out(flat, depth + 1)
        addresses, first = [], 0
        for keys, items in tables:
            block = np.empty(2 + len(items), np.int64)
            block[:2], block[2:] = (len(items), keys), words[first : first + len(items)]
            addresses.append(self._store(block))
            first += len(items)
        return Layout(LookupType(form, element)), addresses

    def _objects(self, values: Sequence[Mapping[str, Any]], depth: int) -> tuple[Layout, Any]:
        columns = {}
        for name in self._names:
            if all(name in value for value in values):
                with contextlib.suppress(_Irregular):  # code that reads it will not compile
                    columns[name] = self._lay_out([value[name] for value in values], depth + 1)
        if not columns:
            raise _Irregular
        return self._tuples(list(columns.values()), tuple(columns), len(values))

    def _tuples(self, columns: list[Any], fields: Any, count: int) -> tuple[Layout, Any]:
        parts = tuple(layout for layout, _ in columns)
        is_named = fields and all(map(_is_field, fields))
        kind = types.BaseTuple.from_types(
            [part.type for part in parts], _record(fields) if is_named else None
        )
        return Layout(kind, parts, fields=fields), self._rows(
            [words for _, words in columns], count
        )


def _attributes(value: object) -> Mapping[str, Any]:
    slots = [name for name in getattr(value, "__slots__", ()) if hasattr(value, name)]
    return {name: getattr(value, name) for name in slots} | getattr(value, "__dict__", {})


def _numbers(array: Any) -> tuple[Layout, Any]:
    if array.dtype.kind not in "biuf" or array.dtype in (np.uint64, np.float16, np.longdouble):
        raise _Irregular
    wide = array.astype(np.float64 if array.dtype.kind == "f" else np.int64)
    return Layout(numba.from_dtype(array.dtype), is_small=_is_small(array)), wide.view(np.int64)


def _is_small(array: Any) -> bool:
    return array.dtype == np.int64 and bool(
        -SMALL < array.min(initial=0) <= array.max(initial=0) < SMALL
    )
