"""How compiled code reads `data`.

The address of a problem's words is kept for each thread. LLVM is told that it never changes, so
reads move out of loops and the loops still vectorise, as if the values were constants.
"""

import ctypes
import functools
import math
import operator
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import overload, overload_method
from numba.np.arrayobj import populate_array

from madp_gym.engine.native.jit import inlined, intrinsic
from madp_gym.engine.rules.translation.data import LABEL, SMALL, TUPLES, Layout, LookupType

_WORD, _DOUBLE, _BYTES = ir.IntType(64), ir.DoubleType(), ir.IntType(8).as_pointer()
_INLINE: dict[str, Any] = {"jit_options": {"forceinline": True}, "strict": False}

# Python's own thread-specific storage works on every platform, and without the GIL.
_key = (ctypes.c_int64 * 8)()
ctypes.pythonapi.PyThread_tss_create(_key)
binding.add_symbol("madp_data_key", ctypes.addressof(_key))
for _verb in ("get", "set"):
    _function = ctypes.cast(getattr(ctypes.pythonapi, f"PyThread_tss_{_verb}"), ctypes.c_void_p)
    binding.add_symbol(f"madp_data_{_verb}", _function.value)


def _storage(builder: Any, verb: str, result: Any, *arguments: Any) -> Any:
    module = builder.module
    key = module.globals.get("madp_data_key") or ir.GlobalVariable(module, _WORD, "madp_data_key")
    signature = ir.FunctionType(result, [key.type, *(argument.type for argument in arguments)])
    function = cgutils.get_or_insert_function(module, signature, f"madp_data_{verb}")
    return builder.call(function, [key, *arguments])


@intrinsic
def use_data(typing: Any, address: Any) -> Any:
    """Make these words the thread's. Only functions that are `kept_apart` may then read them."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _storage(builder, "set", ir.IntType(32), builder.inttoptr(values[0], _BYTES))

    return types.void(types.int64), generate


@intrinsic
def kept_apart(typing: Any) -> Any:
    """Forbid inlining the caller, whose reads could then move to before `use_data`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.function.attributes.add("noinline")

    return types.void(), generate


def _unchanging(builder: Any, pointer: Any, offset: Any, kind: Any = _WORD) -> Any:
    word = builder.gep(builder.bitcast(pointer, _WORD.as_pointer()), [offset], inbounds=True)
    value = builder.load(builder.bitcast(word, kind.as_pointer()), align=8)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def _read(context: Any, builder: Any, layout: Layout, block: Any, offset: Any) -> Any:
    """The value whose word is at `offset` in a block."""
    kind: Any = layout.type
    if kind == types.none:
        return context.get_dummy_value()
    if isinstance(kind, types.Float):
        value = _unchanging(builder, block, offset, _DOUBLE)
        return context.cast(builder, value, types.float64, kind)
    if isinstance(kind, types.Integer | types.Boolean):
        word = _unchanging(builder, block, offset)
        if layout.is_small:
            word.set_metadata("range", builder.module.add_metadata([_WORD(-SMALL), _WORD(SMALL)]))
        return context.cast(builder, word, types.int64, kind)
    if not isinstance(kind, (types.Array, *TUPLES)):
        return _unchanging(builder, block, offset)
    contents = _unchanging(builder, block, offset, _BYTES)
    if isinstance(kind, TUPLES):
        parts = [_read(context, builder, p, contents, _WORD(k)) for k, p in enumerate(layout.parts)]
        return context.make_tuple(builder, kind, parts)
    element = context.get_data_type(kind.dtype)
    size = context.get_abi_sizeof(element)
    if layout.shape is None:
        shape = [_unchanging(builder, contents, _WORD(1 + k)) for k in range(kind.ndim)]
        contents = _unchanging(builder, contents, _WORD(0), _BYTES)
    else:
        shape = [_WORD(length) for length in layout.shape]
        if n_bytes := size * math.prod(layout.shape):
            contents.set_metadata("dereferenceable", builder.module.add_metadata([_WORD(n_bytes)]))
    strides = [_WORD(size)] * kind.ndim
    for k in reversed(range(1, kind.ndim)):
        strides[k - 1] = builder.mul(strides[k], shape[k])
    array = context.make_array(kind)(context, builder)
    data = builder.bitcast(contents, element.as_pointer())
    populate_array(array, data, shape, strides, _WORD(size), None)
    return array._getvalue()  # noqa: SLF001 (numba's way to finish a structure)


