"""Python for the library functions that numba lacks. It is inlined and checked like a user's."""

import bisect
import itertools
import math
import operator
from collections.abc import Iterator
from typing import Any


def _each(values: Any) -> Iterator[Any]:
    for value in values:  # noqa: UP028 (numba cannot read `yield from`)
        yield value


def _backwards(values: Any) -> Iterator[Any]:
    for position in range(len(values) - 1, -1, -1):
        yield values[position]


def _comb(n: int, k: int) -> int:
    if n < 0 or k < 0:
        raise ValueError
    result = 1 if k <= n else 0
    for i in range(1, min(k, n - k) + 1):
        factor = n + 1 - i
        result = result // i * factor + result % i * factor // i  # in two parts, to overflow later
    return result


def _perm(n: int, k: int) -> int:
    if n < 0 or k < 0:
        raise ValueError
    result = 1
    for factor in range(max(n - k + 1, 0), n + 1):
        result *= factor
    return result


def _factorial(n: int) -> int:
    return _perm(n, n)


def _log(x: float, base: float) -> float:
    return math.log(x) / math.log(base)


def _isclose(a: float, b: float, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> bool:
    if not math.isfinite(a - b) or rel_tol < 0 or abs_tol < 0:
        raise ValueError
    return abs(a - b) <= max(rel_tol * max(abs(a), abs(b)), abs_tol)


def _divmod(a: Any, b: Any) -> Any:
    return a // b, a % b


def _index(values: Any, wanted: Any) -> int:
    for position, value in enumerate(values):
        if value == wanted:
            return position
    raise ValueError


def _bisect(values: Any, wanted: Any, is_right: bool) -> int:
    low, high = 0, len(values)
    while low < high:
        middle = (low + high) // 2
        if (not wanted < values[middle]) if is_right else (values[middle] < wanted):
            low = middle + 1
        else:
            high = middle
    return low


def _mapped(function: Any, values: Any) -> Any:
    return (function(value) for value in values)


# By a name, or by the function and the number of its positional arguments.
SUBSTITUTES: dict[Any, Any] = {
    "each": _each,
    "backwards": _backwards,
    (math.comb, 2): _comb,
    (math.perm, 2): _perm,
    (math.factorial, 1): _factorial,
    (math.log, 2): _log,
    (math.isclose, 2): _isclose,
    (math.pow, 2): lambda x, y: float(x) ** float(y),
    (bisect.bisect_left, 2): lambda values, wanted: _bisect(values, wanted, False),
    (bisect.bisect_right, 2): lambda values, wanted: _bisect(values, wanted, True),
    (divmod, 2): _divmod,
    (itertools.product, 2): lambda xs, ys: ((x, y) for x in xs for y in ys),
    (itertools.product, 3): lambda xs, ys, zs: ((x, y, z) for x in xs for y in ys for z in zs),
    (map, 2): _mapped,
    (operator.indexOf, 2): _index,
}
