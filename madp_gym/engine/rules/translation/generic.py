"""Operations on values of any type, where numba's differ from Python's or are missing."""

import functools
import operator
from typing import Any

from numba.core import cgutils, types
from numba.extending import overload

from madp_gym.engine.native.jit import on_values
from madp_gym.engine.rules.translation.arithmetic import delegated
from madp_gym.engine.rules.translation.data import LABEL, TUPLES
from madp_gym.engine.rules.translation.markers import as_tuple


def _same(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    context.nrt.incref(builder, signature.return_type, values[0])
    return values[0]


def _labels(kind: Any) -> list[bool]:
    if isinstance(kind, TUPLES):
        return [flag for part in kind.types for flag in _labels(part)]
    return [kind == LABEL]


@functools.cache
def comparison(operation: Any) -> Any:
    """== or !=. numba finds unlike types unequal, which would hide an action beside its name."""

    @on_values
    def compare(typing: Any, left: Any, right: Any) -> Any:
        if not any(_labels(left) + _labels(right)):
            return delegated(typing, operation, left, right)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def equal(kinds: Any, pair: Any) -> Any:
                if not isinstance(kinds[0], TUPLES):
                    if kinds[0] == LABEL:
                        return builder.icmp_signed("==", *pair)
                    return context.generic_compare(builder, operator.eq, kinds, pair)
                items = zip(*(cgutils.unpack_tuple(builder, each) for each in pair), strict=True)
                return functools.reduce(builder.and_, map(equal, zip(*kinds, strict=True), items))

            same = equal((left, right), values)
            return same if operation is operator.eq else builder.not_(same)

        return (types.boolean(left, right), generate) if _labels(left) == _labels(right) else None

    return compare


@on_values
def contains(typing: Any, container: Any, wanted: Any) -> Any:
    """`in`, refusing to search labels by numba's own idea of equality."""
    parts = container.types if isinstance(container, TUPLES) else []
    element = getattr(container, "dtype", None)
    if any(flag for kind in (*parts, element) for flag in _labels(kind)):
        return None
    return delegated(typing, operator.contains, container, wanted)


@on_values
def select(typing: Any, condition: Any, chosen: Any, other: Any) -> Any:
    kind = typing.unify_types(types.unliteral(chosen), types.unliteral(other))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _same(context, builder, signature, [builder.select(*values)])

    is_valid = kind is not None and condition == types.boolean
    return (kind(condition, kind, kind), generate) if is_valid else None


@on_values
def of_one_type(typing: Any, values: Any) -> Any:
    """A tuple of mixed numbers as one that a loop can run over. Anything else passes as it is."""
    kind = values
    if isinstance(values, types.Tuple) and len(values):
        common = typing.unify_types(*map(types.unliteral, values))
        kind = values if common is None else types.UniTuple(common, len(values))
    return kind(kind), _same


@functools.cache
def as_index(is_sequence: bool) -> Any:
    """For a list or a tuple, True is the index 1."""

    @on_values
    def convert(typing: Any, index: Any) -> Any:
        kind = types.int64 if is_sequence and index == types.boolean else index
        return kind(kind), _same

    return convert


@functools.cache
def entry(key: str) -> Any:
    """`table[key]`, for a dict that is laid out as a lookup or as a record."""

    @on_values
    def look_up(typing: Any, table: Any, label: Any) -> Any:
        if key not in getattr(table, "fields", ()):
            return delegated(typing, operator.getitem, table, label)
        index = table.fields.index(key)
        return table[index](table, label), lambda _, builder, __, values: builder.extract_value(
            values[0], index
        )

    return look_up


@on_values
def frozen(typing: Any, values: Any) -> Any:
    """`tuple(values)` for a length that is not known: a list, since arrays add item by item."""
    if isinstance(values, types.Array | types.List):
        return delegated(typing, list, values)
    return (values(values), _same) if isinstance(values, TUPLES) else None


@overload(as_tuple, jit_options={"forceinline": True}, strict=False)
def _as_tuple(state: Any) -> Any:
    is_bare = isinstance(state, types.Number | types.Boolean) or state == LABEL
    return (lambda state: (state,)) if is_bare else lambda state: state