@functools.cache
def slot_reader(index: int, layout: Layout, n_slots: int) -> Any:
    @intrinsic
    def read_slot(typing: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            with builder.goto_entry_block():
                words = _storage(builder, "get", _BYTES)
            # llvmlite does not list all of LLVM's attributes.
            set.update(
                words.callee.attributes, ["readnone", "nounwind", "willreturn", "speculatable"]
            )
            words.callee.return_value.attributes.dereferenceable = 8 * n_slots
            words.callee.return_value.attributes.align = 8
            return _read(context, builder, layout, words, _WORD(index))

        return layout.type(), generate

    return read_slot


@intrinsic
def as_label(typing: Any, word: Any) -> Any:
    return LABEL(types.int64), lambda context, builder, signature, values: values[0]


@intrinsic
def item(typing: Any, lookup: Any, position: Any) -> Any:
    """The value at a position, which is not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        block, offset = builder.inttoptr(values[0], _BYTES), builder.add(values[1], _WORD(2))
        return _read(context, builder, lookup.element, block, offset)

    return lookup.element.type(lookup, types.int64), generate


@intrinsic
def floats_of(typing: Any, lookup: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(builder.inttoptr(values[0], _DOUBLE.as_pointer()), [_WORD(2)])

    return types.CPointer(types.float64)(lookup), generate


@intrinsic
def _header(typing: Any, lookup: Any) -> Any:
    """Its length, and a pointer to its keys."""
    result = types.Tuple([types.int64, types.CPointer(types.int64)])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        block = builder.inttoptr(values[0], _BYTES)
        keys = _unchanging(builder, block, _WORD(1), _WORD.as_pointer())
        return context.make_tuple(builder, result, [_unchanging(builder, block, _WORD(0)), keys])

    return result(lookup), generate


def _form(key: Any) -> str:
    if isinstance(key, TUPLES):
        return f"({''.join(map(_form, key.types))})"
    is_number = isinstance(key, types.Integer | types.Float | types.Boolean)
    return "t" if key == LABEL else "n" if is_number else "?"


@intrinsic
def _key_words(typing: Any, key: Any) -> Any:
    result = types.UniTuple(types.int64, len(_form(key).replace("(", "").replace(")", "")))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def words(kind: Any, value: Any) -> list[Any]:
            if isinstance(kind, TUPLES):
                parts = zip(
                    kind.types, cgutils.unpack_tuple(builder, value, len(kind)), strict=True
                )
                return [word for part in parts for word in words(*part)]
            if kind == LABEL:
                return [value]
            number = context.cast(builder, value, kind, types.float64)
            return [builder.bitcast(builder.fadd(number, _DOUBLE(0.0)), _WORD)]  # -0.0 is 0.0

        return context.make_tuple(builder, result, words(key, values[0]))

    return result(key), generate


@inlined
def position_of(lookup: Any, key: Any) -> int:
    """Where a key is, or -1."""
    (high, keys), wanted, low = _header(lookup), _key_words(key), np.int64(0)
    while low < high:
        middle, k = (low + high) >> 1, 0
        while k < len(wanted) and keys[middle * len(wanted) + k] == wanted[k]:
            k += 1
        if k == len(wanted):
            return middle
        if keys[middle * len(wanted) + k] < wanted[k]:
            low = middle + 1
        else:
            high = middle
    return -1


def _takes(lookup: Any, key: Any) -> bool:
    return isinstance(lookup, LookupType) and lookup.key_form == _form(key)


@overload(len, **_INLINE)
def _length(lookup: Any) -> Any:
    return (lambda lookup: _header(lookup)[0]) if isinstance(lookup, LookupType) else None


@overload(operator.contains, **_INLINE)
def _contains(lookup: Any, key: Any) -> Any:
    return (lambda lookup, key: position_of(lookup, key) >= 0) if _takes(lookup, key) else None


@overload(operator.getitem, **_INLINE)
def _getitem(lookup: Any, key: Any) -> Any:
    def by_key(lookup: Any, key: Any) -> Any:
        position = position_of(lookup, key)
        if position < 0:
            raise KeyError
        return item(lookup, position)

    def by_position(lookup: Any, key: Any) -> Any:
        length, position = _header(lookup)[0], np.int64(key)
        if not -length <= position < length:
            raise IndexError
        return item(lookup, position + length if position < 0 else position)

    if isinstance(lookup, LookupType) and not lookup.key_form:
        return by_position if isinstance(key, types.Integer | types.Boolean) else None
    return by_key if _takes(lookup, key) else None


@overload_method(LookupType, "get", **_INLINE)
def _get(lookup: Any, key: Any, default: Any = None) -> Any:
    def get(lookup: Any, key: Any, default: Any = None) -> Any:
        position = position_of(lookup, key)
        return default if position < 0 else item(lookup, position)

    return get if _takes(lookup, key) else None
