"""Arithmetic that gives Python's result or raises; the caller then asks Python itself.

numba's integers wrap, its powers are repeated products, and its `math` returns NaN. A NumPy scalar
also differs from a Python number, so operations are told which of their operands may be one.
"""

import functools
import math
import operator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.np.numpy_support import as_dtype

from madp_gym.engine.native.jit import on_values

_WORD, _DOUBLE = ir.IntType(64), ir.DoubleType()
_NUMBERS = types.Integer, types.Float, types.Boolean
_CHECKED = {operator.add: "sadd", operator.sub: "ssub", operator.mul: "smul"}
_DIVISIONS, _SHIFTS = (operator.floordiv, operator.mod), (operator.lshift, operator.rshift)
ARITHMETIC = {*_CHECKED, *_DIVISIONS, *_SHIFTS, operator.truediv, operator.pow}


class _Emitter:
    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def fail_if(self, condition: Any) -> None:
        with cgutils.if_unlikely(self.builder, condition):
            self.context.call_conv.return_user_exc(self.builder, ArithmeticError, ())

    def require_below(self, value: Any, limit: float) -> None:
        """|value| < limit, for a double."""
        self.fail_if(self.builder.fcmp_unordered(">=", self.llvm("fabs", value), _DOUBLE(limit)))

    def fail_later_if(self, condition: Any) -> None:
        """At `close_checks`, for a fault that is safe to go on from. Loops then still vectorise."""
        builder, flag = self.builder, vars(self.builder.function)["has_failed"]
        builder.store(builder.or_(builder.load(flag), condition), flag)

    def is_outside(self, value: Any, low: int, high: int) -> Any:
        offset = self.builder.sub(value, _WORD(low))
        return self.builder.icmp_unsigned(">", offset, _WORD(high - low))

    def require_within(self, value: Any, low: int, high: int) -> None:
        self.fail_if(self.is_outside(value, low, high))

    def llvm(self, name: str, *values: Any) -> Any:
        signature = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(values))
        function = self.builder.module.declare_intrinsic(f"llvm.{name}", [_DOUBLE], signature)
        return self.builder.call(function, values)

    def numbas(self, function: Any, kind: Any, *values: Any) -> Any:
        signature = kind(*[kind] * len(values))
        return self.context.get_function(function, signature)(self.builder, values)

    def checked(self, name: str, left: Any, right: Any) -> Any:
        pair = getattr(self.builder, f"{name}_with_overflow")(left, right)
        self.fail_if(self.builder.extract_value(pair, 1))
        return self.builder.extract_value(pair, 0)

    def on_integers(self, operation: Any, left: Any, right: Any, exponent: int | None) -> Any:
        builder = self.builder
        if operation in _CHECKED:
            return self.checked(_CHECKED[operation], left, right)
        if operation in _DIVISIONS:
            self.fail_if(builder.icmp_signed("==", left, _WORD(-(2**63))))
            return self.numbas(operation, types.int64, left, right)
        if operation in _SHIFTS:
            self.require_within(right, 0, 62)
            if operation is operator.rshift:
                return builder.ashr(left, right)
            return self.checked("smul", left, builder.shl(_WORD(1), right))
        if exponent is not None and exponent <= 8:
            product = functools.partial(self.checked, "smul")
            return functools.reduce(product, [left] * exponent, _WORD(1))
        self.require_within(right, 0, 2**16)
        total = cgutils.alloca_once(builder, _WORD)
        builder.store(_WORD(1), total)
        with cgutils.for_range(builder, right):
            builder.store(self.checked("smul", builder.load(total), left), total)
        return builder.load(total)

    def power(self, base: Any, power: Any, exponent: int | None) -> Any:
        builder = self.builder
        # By this name, LLVM does not replace it with products and roots that round otherwise.
        signature = ir.FunctionType(_DOUBLE, [_DOUBLE, _DOUBLE])
        c_pow = cgutils.get_or_insert_function(builder.module, signature, "pow")
        set.update(c_pow.attributes, ["nobuiltin", "readnone", "nounwind", "willreturn"])
        result, is_needed = cgutils.alloca_once(builder, _DOUBLE), cgutils.true_bit
        if exponent == 2:  # C's pow is the product, unless that is close to a tie in rounding
            square = builder.fmul(base, base)
            error = self.llvm("fma", base, base, builder.fneg(square))
            moved = builder.fadd(square, builder.fmul(error, _DOUBLE(1.125)))
            is_needed = builder.fcmp_unordered("!=", moved, square)
            builder.store(square, result)
        with builder.if_then(is_needed):
            builder.store(builder.call(c_pow, [base, power]), result)
        self.require_below(builder.load(result), math.inf)
        return builder.load(result)


@on_values
def open_checks(typing: Any) -> Any:
    """Begins every translated function."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vars(builder.function)["has_failed"] = cgutils.alloca_once_value(builder, cgutils.false_bit)
        return context.get_dummy_value()

    return types.none(), generate


@on_values
def close_checks(typing: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _Emitter(context, builder).fail_if(builder.load(vars(builder.function)["has_failed"]))
        return context.get_dummy_value()

    return types.none(), generate


def delegated(typing: Any, function: Any, *kinds: Any) -> Any:
    """numba's own operation, for tuples, lists and arrays."""
    typed = typing.resolve_value_type(function)
    found = typed.get_call_type(typing, kinds, {})

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_function(typed, found)(builder, values)

    return found and (found, generate)


def _common(kinds: tuple[Any, ...], are_numpy: tuple[bool, ...]) -> Any:
    """The type of a sum. As in NumPy, Python's numbers adapt to a NumPy scalar's."""
    examples = [
        as_dtype(kind) if is_numpy or _is_narrow(kind) else as_dtype(kind).type(0).item()
        for kind, is_numpy in zip(kinds, are_numpy, strict=True)
    ]
    common = np.result_type(*examples)
    return types.int64 if common.kind == "b" else numba.from_dtype(common)


def _is_narrow(kind: Any) -> bool:
    return kind not in (types.int64, types.float64, types.boolean)


@functools.cache
def binary(operation: Any, are_numpy: tuple[bool, bool], exponent: int | None, other: Any) -> Any:
    """`exponent` is a power's, if constant. `other` is the operation on what is not a number."""

    @on_values
    def operate(typing: Any, left: Any, right: Any) -> Any:
        kinds = types.unliteral(left), types.unliteral(right)
        if not all(isinstance(kind, _NUMBERS) for kind in kinds):
            return delegated(typing, other, *kinds)
        result = _common(kinds, are_numpy)
        is_inverse = operation is operator.pow and (exponent or 0) < 0 and not any(are_numpy)
        is_whole = isinstance(result, types.Integer)
        if is_whole and (operation is operator.truediv or is_inverse):
            result = types.float64
        is_float = isinstance(result, types.Float)
        if types.uint64 in kinds or (is_float and operation in _SHIFTS):
            return None
        if result == types.float32 and operation is operator.pow:
            return delegated(typing, operation, result, result)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            emitter, wide = _Emitter(context, builder), result if is_float else types.int64
            pairs = list(zip(values, kinds, strict=True))
            if kinds == (types.boolean,) * 2 and any(are_numpy) and operation is not operator.mul:
                # Between NumPy's booleans, + means "or" and - is an error.
                is_sum = operation is operator.add
                emitter.fail_if(builder.and_(*values) if is_sum else cgutils.true_bit)
            for value, kind in pairs if is_whole and is_float else ():
                whole = context.cast(builder, value, kind, types.int64)
                emitter.fail_later_if(emitter.is_outside(whole, -(2**53), 2**53))
            one, two = (context.cast(builder, value, kind, wide) for value, kind in pairs)
            if is_float and operation is operator.pow:
                return emitter.power(one, two, exponent)
            if is_float:
                return emitter.numbas(operation, wide, one, two)
            whole = emitter.on_integers(
                operation, one, two, exponent if exponent is None or exponent >= 0 else None
            )
            if result != types.int64:
                emitter.require_within(whole, result.minval, result.maxval)
            return context.cast(builder, whole, types.int64, result)

        return result(*kinds), generate

    return operate


@functools.cache
def unary(operation: Any, is_numpy: bool) -> Any:
    """-x, +x, ~x or abs(x)."""

    @on_values
    def operate(typing: Any, operand: Any) -> Any:
        kind = types.unliteral(operand)
        is_flag = kind == types.boolean and not is_numpy
        if not (is_flag or isinstance(kind, types.Integer)):
            return delegated(typing, operation, kind)
        result = types.int64 if is_flag else kind

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            emitter = _Emitter(context, builder)
            value = context.cast(builder, values[0], kind, types.int64)
            emitter.fail_if(builder.icmp_signed("==", value, _WORD(-(2**63))))
            value = emitter.numbas(operation, types.int64, value)
            if result != types.int64 and operation is not operator.invert:
                emitter.require_within(value, result.minval, min(result.maxval, 2**63 - 1))
            return context.cast(builder, value, types.int64, result)

        return result(kind), generate

    return operate


@on_values
def finite(typing: Any, number: Any) -> Any:
    """Passes on a result of `math`, which raises where C gives NaN or an infinity."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if number == types.float64:
            _Emitter(context, builder).require_below(values[0], math.inf)
        return values[0]

    return (number(number), generate) if isinstance(number, _NUMBERS) else None


@on_values
def too_large(typing: Any) -> Any:
    """Stands for a constant of over 64 bits."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _Emitter(context, builder).fail_if(cgutils.true_bit)
        return _WORD(0)

    return types.int64(), generate


@on_values
def within(typing: Any, number: Any, low: Any, high: Any) -> Any:
    """Promise that an integer lies in [low, high). LLVM then drops the checks that cannot fail."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if number == types.int64:
            builder.assume(builder.icmp_signed(">=", values[0], values[1]))
            builder.assume(builder.icmp_signed("<", values[0], values[2]))
        elif context.enable_nrt:
            context.nrt.incref(builder, number, values[0])
        return values[0]

    return number(number, types.int64, types.int64), generate


@on_values
def as_double(typing: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.cast(builder, values[0], number, types.float64)

    return (types.float64(number), generate) if isinstance(number, _NUMBERS) else None


@functools.cache
def to_integer(function: Any) -> Any:
    rounding = {round: "rint", math.floor: "floor", math.ceil: "ceil"}.get(function)

    @on_values
    def convert(typing: Any, number: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if not isinstance(number, types.Float):
                return context.cast(builder, values[0], number, types.int64)
            emitter = _Emitter(context, builder)
            value = context.cast(builder, values[0], number, types.float64)
            emitter.require_below(value, 2.0**63)
            return builder.fptosi(emitter.llvm(rounding, value) if rounding else value, _WORD)

        return (types.int64(number), generate) if isinstance(number, _NUMBERS) else None

    return convert


@on_values
def round_to(typing: Any, number: Any, digits: Any) -> Any:
    """Python rounds the exact decimal value, and NumPy a product. It fails where they differ."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emitter, (value, places) = _Emitter(context, builder), values
        emitter.require_within(places, 0, 18)
        if isinstance(number, types.Integer):
            return value
        scale = builder.sitofp(emitter.on_integers(operator.pow, _WORD(10), places, None), _DOUBLE)
        scaled = builder.fmul(value, scale)
        emitter.require_below(scaled, 2.0**51)
        nearest = emitter.llvm("rint", scaled)
        gap, error = (
            builder.fsub(scaled, nearest),
            emitter.llvm("fma", value, scale, builder.fneg(scaled)),
        )
        is_tie = builder.fcmp_ordered("==", emitter.llvm("fabs", gap), _DOUBLE(0.5))
        is_past = builder.fcmp_ordered(">", builder.fmul(gap, error), _DOUBLE(0))
        emitter.fail_if(builder.and_(is_tie, is_past))
        return builder.fdiv(nearest, scale)

    is_known = number == types.float64 or isinstance(number, types.Integer)
    is_valid = is_known and isinstance(digits, types.Integer)
    return (number(number, types.int64), generate) if is_valid else None
